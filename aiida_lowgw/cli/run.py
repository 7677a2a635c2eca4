"""`lowgw run`."""

from __future__ import annotations

import signal
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..engine.errors import InputError
from ..engine.runtime.resources import Resources
from .launch import code_for, launch
from .options import LAUNCH, Request, calculation_options
from .output import print_document, say

if TYPE_CHECKING:
    from ..systems.molecule import Molecule
    from ..systems.preparation import Prepared


def prepare_file(request: Request, path: Path) -> tuple[Molecule, Prepared]:
    """Refuse bad input before AiiDA is even loaded."""
    from ..engine.basis.files import read_files
    from ..systems.preparation import prepare
    from ..systems.reading import read_structure

    molecule, settings = read_structure(path), request.settings()
    return molecule, prepare(molecule, settings, read_files(settings))


@click.command()
@click.argument("structure", type=click.Path(path_type=Path))
@calculation_options(LAUNCH)
@click.option("--direct", is_flag=True, help="Run the engine alone: no AiiDA, and no provenance. Files go to $TMPDIR.")
@click.option("--fresh", is_flag=True, help="Compute every stage, even if an earlier run has it.")
def run(request: Request, structure: Path, direct: bool, fresh: bool) -> None:
    """G0W0 or evGW0 energies of one structure."""
    from ..engine.direct import run_stages, scratch_folder
    from ..engine.plan import refuse_if_too_large

    if direct and (request.submit or request.code):
        raise InputError("--direct runs here and now, without AiiDA. Leave it out to use --submit or --code.")
    molecule, prepared = prepare_file(request, structure)
    job = prepared.job(resources=Resources.parse(request.resources))
    if direct:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the scratch folder goes too
        with scratch_folder() as folder:
            refuse_if_too_large(job, folder)
            say(prepared.understood)
            reports = run_stages(job, folder, lambda stage: say(f"{stage}: started"))
        result = prepared.result(reports).model_copy(update={"name": structure.stem, "title": molecule.title})
        return print_document(result.as_json(), request.as_json)

    code = code_for(request)
    from aiida import orm

    from ..calculations.nodes import structure_node
    from ..workflows.gw import GwWorkChain
    from ..workflows.placement import local_work_folder

    refuse_if_too_large(job, local_work_folder(code.computer))
    node = structure_node(molecule, structure.stem)
    builder = GwWorkChain.get_builder_from_protocol(code, node, request.protocol, request.overrides, request.resources)
    builder._update(reuse=orm.Str("never" if fresh else "same_resources"), metadata={"label": node.label})
    return launch(builder, request, ("GwWorkChain",))
