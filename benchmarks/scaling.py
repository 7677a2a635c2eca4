"""χ⁰ on alkanes in def2-SVP: time and counted flops against size, and `sparse` against `dense`.

Six time points are enough, since every point of the sparse contraction costs the same.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from harness import CORES, alkane, discard, figures, run, save, setup

from aiida_lowgw.engine.cost import Model, matrix_product_rate

SIZES = (16, 32, 48, 64, 96)
DENSE_UP_TO = 64
COUNTED = (16, 32, 48, 64, 96, 128, 256, 512)
SETTINGS = {"points": 6, "levels": (1, 1)}


def exponent(values: dict[int, float]) -> float:
    """Of a power law through the three largest sizes."""
    sizes = sorted(values)[-3:]
    return round(float(np.polyfit(np.log(sizes), np.log([values[n] for n in sizes]), 1)[0]), 2)


def main(sizes: tuple[int, ...]) -> None:
    flops = {n: float(Model(setup(alkane(n), "fast").job()).sparse_tile_flops.sum()) for n in COUNTED}
    results: dict[str, Any] = {
        "flops_per_point": flops,
        "flop_exponent": exponent(flops),
        "sparse": {},
        "dense": {},
    }
    for n in sizes:
        for algorithm in ("sparse", "dense") if n <= DENSE_UP_TO else ("sparse",):
            prepared = setup(alkane(n), "fast", algorithm=algorithm, **SETTINGS)
            stages = ("integrals", "screening", "self_energy") if n <= DENSE_UP_TO else ("integrals", "screening")
            budget = "4G" if n == 64 else None
            reports = results[algorithm][n] = {stage: figures(run(prepared, stage, memory=budget)) for stage in stages}
            if algorithm == "sparse":
                rate = reports["screening"]["chi0_flops"] / reports["screening"]["chi0_seconds"]
                reports["share_of_dgemm"] = round(rate / matrix_product_rate.__wrapped__(CORES), 2)
            discard(prepared)
        if len(results["sparse"]) >= 3:
            results["time_exponent"] = exponent(
                {n: r["screening"]["chi0_seconds"] for n, r in results["sparse"].items()}
            )
        save("scaling", results)


if __name__ == "__main__":
    main(tuple(map(int, sys.argv[1:])) or SIZES)
