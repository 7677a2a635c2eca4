"""`lowgw run`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..engine.errors import InputError
from ..engine.runtime.disk import scratch_folder
from ..engine.runtime.resources import Resources
from ..results.tables import setting_text
from .codes import code_for
from .launch import launch
from .options import LAUNCH, RELAX, Request, calculation_options
from .output import print_document, say
from .profile import open_profile

if TYPE_CHECKING:
    from ..engine.job import Job
    from ..engine.result import Result
    from ..systems.molecule import Molecule
    from ..systems.preparation import Prepared
    from ..systems.smiles import Smiles


def read_argument(structure: str, charge: int | None = None, spin: int | None = None) -> Molecule | Smiles:
    """Of a file, a SMILES or the id of a run."""
    from ..systems.lists import is_path, is_run_id, read_one
    from ..systems.smiles import Smiles

    if is_run_id(structure):
        open_profile()
        from ..workflows.geometries import molecule_of_run

        return molecule_of_run(structure, charge, spin)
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


def _words_of(structure: str) -> dict[str, str]:
    """What a direct run takes over from where its structure came from."""
    from ..systems.lists import is_run_id, name_of

    if not is_run_id(structure):
        return {"name": name_of(structure)}
    from ..workflows.geometries import computed_structure

    document = computed_structure(structure)[1]
    return {key: document[key] for key in ("name", "geometry")}


def _run_directly(prepared: Prepared, largest: Job) -> Result:
    from ..engine.direct import run_stages
    from ..engine.plan import refuse_if_too_large
    from ..workflows.accuracy import with_accuracy

    results, shapes = [], []
    for part in prepared.runs:
        with scratch_folder() as folder:
            refuse_if_too_large(largest, folder)
            say(part.understood + f"; {setting_text(part.resolved['basis'])}" * bool(prepared.parts))
            reports = run_stages(part.job(resources=largest.resources), folder, lambda stage: say(f"{stage}: started"))
        results.append(part.result(reports))
        shapes.append(reports.get("shapes", {}).get("shapes", {}))
    return with_accuracy(prepared.limit(results, shapes) if prepared.parts else results[0])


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
    """Compute the quasiparticle energies of one STRUCTURE, which is a file, a SMILES or the id of a run."""
    from ..engine.plan import refuse_if_too_large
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
    job = prepared.runs[-1].job(resources=Resources.parse(request.resources))
    if direct:
        words = {"title": molecule.title} | _words_of(structure)
        return print_document(_run_directly(prepared, job).model_copy(update=words).as_json(), request.as_json)

    code = code_for(request)
    from aiida import orm

    from ..workflows.earlier import reusable_stages
    from ..workflows.gw import GwWorkChain
    from ..workflows.placement import local_work_folder
    from ..workflows.sources import record_node, source_name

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
    builder.record = record_node(name := source_name(structure))
    builder.reuse, builder.metadata.label = orm.Str("never" if fresh else "same_resources"), name[:255]
    builder.reused = reusable_stages(builder)
    return launch(builder, request, ("GwWorkChain",))
