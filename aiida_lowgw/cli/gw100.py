"""`lowgw gw100`."""

from __future__ import annotations

from pathlib import Path

import click

from .codes import code_for
from .launch import launch
from .options import LAUNCH, STUDY, Request, assignments, calculation_options, split_list
from .output import say


@click.command()
@click.option(
    "--from",
    "folder",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="A copy of GW100, or your own folder of structures. Default: download GW100.",
)
@click.option("--only", default="", metavar="LIST", help="CAS numbers, names or formulas.")
@click.option(
    "--scan",
    multiple=True,
    metavar="NAME=A,B,C",
    help="Run the set at these values of a setting; repeat it for every combination.",
)
@click.option(
    "--reference",
    type=click.Path(path_type=Path),
    metavar="CSV",
    help="More reference values: a table with the columns cas or name, homo and lumo.",
)
@calculation_options(LAUNCH, STUDY)
def gw100(request: Request, folder: Path | None, only: str, scan: tuple[str, ...], reference: Path | None) -> None:
    """Run the GW100 benchmark, a part of it, or a folder of your own."""
    axes, code = assignments("--scan", scan), code_for(request)
    from ..workflows.gw100 import Gw100WorkChain

    builder = Gw100WorkChain.get_builder_from_protocol(
        code,
        folder,
        request.protocol,
        request.overrides,
        request.resources,
        only=split_list(only),
        scan=axes,
        reference=reference,
    )
    for name, message in builder["parameters"]["refused"]:
        say(f"{name}: will not run. {message}")
    launch(builder, request, ("Gw100WorkChain", "LaneWorkChain"))
