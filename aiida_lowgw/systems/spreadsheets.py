"""Tables as people and spreadsheets save them: with any separator, titles above the header, and empty rows."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..engine.errors import InputError
from ..engine.runtime.text_files import read_text

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_WITHIN = 50  # rows
MAX_ROWS = 200_000


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[tuple[int, list[str]]]
    """The line of each, and a cell for every column."""


def _cell(text: str) -> str:
    """Without the marks by which a spreadsheet keeps it text."""
    return re.sub(r"^'|^=\"(.*)\"$", r"\1", text.strip()).strip()


def _is_comment(cells: list[str], strict: bool) -> bool:
    """In a list of molecules, a name may start with # too."""
    return cells[0].startswith("#") and (strict or not any(cells[1:]))


def read_sheet(path: Path, is_header: Callable[[list[str]], bool], strict: bool = True) -> Sheet | None:
    """None if no row is a header. Rows that are empty, a comment or the header again are left out.

    A row with more cells than the header is an error, or keeps them if not `strict`.
    """
    text = read_text(path)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path} has more rows than the limit of {MAX_ROWS:,}. Split it.")
    for separator in SEPARATORS:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        header: list[str] = []
        rows = []
        try:
            for cells in (list(map(_cell, row)) for row in reader):
                if not header and is_header(unmarked := [cell.lstrip("# ") for cell in cells]):
                    header = unmarked
                elif not header and reader.line_num > HEADER_WITHIN:
                    break
                elif header and any(cells) and cells != header and not _is_comment(cells, strict):
                    if (is_long := any(cells[len(header) :])) and strict:
                        raise InputError(
                            f"{path}, line {reader.line_num}: the row has more cells than the header. "
                            f"Put a cell that holds {separator!r} in quotes."
                        )
                    rows.append((reader.line_num, cells if is_long else (cells + [""] * len(header))[: len(header)]))
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Save the table as CSV again.") from None
        if header:
            return Sheet(header, rows)
    return None
