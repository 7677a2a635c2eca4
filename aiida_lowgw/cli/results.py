"""`lowgw results`."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from ..engine.errors import InputError, LowgwError
from ..results.export import export as write_export
from ..results.export import replacing
from ..results.tables import Table, number
from .options import JSON, assignments
from .output import print_document, print_json, print_table, say
from .profile import load_profile

Nodes = list[Any]


@click.group()
def results() -> None:
    """List, show, export and archive what is stored."""


def selection(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the filters, and hands the command the runs and studies that pass them."""

    @click.argument("ids", nargs=-1)
    @click.option("--formula", help="Only runs with this formula.")
    @click.option(
        "--study", metavar="ID|KIND", help="Only this study, or all of a kind: convergence, gw100, phosphorene."
    )
    @click.option(
        "--where", multiple=True, metavar="NAME=VALUE", help="Only runs with this setting, as in basis=def2-SVP."
    )
    @wraps(command)
    def wrapper(
        ids: tuple[str, ...], formula: str | None, study: str | None, where: tuple[str, ...], **values: Any
    ) -> None:
        settings: dict[str, Any] = {
            key: text.split(",") if key == "levels" else text for key, text in assignments("--where", where).items()
        }
        load_profile()
        from ..results.queries import select

        command(*select(ids, formula, study, settings), **values)

    return wrapper


def _finished(runs: Nodes, studies: Nodes) -> tuple[Nodes, Nodes]:
    runs, studies = ([node for node in nodes if "output_parameters" in node.outputs] for nodes in (runs, studies))
    if not runs:
        raise InputError("No finished run matches. lowgw results list shows what is stored.")
    return runs, studies


@results.command("list")
@selection
@JSON
def list_results(runs: Nodes, studies: Nodes, as_json: bool) -> None:
    """One line for each run and each study."""
    from ..results import queries

    def entry(node: Any) -> dict[str, Any]:
        start = {
            "id": node.pk,
            "uuid": node.uuid,
            "created": node.ctime.isoformat(timespec="seconds"),
            "state": queries.state(node),
        }
        if queries.is_study(node):
            return start | {"study": queries.STUDIES[node.process_type], "runs": len(queries.members(node))}
        run = (
            queries.document(node)
            if node.is_finished_ok
            else {
                "name": node.inputs.structure.label,
                "formula": node.inputs.structure.get_formula(),
                "settings": node.inputs.settings.get_dict(),
            }
        )
        return start | {key: run.get(key) for key in ("name", "formula", "homo", "lumo", "gap", "settings")}

    listed = {"runs": list(map(entry, runs)), "studies": list(map(entry, studies))}
    if as_json:
        return print_json({"schema": 1, **listed})
    if not runs and not studies:
        return say("Nothing stored matches. lowgw run STRUCTURE makes a result.")
    keys = ("charge", "spin", "xc", "basis", "ri_basis", "cutoff", "points", "continuation")
    rows = [
        [
            str(run["id"]),
            run["name"],
            run["formula"],
            run["state"],
            "evGW0" if run["settings"].get("evgw0") else "G0W0",
            *("" if (value := run["settings"].get(key)) is None else str(value) for key in keys),
            *(number(run[key]) for key in ("homo", "lumo", "gap")),
        ]
        for run in listed["runs"]
    ]
    others = [
        [str(one["id"]), one["study"], one["created"], one["state"], str(one["runs"])] for one in listed["studies"]
    ]
    for table in (
        Table(
            "Runs (eV)",
            [
                "Id",
                "Name",
                "Formula",
                "State",
                "Method",
                "Charge",
                "Spin",
                "xc",
                "Basis",
                "RI basis",
                "r_c",
                "N",
                "Cont.",
                "HOMO",
                "LUMO",
                "Gap",
            ],
            rows,
        ),
        Table("Studies", ["Id", "Kind", "Created", "State", "Runs"], others),
    ):
        if table.rows:
            print_table(table)
    return None


@results.command()
@click.argument("identifier", metavar="ID")
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Write a study's plot to this PNG, SVG or PDF file."
)
@JSON
def show(identifier: str, plot: Path | None, as_json: bool) -> None:
    """A run or a study, by its id or UUID."""
    load_profile()
    from ..results import queries

    node = queries.load(identifier)
    if "output_parameters" not in node.outputs:
        hint = node.exit_message or f"Follow it with verdi process report {node.pk}."
        raise LowgwError(f"{identifier} has no result: it is {queries.state(node)}. {hint}")
    document = queries.document(node)
    print_document(document, as_json)
    if plot:
        from ..results.plots import save_study_figure

        save_study_figure(document, plot)


@results.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@selection
@click.option("--levels", "per_level", is_flag=True, help="In CSV, one row for each level instead of each run.")
def export(runs: Nodes, studies: Nodes, file: Path, per_level: bool) -> None:
    """Write runs to a .csv or .json file: all, or those chosen."""
    from ..results.queries import document

    runs = _finished(runs, studies)[0]
    write_export(file, list(map(document, runs)), per_level)
    say(f"Wrote {len(runs)} run(s) to {file}.")


@results.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@selection
def report(runs: Nodes, studies: Nodes, folder: Path) -> None:
    """Write DIR/index.html, a page with tables, plots and methods."""
    from ..results.report import build_report

    with replacing(folder / "index.html") as partial:
        partial.write_text(build_report(*_finished(runs, studies)), encoding="utf-8")
    say(f"Wrote {folder / 'index.html'}.")


@results.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@selection
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def archive(runs: Nodes, studies: Nodes, file: Path, force: bool) -> None:
    """Write an AiiDA archive with full provenance, for verdi archive import."""
    from aiida.tools.archive import create_archive
    from aiida.tools.archive.exceptions import ArchiveExportError

    if file.exists() and not force:
        raise InputError(f"{file} exists. Choose another name, or give --force.")
    runs, studies = _finished(runs, studies)
    with replacing(file) as partial:
        try:
            create_archive([*runs, *studies], partial, overwrite=True)
        except ArchiveExportError as error:
            raise LowgwError(
                f"Cannot archive these yet ({error}). Wait until the studies that they belong to have ended."
            ) from None
    say(f"Wrote {len(runs)} run(s) and {len(studies)} study(ies) to {file}.")


@results.command()
@selection
def clean(runs: Nodes, studies: Nodes) -> None:
    """Remove the work files of runs that have ended. Their results stay."""
    from ..workflows import reuse

    count = reuse.clean((child for run in runs if run.is_terminated for child in run.called_descendants), keep=())
    say(f"Removed {count} work folder(s).")
