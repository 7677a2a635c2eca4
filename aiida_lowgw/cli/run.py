"""`lowgw run`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..engine.errors import InputError
from ..engine.runtime.disk import scratch_folder
from ..engine.runtime.resources import Resources
from .codes import code_for
from .launch import launch
from .options import LAUNCH, RELAX, Request, calculation_options
from .output import print_document, say

if TYPE_CHECKING:
    from ..systems.molecule import Molecule
    from ..systems.preparation import Prepared
    from ..systems.smiles import Smiles


def read_argument(structure: str, charge: int | None = None, spin: int | None = None) -> Molecule | Smiles:
    """Of a file or a SMILES."""
    from ..systems.lists import is_path, read_one
    from ..systems.smiles import Smiles

    if not is_path(structure):
        try:
            Smiles.parse(structure)
        except InputError as error:
            raise InputError(f"No such file: {structure[:60]}. As a SMILES: {error}") from None
    return read_one(structure, charge, spin)


def prepare_file(request: Request, structure: str) -> tuple[Molecule, Prepared]:
    """Refuse bad input before AiiDA is even loaded."""
    from ..engine.basis.files import read_files
    from ..systems.preparation import prepare
    from ..systems.smiles import Smiles

    settings = request.settings()
    read = read_argument(structure, settings.charge, settings.spin)
    molecule = read.molecule() if isinstance(read, Smiles) else read
    return molecule, prepare(molecule, settings, read_files(settings))


def _prepare_mean_field(request: Request, path: Path) -> Prepared:
    from ..engine.basis.files import read_files
    from ..engine.runtime.text_files import read_bytes
    from ..systems.mean_fields import LARGEST_FILE, read_mean_field
    from ..systems.preparation import prepare

    if "xc" not in request.overrides or "basis" in request.overrides:
        raise InputError("A mean field brings its basis, but not its functional. Give --xc, and no --basis.")
    request.overrides["basis"] = path.name  # so that the protocol's RI basis is dropped
    read = read_mean_field(path.name, read_bytes(path, LARGEST_FILE), request.settings())
    return prepare(read.molecule, read.settings, read_files(read.settings) | {path.name: read.basis})


@click.command()
@click.argument("structure")
@RELAX
@click.option(
    "--mean-field",
    is_flag=True,
    help="STRUCTURE is a Molden file or a PySCF checkpoint, whose orbitals replace the SCF. Implied by .chk.",
)
@calculation_options(LAUNCH)
@click.option("--direct", is_flag=True, help="Run the engine alone: no AiiDA, and no provenance. Files go to $TMPDIR.")
@click.option("--fresh", is_flag=True, help="Compute every stage, even if an earlier run has it.")
def run(request: Request, structure: str, relax: bool, mean_field: bool, direct: bool, fresh: bool) -> None:
    """Compute the quasiparticle energies of one STRUCTURE, which is a file or a SMILES."""
    from ..engine.direct import run_stages
    from ..engine.plan import refuse_if_too_large
    from ..systems.lists import name_of
    from ..systems.smiles import Smiles

    if direct and (request.submit or request.code):
        raise InputError("--direct runs here and now, without AiiDA. Leave it out to use --submit or --code.")
    mean_field |= structure.lower().endswith((".chk", ".chkfile"))
    if (direct and (relax or mean_field)) or (relax and mean_field):
        raise InputError("--direct, --relax and --mean-field exclude each other. Give one of them.")
    if mean_field:
        prepared = _prepare_mean_field(request, Path(structure))
    else:
        molecule, prepared = prepare_file(request, structure)
    job = prepared.job(resources=Resources.parse(request.resources))
    if direct:
        with scratch_folder() as folder:
            refuse_if_too_large(job, folder)
            say(prepared.understood)
            reports = run_stages(job, folder, lambda stage: say(f"{stage}: started"))
        result = prepared.result(reports).model_copy(update={"name": name_of(structure), "title": molecule.title})
        return print_document(result.as_json(), request.as_json)

    code = code_for(request)
    from aiida import orm

    from ..workflows.gw import GwWorkChain, reusable_stages
    from ..workflows.placement import local_work_folder
    from ..workflows.sources import record_node

    refuse_if_too_large(job, local_work_folder(code.computer))
    source = structure if mean_field else read_argument(structure, job.settings.charge, job.settings.spin)
    builder: Any = GwWorkChain.get_builder_from_protocol(
        code,
        source if isinstance(source, Smiles) else structure,
        request.protocol,
        request.overrides,
        request.resources,
        relax=relax,
        mean_field=mean_field,
    )
    builder.record = record_node(name_of(structure))
    builder.reuse, builder.metadata.label = orm.Str("never" if fresh else "same_resources"), name_of(structure)[:255]
    builder.reused = reusable_stages(builder)
    return launch(builder, request, ("GwWorkChain",))
