"""What commands print. Results go to standard output, everything else to standard error."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import Any

import click

from ..results import tables
from ..results.study_tables import study_notes, study_tables

WIDEST = 40  # characters


def say(message: str) -> None:
    click.echo("\n".join(map(_printable, message.split("\n"))), file=sys.stderr)  # a progress bar may have replaced it


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=1, allow_nan=False))


def _printable(text: str) -> str:
    """A user's text must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def print_table(table: tables.Table) -> None:
    """Columns are as wide as their cells, up to a limit; a longer cell pushes the rest of its row along."""
    columns = []
    for k in table.filled_columns():
        cells = [_printable(row[k]) for row in (table.header, *table.rows)]
        width = min(WIDEST, max(map(len, cells)))
        pad = str.rjust if table.is_numeric(k) else str.ljust
        columns.append([pad(cell, width) for cell in (cells[0], "─" * width, *cells[1:])])
    lines = ("  ".join(row).rstrip() for row in zip(*columns, strict=True))
    click.echo("\n".join(["", table.title, *lines, *filter(None, [table.note])]))


def print_document(document: Mapping[str, Any], as_json: bool) -> None:
    """A run or a study."""
    if as_json:
        print_json(document)
    elif "study" in document:
        for table in study_tables(document):
            print_table(table)
        click.echo("\n" + "\n".join(study_notes(document)))
    else:
        print_table(tables.levels_table(document))
        for table in tables.further_tables(document):
            print_table(table)
        lines = tables.settings_line(document), tables.mean_field_line(document), tables.frontier_line(document)
        click.echo("\n" + "\n".join(filter(None, (*lines, tables.accuracy_line(document)))))
    for warning in document.get("warnings", ()) if as_json or "study" not in document else ():
        click.echo(f"Warning: {warning}", err=as_json)
