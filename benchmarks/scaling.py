"""χ⁰ on alkanes in def2-SVP, by every algorithm: `scaling.py [CARBONS[:ALGORITHM,...] ...]`.

Six time points are enough, since every point of a space-time contraction costs about the same.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from harness import CORES, alkane, discard, figures, load, run, save, setup

from aiida_lowgw.engine.cost import Model, matrix_product_rate

CASES = ("16", "32", "48", "64", "96:sparse,separable")
COUNTED = (16, 32, 48, 64, 96, 128, 256, 512)
WITH_LEVELS = (16, 32, 64)
SETTINGS = {"points": 6, "levels": (1, 1)}


def exponent(values: dict[str, float]) -> float:
    """Of a power law through the three largest sizes."""
    sizes = sorted(map(int, values))[-3:]
    return round(float(np.polyfit(np.log(sizes), np.log([values[str(n)] for n in sizes]), 1)[0]), 2)


def measure(carbons: int, algorithm: str) -> dict[str, Any]:
    prepared, budget = setup(alkane(carbons), "fast", algorithm=algorithm, **SETTINGS), "4G" if carbons == 64 else None
    stages = ("screening", "self_energy") if carbons in WITH_LEVELS else ("screening",)
    reports: dict[str, Any] = {stage: figures(run(prepared, stage, memory=budget)) for stage in stages}
    rate = reports["screening"]["chi0_flops"] / reports["screening"]["chi0_seconds"]
    discard(prepared, stages)
    return reports | {"share_of_dgemm": round(rate / matrix_product_rate.__wrapped__(CORES), 2)}


def main(cases: list[str]) -> None:
    results = load("scaling")
    flops = {str(n): float(Model(setup(alkane(n), "fast").job()).sparse_tile_flops.sum()) for n in COUNTED}
    results |= {"flops_per_point": flops, "flop_exponent": exponent(flops)}
    for carbons, _, chosen in (case.partition(":") for case in cases):
        for algorithm in (chosen or "sparse,dense,separable").split(","):
            results.setdefault(algorithm, {})[carbons] = measure(int(carbons), algorithm)
            times = {n: entry["screening"]["chi0_seconds"] for n, entry in results.get("sparse", {}).items()}
            save("scaling", results | ({"time_exponent": exponent(times)} if len(times) >= 3 else {}))


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
