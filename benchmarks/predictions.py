"""What the cost model predicts for the sheets, on machines of 128 cores and 512 GB. No stage runs."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from harness import save, setup

from aiida_lowgw.engine.plan import CORE_RATE, Model, suggest_resources
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import balance
from aiida_lowgw.engine.screening.sparse import tasks_of
from aiida_lowgw.systems.phosphorene import sheet

CORES, MEGABYTES = 128, 512 * 1024
NODES = (8, 32, 128, 384, 768)


def series_row(size: int) -> dict[str, Any]:
    prepared = setup(sheet(size), "phosphorene")
    resources = suggest_resources(prepared.job(), CORES, MEGABYTES)
    start, model = time.perf_counter(), Model(prepared.job(resources=resources))
    costs = model.stages()
    hours = {stage: cost.seconds(model.ranks, CORE_RATE * model.threads) / 3600 for stage, cost in costs.items()}
    return resources.as_json() | {
        "atoms": len(prepared.system.kinds),
        "functions": model.functions,
        "ri_functions": model.ri_functions,
        "algorithm": model.algorithm,
        "least_gb": {stage: round(cost.least_memory / 2**30, 1) for stage, cost in costs.items()},
        "disk_gb": round(model.disk() / 2**30),
        "hours": {stage: round(value, 2) for stage, value in hours.items()},
        "model_seconds": round(time.perf_counter() - start, 1),
    }


def sparse_scale_out(size: int) -> dict[int, dict[str, float]]:
    """The real tasks of the sparse χ⁰, dealt out to one rank per node as the engine deals them."""
    job = setup(sheet(size), "phosphorene", algorithm="sparse").job()
    model = Model(job)
    pattern, flops, rows = model.pattern, model.sparse_tile_flops, {}
    pending = [(j, tile) for j in range(model.points) for tile in range(len(flops))]
    # Per time, a task reads its rows of both G and the integrals from its tile on, and writes rows of χ⁰.
    read = 2 * pattern.near_sizes * model.functions + pattern.areas @ pattern.counts_from
    moved = 8.0 * (read + pattern.aux.sizes * (model.ri_functions - pattern.aux.offsets[:-1]))
    for nodes in NODES:
        tasks, costs = tasks_of(pending, flops, nodes * CORES)
        shares = balance(costs, nodes)
        loads = np.array([costs[share].sum() for share in shares])
        resources = Resources(ranks=nodes, machines=nodes, threads=CORES, memory=int(0.8 * MEGABYTES))
        stage = Model(job.model_copy(update={"resources": resources}), pattern).screening()
        rows[nodes] = {
            "tasks_per_node": round(len(tasks) / nodes, 1),
            "balance": round(loads.mean() / loads.max(), 3),
            "traffic_tb_per_node": round(sum(moved[tile] * len(own) for tile, own in tasks) / nodes / 1e12, 2),
            "memory_gb": round(stage.memory / 2**30),
            "screening_hours": round(stage.seconds(nodes, CORE_RATE * CORES) / 3600, 2),
        }
    return rows


def saved_by_scaling(size: int) -> dict[str, float]:
    """What is left of the integrals and of the sparse χ⁰ with the most diffuse RI exponents 1.5 times as large."""
    plain, scaled = (Model(setup(sheet(size), "phosphorene", ri_diffuse_scale=factor).job()) for factor in (1, 1.5))
    return {
        "integrals": round(scaled.integrals / plain.integrals, 2),
        "sparse_flops": round(scaled.sparse_tile_flops.sum() / plain.sparse_tile_flops.sum(), 2),
    }


if __name__ == "__main__":
    series = {size: series_row(size) for size in range(4, 16)}
    scaled = {size: saved_by_scaling(size) for size in (4, 8, 15)}
    save("predictions", {"series": series, "scaled RI": scaled, "sparse, L = 15": sparse_scale_out(15)})
