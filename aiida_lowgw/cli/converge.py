"""`lowgw converge`."""

from __future__ import annotations

import click

from .codes import code_for
from .launch import launch
from .options import LAUNCH, STUDY, Request, assignments, calculation_options, split_list
from .run import prepare_file


@click.command()
@click.argument("structure")
@click.option(
    "--over",
    default="",
    metavar="LIST",
    help="Any of points, ri-basis, cutoff, basis, separable-ratio and subspace. Default: the first three.",
)
@click.option(
    "--values",
    multiple=True,
    metavar="NAME=A,B,C",
    help="Scan these values instead of searching; repeat it for every combination.",
)
@click.option(
    "--tolerance",
    type=float,
    default=0.01,
    metavar="EV",
    help="For HOMO, LUMO, ionization potential, electron affinity, each excitation and core level. Default: 0.01.",
)
@calculation_options(LAUNCH, STUDY)
def converge(request: Request, structure: str, over: str, values: tuple[str, ...], tolerance: float) -> None:
    """Tighten settings until the results no longer move."""
    prepare_file(request, structure)
    given, code = assignments("--values", values), code_for(request)
    from ..workflows.convergence import ConvergenceWorkChain

    builder = ConvergenceWorkChain.get_builder_from_protocol(
        code,
        structure,
        request.protocol,
        request.overrides,
        request.resources,
        over=split_list(over),
        values=given,
        tolerance=tolerance,
    )
    launch(builder, request, ("ConvergenceWorkChain", "LaneWorkChain"))
