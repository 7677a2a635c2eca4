"""What the cost model predicts for the sheets on clusters. No stage runs."""

from __future__ import annotations

from functools import cache
from itertools import count
from typing import Any

from harness import save, setup, sparse_flops

from aiida_lowgw.engine.integrals.tiling import Pattern
from aiida_lowgw.engine.plan import CORE_RATE, Plan
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.sizing import Machines, Sizing
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import Prepared

CORES, MEGABYTES = 128, 512 * 1024
RANK_GB = 7
NODES = (8, 16, 32, 64, 128)


def series_row(size: int) -> dict[str, Any]:
    prepared, pattern = sheet_and_tiles(size)
    resources = Sizing(prepared.job(), Machines(CORES, MEGABYTES)).of_run()
    model = Plan(prepared.job(resources=resources), pattern)
    costs = model.stages
    hours = {stage: cost.seconds(CORE_RATE * model.threads) / 3600 for stage, cost in costs.items()}
    return resources.as_json() | {
        "atoms": len(prepared.system.kinds),
        "functions": model.sizes.functions,
        "ri_functions": model.sizes.ri_functions,
        "algorithm": model.job.resolved.algorithm,
        "least_gb": {stage: round(cost.least_memory / 2**30, 1) for stage, cost in costs.items()},
        "disk_gb": round(model.disk() / 2**30),
        "hours": {stage: round(value, 2) for stage, value in hours.items()},
    }


@cache
def sheet_and_tiles(size: int) -> tuple[Prepared, Pattern]:
    prepared = setup(sheet(size), "phosphorene")
    return prepared, Plan(prepared.job()).sizes.pattern


def on_the_papers_nodes(size: int, nodes: int) -> dict[str, Any]:
    """48 cores and 96 GB each."""
    prepared, pattern = sheet_and_tiles(size)
    resources = Resources(ranks=12 * nodes, machines=nodes, threads=4, memory=RANK_GB * 1024)
    model = Plan(prepared.job(resources=resources), pattern)
    return {
        "least_gb": round(max(cost.least_memory for cost in model.stages.values()) / 2**30, 1),
        "disk_gb": round(model.disk() / 2**30),
        "groups": {stage: cost.groups for stage, cost in model.stages.items()},
        "seconds": {stage: round(cost.seconds(CORE_RATE * model.threads)) for stage, cost in model.stages.items()},
    }


def fewest_nodes(size: int) -> int:
    """Of the paper's kind, that hold a sheet."""
    return next(nodes for nodes in count(1) if on_the_papers_nodes(size, nodes)["least_gb"] <= RANK_GB)


def saved_by_scaling(size: int) -> dict[str, float]:
    """What is left of the integrals and of the sparse χ⁰ with the most diffuse RI exponents 1.5 times as large."""
    plain, scaled = (setup(sheet(size), "phosphorene", algorithm="sparse", ri_diffuse_scale=f) for f in (1, 1.5))
    return {
        "integrals": round(Plan(scaled.job()).sizes.integrals / Plan(plain.job()).sizes.integrals, 2),
        "sparse_flops": round(sparse_flops(scaled) / sparse_flops(plain), 2),
    }


if __name__ == "__main__":
    series = {size: series_row(size) for size in (4, 6, 8, 10)}
    scaled = {size: saved_by_scaling(size) for size in (4, 15)}
    nodes = {"L = 15": {32: on_the_papers_nodes(15, 32)}, "L = 10": {n: on_the_papers_nodes(10, n) for n in NODES}}
    nodes["L = 15"] |= {(fewest := fewest_nodes(15)): on_the_papers_nodes(15, fewest)}
    save("predictions", {"series": series, "scaled RI": scaled} | nodes)
