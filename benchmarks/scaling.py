"""χ⁰ on alkanes in def2-SVP, by every algorithm: `scaling.py [CARBONS[:ALGORITHM,...] ...]`.

Six time points are enough, since every point of a space-time contraction costs about the same.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from harness import CORES, discard, figures, load, run, save, setup, sparse_flops
from structures import alkane

from aiida_lowgw.engine.plan import matrix_product_rate
from aiida_lowgw.engine.screening.stage import ALGORITHMS

CASES = ("16", "32", "48", "64", "96:sparse,separable")
COUNTED = (16, 32, 48, 64, 96, 128, 256, 512)
WITH_LEVELS = (16, 32, 64, 96)
SETTINGS = {"points": 6, "levels": (1, 1)}
COARSE_DFT = {"exchange": "ri", "grid_level": 1}  # for C96, whose DFT is not measured and only supplies orbitals


def exponent(values: dict[str, float]) -> float:
    """Of a power law through the three largest sizes."""
    sizes = sorted(map(int, values))[-3:]
    return round(float(np.polyfit(np.log(sizes), np.log([values[str(n)] for n in sizes]), 1)[0]), 2)


def measure(carbons: int, algorithm: str) -> dict[str, Any]:
    settings, budget = SETTINGS | (COARSE_DFT if carbons > 64 else {}), "4G" if carbons == 64 else None
    prepared = setup(alkane(carbons), "fast", algorithm=algorithm, **settings)
    stages = ("screening", "self_energy") if carbons in WITH_LEVELS else ("screening",)
    earlier = {stage: figures(run(prepared, stage, fresh=False, memory=budget)) for stage in ("dft", "integrals")}
    reports: dict[str, Any] = {stage: figures(run(prepared, stage, memory=budget)) for stage in stages}
    for stage, found in earlier.items():  # they may be from another run, so their times do not compare
        reports[stage] = {key: found[key] for key in ("peak_memory_mb", "planned_memory_mb")}
    rate = reports["screening"]["chi0_flops"] / reports["screening"]["chi0_seconds"]
    discard(prepared, stages)
    return reports | {"share_of_dgemm": round(rate / matrix_product_rate.__wrapped__(CORES), 2)}


def chi0_seconds(results: dict[str, Any], algorithm: str) -> dict[str, float]:
    return {n: entry["screening"]["chi0_seconds"] for n, entry in results.get(algorithm, {}).items()}


def main(cases: list[str]) -> None:
    results = load("scaling")
    flops = {str(n): sparse_flops(setup(alkane(n), "fast", algorithm="sparse")) for n in COUNTED}
    results |= {"flops_per_point": flops, "flop_exponent": exponent(flops)}
    for carbons, _, chosen in (case.partition(":") for case in cases):
        for algorithm in chosen.split(",") if chosen else ALGORITHMS:
            results.setdefault(algorithm, {})[carbons] = measure(int(carbons), algorithm)
            times = chi0_seconds(results, "sparse")
            save("scaling", results | ({"time_exponent": exponent(times)} if len(times) >= 3 else {}))


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
