"""Many ranks against one: `ranks.py [many_aos] [many_ri_functions] [counts] [efficiency]`."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from harness import GW_STAGES, HERE, WORK, discard, figures, folder_of, load, run, save, setup
from structures import alkane

from aiida_lowgw.engine.job import parents_of
from aiida_lowgw.engine.plan import Plan, matrix_product_rate
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import Prepared

STAGES = ("dft", *GW_STAGES)
SMALL = {"points": 6, "levels": (1, 1)}


def large_ri_set(carbons: int) -> Prepared:
    return setup(alkane(carbons), "fast", basis="STO-3G", ri_basis="cc-pV5Z-RIFIT", **SMALL)


def large_basis(molecules: int = 40) -> Prepared:
    """A row of ever longer H2, with 28 AOs each and little else to do."""
    positions = [[3.0 * k, 0, side * (0.35 + 0.001 * k)] for k in range(molecules) for side in (-1, 1)]
    chain = Molecule(["H"] * len(positions), np.array(positions)).check()
    return setup(chain, "fast", basis="cc-pVTZ", ri_basis="def2-SVP-RIFIT", exchange="ri", grid_level=1, **SMALL)


def _within_budget(prepared: Prepared, megabytes: int) -> dict[str, Any]:
    """Six ranks, none of which has room for the matrices, against one."""
    results: dict[str, Any] = {"budget_mb": megabytes}
    for name, resources in (("six", {"ranks": 6, "threads": 1, "memory": megabytes}), ("one", {})):
        results[name] = {stage: figures(run(prepared, stage, **resources)) for stage in STAGES}
    discard(prepared, STAGES)
    return results


def many_aos() -> dict[str, Any]:
    return _within_budget(large_basis(), 450)


def many_ri_functions() -> dict[str, Any]:
    return _within_budget(large_ri_set(24), 800)


def _counted(prepared: Prepared, stage: str, ranks: int) -> dict[str, Any]:
    """[measured, predicted] of the busiest rank."""
    resources = {"ranks": ranks, "threads": 1, "memory": 1200}
    report, folder = run(prepared, stage, **resources), folder_of(prepared, stage)
    cost = Plan(prepared.job(stage, Resources.parse(resources))).stages[stage]
    flops, sent = (
        max(map(float, map(Path.read_text, folder.glob(f"{name}_*.json"))), default=0) for name in ("flops", "sent")
    )
    touched = (stage, *parents_of(stage, prepared.settings))
    files = sum((folder_of(prepared, one) / f"{one}.h5").stat().st_size for one in touched) / 2**20
    rows = {
        "memory_mb": (report["peak_memory_mb"], cost.memory / 2**20),
        "gflop": (flops / 1e9, cost.work.products / 1e9),
        "sent_mb": (sent / 2**20, cost.work.sent / 2**17),
        "read_mb": (report["read_mb"], cost.work.read / 2**17),
        "written_mb": (report["written_mb"], cost.work.written / 2**17),
    }
    return {name: [round(value) for value in pair] for name, pair in rows.items()} | {
        "groups": [report["groups"], cost.groups],
        "traffic_over_files": round(ranks * (report["read_mb"] + report["written_mb"]) / files, 2),
    }


def counts() -> dict[str, Any]:
    """Per rank. Flops are those of BLAS and LAPACK."""
    WORK.mkdir(exist_ok=True)
    counter, prefix = WORK / "counts.so", sys.prefix
    options = [f"-I{prefix}/include", f"{prefix}/lib/libmpi.so.12", f"-Wl,-rpath,{prefix}/lib"]
    subprocess.run(["cc", "-shared", "-fPIC", "-o", counter, *HERE.glob("*_counts.c"), *options], check=True)
    os.environ["LD_PRELOAD"] = str(counter)
    cases = [(large_basis(54), "dft"), *((large_ri_set(12), stage) for stage in GW_STAGES)]
    results = {stage: {ranks: _counted(prepared, stage, ranks) for ranks in (1, 2, 4, 8)} for prepared, stage in cases}
    del os.environ["LD_PRELOAD"]
    return results


def efficiency(stages: Sequence[str] = (*STAGES, "evgw0")) -> dict[str, Any]:
    """Two ranks against one, of one thread each, on the 3×3 sheet.

    Two virtual cores may be one real one: no program scales better than a matrix product does."""
    prepared = setup(sheet(3), "phosphorene", levels=(8, 8))
    results: dict[str, Any] = {"dgemm": round(matrix_product_rate(2) / matrix_product_rate(1) / 2, 2)}
    for stage in stages:
        one, two = (figures(run(prepared, stage, ranks=ranks, threads=1)) for ranks in (1, 2))
        results[stage] = {"one": one, "two": two, "efficiency": round(one["seconds"] / two["seconds"] / 2, 2)}
        print(stage, results[stage], flush=True)
    discard(prepared, STAGES)
    return results


if __name__ == "__main__":
    parts = {part.__name__: part for part in (many_aos, many_ri_functions, counts, efficiency)}
    for name in sys.argv[1:] or parts:
        result = parts[name]()
        save("ranks", load("ranks") | {name: result})
