"""What the benchmarks share: structures, stages run in fresh processes, and the machine's record."""

from __future__ import annotations

import json
import os
import platform
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ase.build import molecule as ase_molecule
from structures import acene, far_copies, ice, silicon
from threadpoolctl import threadpool_info

from aiida_lowgw.engine.direct import launch
from aiida_lowgw.engine.job import INPUT, OUTPUT, Job, parents_of
from aiida_lowgw.engine.plan import Plan, matrix_product_rate
from aiida_lowgw.engine.runtime.machine import available_cores
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.screening.sparse import tile_flops
from aiida_lowgw.systems import gw100
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import Prepared, prepare
from aiida_lowgw.systems.reading import from_atoms
from aiida_lowgw.workflows.protocols import settings_from_protocol

HERE = Path(__file__).parent
WORK = Path(os.environ.get("LOWGW_BENCHMARK_WORK", HERE / "work")).resolve()
RESULTS = HERE / "results"
GW100 = os.environ.get("LOWGW_GW100")  # a copy of it, where it cannot be downloaded
CORES = available_cores()
GW_STAGES = ("integrals", "screening", "self_energy")
CASES: dict[str, tuple[str, str, dict[str, Any]]] = {  # the structure, the protocol and the settings of each
    "naphthalene-pbe0": ("naphthalene", "balanced", {"basis": "def2-TZVP", "xc": "pbe0"}),
    "guanine-pbe0": ("guanine", "balanced", {"basis": "def2-TZVP", "xc": "pbe0"}),
    "naphthalene-cam": ("naphthalene", "balanced", {"basis": "def2-TZVP", "xc": "camb3lyp"}),
    "benzene-qzvp": ("benzene", "stringent", {"cutoff": 3.0}),
    "guanine-qzvp": ("guanine", "stringent", {"cutoff": 3.0}),
    "anthracene": ("anthracene", "balanced", {"basis": "aug-cc-pVDZ", "levels": (412, 412)}),
    "sheet1": ("sheet1", "phosphorene", {}),
    "sheet3": ("sheet3", "phosphorene", {}),
    **{name: (name, "fast", {}) for name in ("far27", "ice64", "silicon7.2")},
}


def molecule(name: str) -> Molecule:
    """By a name such as benzene, or with a size: sheet3, ice32, silicon5.5 or far27."""
    if name == "guanine":
        return from_gw100(["73-40-5"])[0]
    if name in ("naphthalene", "anthracene"):
        return acene(2 + (name == "anthracene"))
    if name.startswith("sheet"):
        return sheet(int(name.removeprefix("sheet")))
    if name.startswith("ice"):
        return ice(int(name.removeprefix("ice")))
    if name.startswith("silicon"):
        return silicon(float(name.removeprefix("silicon")))
    if name.startswith("far"):
        return far_copies(molecule("ethylene"), int(name.removeprefix("far")))
    return from_atoms(ase_molecule({"water": "H2O", "benzene": "C6H6", "ethylene": "C2H4"}[name]))


def from_gw100(cas_numbers: Sequence[str]) -> list[Molecule]:
    return [entry.molecule for entry in gw100.load(Path(GW100) if GW100 else None, cas_numbers).entries]


def setup(structure: Molecule, protocol: str, **overrides: Any) -> Prepared:
    return prepare(structure, settings_from_protocol(protocol, overrides), {})


def case(name: str, **changes: Any) -> Prepared:
    structure, protocol, settings = CASES[name]
    return setup(molecule(structure), protocol, **settings | changes)


def folder_of(prepared: Prepared, stage: str) -> Path:
    return WORK / f"{prepared.formula}-{stage}-{prepared.job(stage).fingerprint()[:12]}"


def is_done(prepared: Prepared, stage: str) -> bool:
    return all((folder_of(prepared, stage) / name).exists() for name in (f"{stage}.h5", OUTPUT))


def report_of(prepared: Prepared, stage: str, fresh: bool = False, **resources: Any) -> dict[str, Any]:
    """Earlier stages run only if missing, and so does this one unless it is wanted `fresh`. One that was cut off goes
    on from its saved progress."""
    folder = folder_of(prepared, stage)
    parents = {parent: folder_of(prepared, parent) for parent in parents_of(stage, prepared.settings)}
    if fresh or not is_done(prepared, stage):
        for parent in parents:
            if not is_done(prepared, parent):
                report_of(prepared, parent)
        discard(prepared, [stage] * fresh)
        folder.mkdir(parents=True, exist_ok=True)
        launch(prepared.job(stage, Resources.parse(resources), parents=parents), folder)
    return json.loads((folder / OUTPUT).read_text())["report"]


def run(prepared: Prepared, stage: str, fresh: bool = True, **resources: Any) -> dict[str, Any]:
    """A stage's report, beside the cost model's prediction."""
    report = report_of(prepared, stage, fresh, **resources)
    model = Plan(job := Job.model_validate_json((folder_of(prepared, stage) / INPUT).read_text()))
    cost, ranks = model.stages[stage], job.resources.ranks
    rate = matrix_product_rate(min(CORES, ranks * model.threads)) / ranks
    return report | {
        "planned_seconds": cost.seconds(rate),
        "planned_memory_mb": cost.memory / 2**20,
        "share_of_dgemm": cost.work.products / report["seconds"] / rate,
    }


def sparse_flops(prepared: Prepared) -> float:
    """Of χ⁰ at one time by the algorithm `sparse`, counted from the tiles."""
    return float(tile_flops(Plan(prepared.job()).sizes.pattern).sum())


def discard(prepared: Prepared, stages: Sequence[str] = GW_STAGES) -> None:
    for stage in stages:
        shutil.rmtree(folder_of(prepared, stage), ignore_errors=True)


def figures(report: dict[str, Any]) -> dict[str, Any]:
    keys = (
        "seconds",
        "earlier_core_seconds",
        "chi0_seconds",
        "chi0_flops",
        "peak_memory_mb",
        "planned_seconds",
        "planned_memory_mb",
        "share_of_dgemm",
        "subspace_functions",
        "scf_cycles",
        "groups",
        "ranks",
        "threads",
    )
    frontier = {
        level["label"].lower(): level.get("evgw") or level["evgw0"] or level["g0w0"]
        for level in report.get("levels", [])
        if len(level["label"]) == 4
    }
    return {key: round(float(report[key]), 2) for key in keys if key in report} | frontier


def blas_record() -> list[dict[str, Any]]:
    """Each BLAS library that this process has loaded, with its kernel and threads."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return [
        {"library": Path(p["filepath"]).name, "kernel": p.get("architecture"), "threads": p["num_threads"]}
        for p in pools
    ]


def load(name: str) -> dict[str, Any]:
    """What an earlier run saved, so that a long benchmark can be run in parts."""
    path = RESULTS / f"{name}.json"
    saved = json.loads(path.read_text()) if path.exists() else {}
    return {key: value for key, value in saved.items() if key != "machine"}


def save(name: str, results: dict[str, Any]) -> None:
    """Write benchmarks/results/NAME.json; called after every measurement, so that none is lost."""
    machine = {
        "processor": platform.machine(),
        "cores": CORES,
        "blas": blas_record(),
        "dgemm_gflops": {str(n): round(matrix_product_rate(n) / 1e9) for n in sorted({1, CORES})},
    }
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps({"machine": machine, **results}, indent=1) + "\n")
    print(name, json.dumps(results), flush=True)
