"""Two ranks against one on C32, the agreement of 1, 2, 3 and 5 ranks, and a small memory budget.

`parallel.py [STAGE ...]` limits C32 to some stages.
"""

from __future__ import annotations

import sys

from harness import GW_STAGES, alkane, discard, figures, load, run, save, setup

from aiida_lowgw.engine.plan import matrix_product_rate
from aiida_lowgw.engine.screening.stage import ALGORITHMS

STAGES = ("dft", *GW_STAGES)

if __name__ == "__main__":
    # Two virtual cores may be one real one: no program scales better than a matrix product does.
    results = load("parallel") | {"dgemm_efficiency": round(matrix_product_rate(2) / matrix_product_rate(1) / 2, 2)}
    for algorithm in ALGORITHMS:
        prepared = setup(alkane(12), "fast", algorithm=algorithm, points=6, levels=(1, 1))
        results[f"C12 {algorithm} in 600 MB"] = {
            stage: figures(run(prepared, stage, fresh=algorithm == "dense", memory=600)) for stage in STAGES
        }
    discard(prepared)
    prepared = setup(alkane(4), "fast", algorithm="sparse", points=6, levels=(1, 1))
    homos = [
        [run(prepared, stage, ranks=n, threads=1) for stage in STAGES][-1]["levels"][0]["g0w0"] for n in (1, 2, 3, 5)
    ]
    results["C4 spread over ranks, eV"] = max(homos) - min(homos)
    save("parallel", results)
    prepared = setup(alkane(32), "fast", algorithm="sparse", points=6, levels=(1, 1))
    for stage in sys.argv[1:] or STAGES:
        one, two = (figures(run(prepared, stage, ranks=n, threads=1)) for n in (1, 2))
        results[f"C32 {stage}"] = {"one": one, "two": two, "efficiency": round(one["seconds"] / two["seconds"] / 2, 2)}
        save("parallel", results)
    discard(prepared)
