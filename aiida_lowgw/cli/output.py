"""What commands print. Results go to standard output, everything else to standard error."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ..results import tables


def say(message: str) -> None:
    click.echo(message, err=True)


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=1, allow_nan=False))


def print_table(table: tables.Table) -> None:
    shown = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    filled = [k for k in range(len(table.header)) if any(row[k] for row in table.rows)]
    for k in filled:
        numeric = all(not row[k] or row[k].lstrip("-")[:1].isdigit() for row in table.rows)
        shown.add_column(Text(table.header[k]), justify="right" if numeric else "left", overflow="fold")
    for row in table.rows:
        shown.add_row(*(Text(row[k]) for k in filled))
    click.echo(f"\n{table.title}")
    Console(width=None if sys.stdout.isatty() else 200).print(shown)


def print_document(document: Mapping[str, Any], as_json: bool) -> None:
    """A run or a study."""
    if as_json:
        print_json(document)
    elif "study" in document:
        for table in tables.study_tables(document):
            print_table(table)
        click.echo("\n" + "\n".join(tables.study_notes(document)))
    else:
        print_table(tables.levels_table(document))
        lines = tables.settings_line(document["settings"]), tables.mean_field_line(document)
        click.echo("\n" + "\n".join(filter(None, (*lines, tables.frontier_line(document)))))
    for warning in document.get("warnings", ()) if as_json or "study" not in document else ():
        click.echo(f"Warning: {warning}", err=as_json)
