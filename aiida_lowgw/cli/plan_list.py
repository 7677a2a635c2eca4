"""`lowgw plan` for a list of molecules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ..engine.basis.files import read_files
from ..engine.errors import InputError
from ..engine.runtime.machine import available_cores, machine_memory
from ..engine.sizing import LONGEST, Machines
from ..systems.forecast import forecast_list
from ..systems.lists import GROUP, SMILES_FILES, TABLES, read_list
from ..systems.molecule import Molecule
from ..systems.smiles import Smiles
from ..workflows.protocols import relaxation_settings
from .codes import code_for
from .options import Request
from .output import duration, print_json

DAEMON_SECONDS = 0.5  # for each stage, which one study cannot go below


def is_list(inputs: Sequence[str], request: Request) -> bool:
    """A file with several frames or records is one structure, as for `run`, unless an option of studies is given."""
    first = Path(inputs[0][:250])
    is_table = bool({*SMILES_FILES, *TABLES} & set(map(str.lower, first.suffixes))) and first.is_file()
    has_rows = is_table and any(isinstance(one.content, Smiles) for one in read_list(inputs[0]))
    return len(inputs) > 1 or bool(request.allocations) or first.is_dir() or has_rows or inputs[0].startswith(GROUP)


def _machines(request: Request) -> Machines:
    if request.code is None:
        return Machines(available_cores(), machine_memory() // 2**20, most=1)
    computer = code_for(request).computer
    from ..calculations.schedulers import machines_of

    return machines_of(computer)._replace(most=request.resources.get("machines", 1))


def _contents(inputs: Sequence[str], request: Request) -> list[Any]:
    """Molecules, SMILES, and the errors of rows that cannot run."""
    if any(one.startswith(GROUP) for one in inputs):
        code_for(request)
        from ..calculations.nodes import molecule_of
        from ..workflows.sources import collect

        found = (record.content for record in collect(inputs))
        return [one if isinstance(one, Molecule | Smiles | InputError) else molecule_of(one) for one in found]
    return [record.content for one in inputs for record in read_list(one)]


def plan_list(request: Request, inputs: Sequence[str], relax: bool) -> None:
    settings, machines, contents = request.settings(), _machines(request), _contents(inputs, request)
    if not (good := [one for one in contents if not isinstance(one, InputError)]):
        raise InputError(f"The list has no molecule that can run. {''.join(map(str, contents[:1]))}")
    relaxation = relaxation_settings(settings, "all") if relax else None
    (seconds, disk, cleaned), dearest, faults = forecast_list(
        good, settings, relaxation, read_files(settings), machines
    )
    cores, walltime = machines.most * machines.cores, request.resources.get("walltime", LONGEST)
    stages, longest = (
        len(good) * len(dearest.stages),
        max((one for _, one in dearest.stages), key=lambda one: one.seconds),
    )
    chain = sum(one.seconds for _, one in dearest.stages)
    elapsed = max(seconds / cores / (request.allocations or 1), DAEMON_SECONDS * stages, chain)
    warnings = [f"{len(contents) - len(good)} row(s) cannot run."] * (len(good) < len(contents)) + faults
    if longest.cost.least_memory > (longest.resources.memory or 0) * 2**20:
        warnings.append(
            f"{dearest.formula} does not fit into the memory of {machines.most} machine(s). Give more --machines."
        )
    document = {
        "schema": 1,
        "molecules": len(good),
        "stages": stages,
        "core_hours": seconds / 3600,
        "disk_mb": disk / 2**20,
        "cleaned_disk_mb": cleaned / 2**20,
        "allocations": max(
            math.ceil(seconds / cores / walltime), min(request.allocations or 1, math.ceil(len(good) / cores))
        ),
        "allocation_cores": cores,
        "allocation_hours": walltime / 3600,
        "hours": elapsed / 3600,
        "largest": {"formula": dearest.formula, "seconds": longest.seconds, **longest.resources.as_json()},
        "warnings": warnings,
    }
    if request.as_json:
        return print_json(document)
    click.echo(
        "Predicted for {molecules:,} molecules, which are {stages:,} stages:\n"
        "{core_hours:,.2f} core-hours\n"
        "{disk_mb:,.0f} MB of disk, of which --clean leaves {cleaned_disk_mb:,.0f} MB\n"
        "{allocations} allocation(s) of {allocation_cores} cores, for at most {allocation_hours:g} h each".format(
            **document
        )
    )
    click.echo(f"{duration(elapsed)} with {request.allocations or 1} at a time, without the wait in the queue")
    click.echo(
        "The longest stage, of {formula}, takes {ranks} rank(s) of {threads} thread(s) and {memory} MB for ".format(
            **document["largest"]
        )  # type: ignore[arg-type]
        + duration(longest.seconds)
    )
    for warning in warnings:
        click.echo(f"Warning: {warning}")
    return None
