"""`lowgw batch`."""

from __future__ import annotations

from dataclasses import replace

import click

from ..engine.runtime.machine import available_cores
from .codes import code_for
from .launch import launch
from .options import LAUNCH, RELAX, STUDY, Request, calculation_options
from .output import say

ON_A_CLUSTER = 20  # runs at once


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--group", metavar="LABEL", help="Collect the runs in this AiiDA group.")
@RELAX
@calculation_options(LAUNCH, STUDY)
def batch(request: Request, inputs: tuple[str, ...], group: str | None, relax: bool) -> None:
    """Run a list of molecules, and go on past those that fail.

    An INPUT is a structure file with any number of records or frames, a .smi file, a CSV file with a SMILES column, a
    folder of such files, a SMILES, or the label of an AiiDA group. Running it again computes only what is new.
    """
    code = code_for(request)
    from ..workflows.batch import BatchWorkChain
    from ..workflows.placement import is_this_machine
    from ..workflows.sources import collect

    records = collect(inputs, request.settings())
    builder = BatchWorkChain.get_builder_from_protocol(
        code, records, request.protocol, request.overrides, request.resources, relax=relax, group=group
    )
    for row in builder["parameters"]["rows"]:
        if row.get("failure"):
            say(f"{row['name']}: will not run. {row['failure']}")
    cores_each = request.resources.get("ranks", 1) * request.resources.get("threads", 1)
    usual = max(1, available_cores() // cores_each) if is_this_machine(code.computer) else ON_A_CLUSTER
    launch(builder, replace(request, concurrent=request.concurrent or usual), ("BatchWorkChain", "LaneWorkChain"))
