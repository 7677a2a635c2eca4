"""`lowgw results`."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime
from functools import wraps
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError, LowgwError
from ..engine.result import Result
from ..results import spectra
from ..results.export import export as write_export
from ..results.export import row_kind, to_csv
from ..results.files import plot_format, replacing, save_text
from ..results.filters import Condition
from ..results.tables import Table, runs_table, setting_text
from .options import JSON
from .output import print_document, print_json, print_table, say
from .profile import open_profile

Nodes = list[Any]
Runs = list[Any]
Texts = tuple[str, ...]
FILE = click.Path(dir_okay=False, path_type=Path)
LISTED = (
    "name",
    "formula",
    "homo",
    "lumo",
    "gap",
    "settings",
    "ionization_potential",
    "electron_affinity",
    "warnings",
    "core_levels",
    "excitations",
)
LISTED_SETTINGS = ("method", "xc", "basis", "ri_basis", "cutoff", "points", "continuation")


@click.group()
def results() -> None:
    """List, show, export and archive what is stored."""


def selection(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the filters, and hands the command the runs and studies that pass them."""

    @click.argument("ids", nargs=-1)
    @click.option("--formula", help="Only runs with this formula.")
    @click.option(
        "--study", metavar="ID|KIND", help="Only this study, or all of a kind: batch, convergence, gw100, phosphorene."
    )
    @click.option("--group", metavar="LABEL", help="Only the runs in this AiiDA group.")
    @click.option(
        "--where",
        multiple=True,
        metavar="CONDITION",
        help="Only runs with this setting, result or column of their list, as in basis=def2-SVP or 'gap<7'.",
    )
    @wraps(command)
    def wrapper(
        ids: Texts, formula: str | None, study: str | None, group: str | None, where: Texts, **values: Any
    ) -> None:
        conditions = [*map(Condition.parse, where), *[Condition("formula", "=", formula)] * bool(formula)]
        open_profile()
        from ..results.queries import select

        command(*select(ids, study, group, conditions), **values)

    return wrapper


def _finished(runs: Runs, studies: Nodes) -> tuple[Runs, Nodes]:
    if not (runs := [run for run in runs if run.document]):
        raise InputError("No finished run matches. lowgw results list shows what is stored.")
    return runs, studies


def _load(identifier: str) -> tuple[Any, dict[str, Any]]:
    """A run or a study, and its document."""
    open_profile()
    from ..results import queries

    node = queries.load(identifier)
    if (document := queries.document(node)) is None:
        hint = node.exit_message or f"Follow it with verdi process report {node.pk}."
        raise LowgwError(f"{identifier} has no result: it is {queries.state(node)}. {hint}")
    return node, document


def _load_run(identifier: str) -> tuple[Any, Result]:
    node, document = _load(identifier)
    if "study" in document:
        raise InputError(f"{identifier} is a study. Give the id of a run: lowgw results list {identifier} shows them.")
    return node, Result(**document)


def _asked_for(node: Any) -> dict[str, Any]:
    """Of a run with no result."""
    structure = node.inputs.structure
    name = node.inputs.record["name"] if "record" in node.inputs else structure.label
    return {"name": name, "formula": structure.get_formula(), "settings": node.inputs.settings.get_dict()}


@results.command("list")
@selection
@JSON
def list_results(runs: Runs, studies: Nodes, as_json: bool) -> None:
    """Print one line for each run and each study."""
    from ..results import queries

    def entry(pk: int, uuid: str, created: datetime, state: str) -> dict[str, Any]:
        return {"id": pk, "uuid": uuid, "created": created.isoformat(timespec="seconds"), "state": state}

    documents = [run.document or _asked_for(run.node) for run in runs]
    others = [
        entry(node.pk, node.uuid, node.ctime, queries.state(node))
        | {"study": queries.STUDIES[node.process_type]}
        | dict(zip(("runs", "failed", "planned"), queries.counts(node), strict=True))
        for node in studies
    ]
    if as_json:
        listed = [
            entry(run.pk, run.uuid, run.created, run.state) | {key: document.get(key) for key in LISTED}
            for run, document in zip(runs, documents, strict=True)
        ]
        return print_json({"schema": 1, "runs": listed, "studies": others})
    if not runs and not studies:
        return say("Nothing stored matches. lowgw run STRUCTURE makes a result.")
    first = {"Id": [str(run.pk) for run in runs], "Name": [one["name"] for one in documents]}
    first["State"] = [run.state for run in runs]
    columns = ("id", "study", "created", "state", "runs", "failed", "planned")
    for table in (
        runs_table("Runs (eV)", documents, first, LISTED_SETTINGS),
        Table("Studies", list(map(str.capitalize, columns)), [[str(one[key]) for key in columns] for one in others]),
    ):
        if table.rows:
            print_table(table)
    return None


@results.command()
@click.argument("identifier", metavar="ID")
@click.option("--plot", type=FILE, help="Write a study's plot, or a run's level diagram, as PNG, SVG or PDF.")
@JSON
def show(identifier: str, plot: Path | None, as_json: bool) -> None:
    """Print a run or a study, by its id or UUID. Of a study that has not ended, print what is finished."""
    node, document = _load(identifier)
    print_document(document, as_json)
    if not as_json and "study" not in document:
        from ..results.queries import largest_part, stage_jobs

        for part in document["basis_limit"]:
            click.echo(f"In {setting_text(part['settings']['basis'])}: lowgw results show {part['uuid']}")
        own = {child.pk for child in node.called_descendants}
        every = stage_jobs(node) | stage_jobs(largest_part(node))
        jobs = (f"{stage} {job.pk}{' (reused)' * (job.pk not in own)}" for stage, job in every.items())
        click.echo(f"Jobs: {', '.join(sorted(jobs, key=lambda text: int(text.split()[1])))}")
    if plot:
        from ..results.study_plots import save_plot

        save_plot(document, plot)


