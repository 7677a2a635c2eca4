"""`lowgw batch`."""

from __future__ import annotations

import click

from .codes import code_for
from .launch import launch
from .options import LAUNCH, RELAX, STUDY, Request, calculation_options
from .output import say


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
    from ..workflows.sources import collect

    records = collect(inputs, request.settings())
    builder = BatchWorkChain.get_builder_from_protocol(
        code, records, request.protocol, request.overrides, request.resources, relax=relax, group=group
    )
    for row in builder["parameters"]["rows"]:
        if row.get("failure"):
            say(f"{row['name']}: will not run. {row['failure']}")
    launch(builder, request, ("BatchWorkChain", "LaneWorkChain"), fills_computer=True)
