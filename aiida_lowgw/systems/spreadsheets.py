"""Tables as people and spreadsheets save them: with any separator, titles above the header, and empty rows."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..engine.errors import InputError
from ..engine.runtime.text_files import read_text

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_WITHIN = 50  # rows
MAX_ROWS = 200_000


Rows = list[tuple[int, list[str]]]
"""The line on which each starts, and its cells."""


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: Rows
    """With a cell for every column."""
    titles: Rows
    """What stands above the header."""
    separator: str


def _cell(text: str) -> str:
    """Without the marks by which a spreadsheet keeps it text."""
    return re.sub(r"^'|^=\"(.*)\"$", r"\1", text.strip()).strip()


def _is_comment(cells: list[str], strict: bool) -> bool:
    """In a list of molecules, a name may start with # too."""
    return cells[0].startswith("#") and (strict or not any(cells[1:]))


def _rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The last one is empty, unless a quote is left open."""
    reader, line = csv.reader(io.StringIO(text + "\n\n"), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            yield line, list(map(_cell, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Close its quotes, or save the table as CSV again.") from None


def _unmarked(cells: list[str]) -> list[str]:
    return [cell.lstrip("# ") for cell in cells]


def _find_header(path: Path, text: str, known_columns: Callable[[list[str]], int]) -> tuple[str, int] | None:
    """Its separator and its line. A title or a comment may name a column too, but the header names the most."""
    top, ranks = "\n".join(text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]), dict[tuple[str, int], tuple[int, ...]]()
    for separator in SEPARATORS:
        if separator == " " and ranks:  # any sentence would split
            break
        for line, cells in _rows(path, top, separator):
            if known := known_columns(_unmarked(cells)):
                ranks[separator, line] = (known, not cells[0].startswith("#"), sum(map(bool, cells)) > 1)
    return max(ranks, key=ranks.__getitem__, default=None)


def read_sheet(
    path: Path, known_columns: Callable[[list[str]], int], strict: bool = True, text: str | None = None
) -> Sheet | None:
    """None if no row has `known_columns`. Rows that are empty, a comment or the header again are left out.

    A row with more cells than the header is an error, or keeps them if not `strict`.
    """
    text = read_text(path) if text is None else text
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path} has more rows than the limit of {MAX_ROWS:,}. Split it.")
    if (found := _find_header(path, text, known_columns)) is None:
        return None
    separator, start = found
    every = dict(_rows(path, text, separator))
    if every[last := max(every)]:
        raise InputError(f"{path}, line {last}: a quote is never closed. Close or remove it.")
    header, rows = _unmarked(every[start]), []
    for line, cells in every.items():
        if line > start and any(cells) and cells != header and not _is_comment(cells, strict):
            if (is_long := any(cells[len(header) :])) and strict:
                raise InputError(
                    f"{path}, line {line}: the row has more cells than the header. "
                    f"Put a cell that holds {separator!r} in quotes."
                )
            rows.append((line, cells if is_long else (cells + [""] * len(header))[: len(header)]))
    titles = [(line, cells) for line, cells in every.items() if line < start and cells and not _is_comment(cells, True)]
    return Sheet(header, rows, titles, separator)
