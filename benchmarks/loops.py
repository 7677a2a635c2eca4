"""Whether evGW0 and evGW converge from PBE, with the protocol `fast`, for GW100's 40 with fewest electrons."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from ase.data import atomic_numbers
from harness import GW100, save

from aiida_lowgw.engine.direct import run_stages
from aiida_lowgw.engine.errors import LowgwError
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.systems import gw100
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

MOLECULES = 40


def loop(molecule: Molecule, method: str) -> dict[str, Any]:
    prepared = prepare(molecule, settings_from_protocol("fast", {method: True}), {})
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = prepared.result(run_stages(prepared.job(resources=Resources(threads=1)), Path(folder)))
        except LowgwError as error:
            return {"failure": str(error)}
    cycles, error = len(result.details[method]["history"][0]), result.frontier()[0].error
    return {"homo": round(result.homo, 4), "lumo": round(result.lumo, 4), "error": round(error, 4), "cycles": cycles}


def electrons(entry: gw100.Entry) -> int:
    return sum(atomic_numbers[symbol] for symbol in entry.molecule.symbols)


if __name__ == "__main__":
    rows = {}
    for entry in sorted(gw100.load(Path(GW100) if GW100 else None).entries, key=electrons)[:MOLECULES]:
        rows[entry.common_name] = {method: loop(entry.molecule, method) for method in ("evgw0", "evgw")}
        print(entry.common_name, rows[entry.common_name], flush=True)
    save("loops", rows)
