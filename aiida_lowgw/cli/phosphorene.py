"""`lowgw phosphorene`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError
from .codes import code_for
from .launch import launch
from .options import LAUNCH, STUDY, Request, calculation_options, split_list


def _sizes(text: str) -> list[int]:
    parts = [re.fullmatch(r"([1-9]\d{0,3})(?:-(\d{1,4}))?", part) for part in split_list(text)]
    if not parts or not all(parts):
        raise InputError(f"--sizes {text} is not a list of sizes from 1 on. Write it as 1,2,3 or 4-15.")
    return [size for part in parts if part for size in range(int(part[1]), int(part[2] or part[1]) + 1)]


def _mesh(text: str) -> list[int]:
    if not (match := re.fullmatch(r"\s*(\d{1,4})\s*[,x×]\s*(\d{1,4})\s*", text)):
        raise InputError(f"--kpoints {text} is not two whole numbers. Write it as 8,6.")
    return [int(count) for count in match.groups()]


@click.command()
@click.option("--sizes", required=True, metavar="LIST", help="The L of the L×L sheets, as 1,2,3 or 4-15.")
@click.option("--relax/--no-relax", default=True, help="Relax the hydrogens with PBE-D3 first. Default: yes.")
@click.option(
    "--relax-basis", default="def2-SVP", metavar="NAME", help="The basis of the relaxation. Default: def2-SVP."
)
@click.option("--cell", type=click.Path(path_type=Path), help="Your own cell; its first two vectors span the sheet.")
@click.option("--periodic", is_flag=True, help="Relax the cell by periodic PBE-D3 first, and give its PBE gap.")
@click.option("--kpoints", metavar="M,N", help="The Γ-centred mesh of --periodic. Default: 8,6.")
@click.option("--gap-basis", metavar="NAME", help="The all-electron basis of the periodic gap. Default: cc-pVTZ.")
@calculation_options(LAUNCH, STUDY)
def phosphorene(
    request: Request,
    sizes: str,
    relax: bool,
    relax_basis: str,
    cell: Path | None,
    periodic: bool,
    kpoints: str | None,
    gap_basis: str | None,
) -> None:
    """Gaps of L×L phosphorene sheets against 1/L.

    The default protocol is the paper's: evGW0 in aug-cc-pVDZ, with 14 points and 80 + 80 levels.
    """
    choices: dict[str, Any] = {"kpoints": _mesh(kpoints)} if kpoints is not None else {}
    choices |= {"gap_basis": gap_basis} if gap_basis is not None else {}
    if choices and not periodic:
        raise InputError("--kpoints and --gap-basis belong to --periodic. Add it, or leave them out.")
    listed, code = _sizes(sizes), code_for(request)
    from ..workflows.phosphorene import PhosphoreneWorkChain

    builder = PhosphoreneWorkChain.get_builder_from_protocol(
        code,
        listed,
        request.protocol,
        request.overrides,
        request.resources,
        relax=relax,
        relax_basis=relax_basis,
        cell=cell,
        periodic=periodic,
        **choices,
    )
    launch(builder, request, ("PhosphoreneWorkChain", "LaneWorkChain", "GwWorkChain"))
