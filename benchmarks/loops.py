"""Whether evGW0 and evGW converge from PBE, with the protocol `fast`, for GW100's 40 with fewest electrons."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from ase.data import atomic_numbers
from harness import GW100, save

from aiida_lowgw.engine.errors import LowgwError
from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.systems import gw100
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

MOLECULES = 40


def loop(molecule: Molecule, method: str, folder: Path, reports: dict[str, Any]) -> dict[str, Any]:
    """Stages that have `reports` are in the folder already."""
    prepared = prepare(molecule, settings_from_protocol("fast", {method: True}), {})
    stages = stages_of(prepared.settings)
    try:
        for stage in (stage for stage in stages if stage not in reports):
            job = prepared.job(stage, Resources(threads=1), parents=dict.fromkeys(stages, folder))
            reports[stage] = run_stage(job, folder)
    except LowgwError as error:
        return {"failure": str(error)}
    result = prepared.result({stage: reports[stage] for stage in stages})
    cycles, error = len(result.details[method]["history"][0]), result.frontier()[0].error
    return {"homo": round(result.homo, 4), "lumo": round(result.lumo, 4), "error": round(error, 4), "cycles": cycles}


def both_loops(molecule: Molecule) -> dict[str, Any]:
    reports: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder:
        return {method: loop(molecule, method, Path(folder), reports) for method in ("evgw0", "evgw")}


def electrons(entry: gw100.Entry) -> int:
    return sum(atomic_numbers[symbol] for symbol in entry.molecule.symbols)


if __name__ == "__main__":
    rows = {}
    for entry in sorted(gw100.load(Path(GW100) if GW100 else None).entries, key=electrons)[:MOLECULES]:
        rows[entry.common_name] = both_loops(entry.molecule)
        print(entry.common_name, rows[entry.common_name], flush=True)
    save("loops", rows)