@results.command()
@click.argument("file", type=FILE)
@selection
@click.option("--levels", "per_level", is_flag=True, help="In CSV, one row for each level instead of each run.")
@click.option("--states", is_flag=True, help="In CSV, one row for each excitation.")
def export(runs: Runs, studies: Nodes, file: Path, per_level: bool, states: bool) -> None:
    """Write runs to a .csv or .json file: all, or those chosen."""
    runs = _finished(runs, studies)[0]
    write_export(file, [run.document for run in runs], row_kind(per_level, states))
    say(f"Wrote {len(runs)} run(s) to {file}.")


@results.command()
@click.argument("file", type=FILE)
@click.argument("identifier", metavar="ID")
@click.option(
    "--level",
    metavar="NAME",
    help="As in HOMO, LUMO+1 or 'HOMO beta'; or the transition orbitals of an excitation, as in S1, T2, 'S1 hole' "
    "or 'S1 electron'. Default: all; for a cube, the HOMO.",
)
def orbitals(file: Path, identifier: str, level: str | None) -> None:
    """Write a run's orbitals to a .molden file, with their quasiparticle energies, or one of them to a .cube file."""
    if file.suffix.lower() not in (".molden", ".cube"):
        raise InputError(
            f"Cannot tell the format of {file}. End its name in .molden or .cube, and give the id after it."
        )
    run = _load_run(identifier)
    if parts := run[1].basis_limit:
        say(f"A basis-set limit has no orbitals. These are of its larger basis, the run {parts[-1]['uuid']}.")
        run = _load_run(parts[-1]["uuid"])
    from ..workflows.orbitals import write_orbitals

    write_orbitals(file, *run, level)
    say(f"Wrote {file}.")


@results.command()
@click.argument("file", type=FILE)
@click.argument("identifier", metavar="ID")
def geometry(file: Path, identifier: str) -> None:
    """Write the structure that a run computed, after any relaxation, to an .xyz, .pdb or .coord file."""
    open_profile()
    from ..systems.writing import structure_text
    from ..workflows.geometries import molecule_of_run

    save_text(file, structure_text(molecule_of_run(identifier), file.suffix.lower()))
    say(f"Wrote {file}.")


@results.command()
@click.argument("file", type=FILE)
@click.argument("identifier", metavar="ID")
@click.option(
    "--width", type=float, default=spectra.WIDTH, metavar="EV", help="Of each line, at half height. Default: 0.3."
)
@click.option("--absorption", is_flag=True, help="Write the optical spectrum of a run with --bse instead.")
@click.option("--xps", is_flag=True, help="Write the 1s spectrum of a run with core levels instead.")
def spectrum(file: Path, identifier: str, width: float, absorption: bool, xps: bool) -> None:
    """Write a run's density of states to a .csv, .png, .svg or .pdf file. Its occupied part is the photoemission."""
    if absorption and xps:
        raise InputError("A file holds one spectrum. Give only one of --absorption and --xps.")
    is_table, result = file.suffix.lower() == ".csv" or not plot_format(file), _load_run(identifier)[1]
    kind = spectra.KINDS["absorption" if absorption else "xps" if xps else "states"]
    energies, curves = kind.curves(result, width)
    if is_table:
        rows = ([energy, *values] for energy, values in zip(energies.tolist(), curves.tolist(), strict=True))
        save_text(file, to_csv(kind.header, rows))
    else:
        from ..results import plots

        plots.save_figure(getattr(plots, kind.plot)(result, energies, curves), file)
    say(f"Wrote {file}.")


@results.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@selection
def report(runs: Runs, studies: Nodes, folder: Path) -> None:
    """Write DIR/index.html, a page with tables, plots and methods."""
    from ..results.report import build_report

    with replacing(folder / "index.html") as partial:
        partial.write_text(build_report(*_finished(runs, studies)), encoding="utf-8")
    say(f"Wrote {folder / 'index.html'}.")


@results.command()
@click.argument("file", type=FILE)
@selection
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def archive(runs: Runs, studies: Nodes, file: Path, force: bool) -> None:
    """Write the chosen runs and studies with their own provenance, for verdi archive import."""
    from ..results.archive import write_archive

    if file.exists() and not force:
        raise InputError(f"{file} exists. Choose another name, or give --force.")
    runs, studies = _finished(runs, studies)
    with replacing(file) as partial:
        write_archive(partial, [*(run.node for run in runs), *studies], click.get_current_context().params["group"])
    say(f"Wrote {len(runs)} run(s) and {len(studies)} study(ies) to {file}.")


@results.command()
@selection
def clean(runs: Runs, studies: Nodes) -> None:
    """Remove the work files of runs that have ended. Their results stay."""
    from ..workflows import reuse

    ended = [node for run in runs if (node := run.node).is_terminated]
    count = reuse.clean((child for node in ended for child in node.called_descendants), keep=())
    say(f"Removed {count} work folder(s).")
