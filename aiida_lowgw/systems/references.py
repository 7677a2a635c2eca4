"""A user's own reference values: a table with a column of names, and `homo` and `lumo` in eV."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..engine.errors import InputError
from ..engine.system import HARTREE
from .formats.labels import number
from .spreadsheets import read_sheet

LARGEST = 1e4  # eV
_NAME_COLUMNS = (r"cas(?:[ _-]?(?:no\.?|nr\.?|number|rn))?", "name", "molecule")
_UNITS = {"ev": 1.0, "mev": 1e-3, "ha": HARTREE, "hartree": HARTREE, "au": HARTREE, "eh": HARTREE}
_LEVEL = re.compile(rf"(homo|lumo)(?![+-]\d)(.*?)(?:(?:^|[ _/(\[]+|(?<=mo))({'|'.join(_UNITS)})[)\]]?)?")
_MISSING = re.compile(r"(?i)|#?n[/.]? ?a\.?|#nv|nan|null|none|n\.?d\.?|missing|[-—?.]+")


def _name_column(header: list[str]) -> int | None:
    found = (k for pattern in _NAME_COLUMNS for k, cell in enumerate(header) if re.fullmatch(pattern, cell.lower()))
    return next(found, None)


def _is_header(cells: list[str]) -> bool:
    return _name_column(cells) is not None and any(_LEVEL.fullmatch(cell.lower()) for cell in cells)


def _energy(cell: str, unit: str | None, place: str) -> float:
    text = cell if unit not in (None, "ev") else re.sub(r"(?i)\s*ev$", "", cell)
    value = number(text.replace(",", "."))
    if value is None or not abs(value := value * _UNITS[unit or "ev"]) < LARGEST:
        raise InputError(f"{place}: {cell[:40]!r} is not a number of eV. Correct it, or leave it empty.")
    return value


def read_references(path: Path, names: Mapping[str, str]) -> list[dict[str, Any]]:
    """One set for each suffix, as in `homo_paper`. `names` gives the molecule that each word in lower case means."""
    sheet = read_sheet(path, _is_header)
    key = _name_column(sheet.header) if sheet else None
    if sheet is None or key is None:
        raise InputError(f"{path} has no header with the columns cas or name, and homo or lumo. Add one.")
    columns = {k: match.groups() for k, cell in enumerate(sheet.header) if (match := _LEVEL.fullmatch(cell.lower()))}
    sets: dict[str, dict[str, dict[str, float]]] = {}
    for line, cells in sheet.rows:
        name, place = names.get(cells[key].lower(), cells[key]), f"{path}, line {line}"
        for k, (level, suffix, unit) in columns.items():
            if _MISSING.fullmatch(cells[k]):
                continue
            value = _energy(cells[k], unit, place)
            values = sets.setdefault(suffix.strip("_ "), {}).setdefault(level, {})
            if values.setdefault(name, value) != value:
                raise InputError(f"{place}: {name!r} has another {level.upper()} further up. Remove one of them.")
    if not sets:
        raise InputError(f"{path} has no reference values. Fill in its columns homo and lumo, in eV.")
    return [
        {"name": f"{path.stem} {suffix}".strip(), "ecp": False, "uri": path.resolve().as_uri(), "is_own": True}
        | {level: list(map(list, values.items())) for level, values in levels.items()}
        for suffix, levels in sets.items()
    ]
