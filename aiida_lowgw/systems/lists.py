"""Lists of molecules: files, folders, records, frames and SMILES, each with its name and its other columns."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.errors import InputError
from ..engine.runtime.text_files import COMPRESSED, read_text
from .formats.labels import signed_number
from .formats.statements import CHARGE_KEYS, MULTIPLICITY_KEYS, UNPAIRED_KEYS, field_key, read_fields
from .molecule import Molecule
from .reading import TooManyError, read_records
from .smiles import Smiles
from .spreadsheets import read_sheet

MOST_MOLECULES = 10_000
NOT_STRUCTURES = (".md", ".rst", ".png", ".html", ".pdf", ".py", ".sh", ".yaml", ".csv", ".tsv", ".xlsx")
SMILES_FILES, TABLES = (".smi", ".smiles", ".ism"), (".csv", ".tsv", ".txt")
NAME_COLUMNS = ("name", "molecule_name", "compound_name", "title", "label", "compound", "molecule", "id", "compound_id")
STATE_COLUMNS = (*CHARGE_KEYS, *MULTIPLICITY_KEYS, *UNPAIRED_KEYS, "spin")
_FILE_NAME = re.compile(r".*\.[a-z][a-z0-9]{1,6}|[.~/].*|.*/")


@dataclass(frozen=True)
class Record:
    """One entry of a list. `content` is a `Molecule`, a `Smiles`, a stored structure, or the error that it gave."""

    name: str
    content: Any
    fields: dict[str, str] = field(default_factory=dict)
    place: str = ""
    """Its file and line."""


def is_path(text: str) -> bool:
    """Whether an argument means a file or a folder, be it missing, and not a SMILES."""
    return os.path.exists(text) or bool(_FILE_NAME.fullmatch(text))  # noqa: PTH110  (Path fails on a long SMILES)


def name_of(text: str) -> str:
    """Of the molecule that a file or a SMILES gives."""
    return Path(text).stem if is_path(text) else text


def structure_files(folder: Path, also: tuple[str, ...] = ()) -> list[Path]:
    """Without documents and pictures, but for the suffixes that are `also` wanted."""
    files = (p for p in sorted(folder.iterdir()) if p.is_file() and not re.match(r"\.|README|LICEN[CS]E", p.name))
    return [path for path in files if path.suffix.lower() in also or path.suffix.lower() not in NOT_STRUCTURES]


def _state(fields: Mapping[str, str]) -> tuple[int | None, int | None]:
    """The charge and the spin of a row. Its `spin` counts unpaired electrons, as --spin does."""
    given = {field_key(key): text for key, text in fields.items() if field_key(key) in STATE_COLUMNS and text}
    for key, text in given.items():
        if signed_number(text) is None:
            raise InputError(f"Its {key} is {text[:20]!r}, which is no number. Write it as in -1, 0 or 2.")
    stated = Molecule([], np.zeros((0, 3)))
    read_fields(stated, given)
    read_fields(stated, {"unpaired": given["spin"]} if "spin" in given else {})
    return stated.charge, stated.spin


def smiles_record(text: str, name: str = "", fields: Mapping[str, str] | None = None, place: str = "") -> Record:
    try:
        content: Smiles | InputError = Smiles.parse(text).with_state(*_state(fields or {}))
    except InputError as error:
        content = InputError(f"{place}: {error}" if place else str(error))
    return Record(name or text or place, content, {"smiles": text, **(fields or {})}, place)


def _is_smiles_column(name: str) -> bool:
    return bool(re.fullmatch(r"(?:canonical|isomeric|connectivity)?_?smiles(?:_string)?|smi", field_key(name)))


def _table(path: Path) -> list[Record] | None:
    """None if no column is called SMILES."""
    if (sheet := read_sheet(path, lambda cells: any(map(_is_smiles_column, cells)), strict=False)) is None:
        return None
    if len(sheet.rows) > MOST_MOLECULES:
        raise TooManyError(MOST_MOLECULES)
    keys = list(map(field_key, sheet.header))
    column = next(k for k, name in enumerate(sheet.header) if _is_smiles_column(name))
    named = next((keys.index(key) for key in NAME_COLUMNS if key in keys), None)
    header = [
        name if name and name not in sheet.header[:k] else f"{name or 'column'}_{k + 1}"
        for k, name in enumerate(sheet.header)
    ]
    records = []
    for line, cells in sheet.rows:
        name, place = "" if named is None else cells[named], f"{path}, line {line}"
        if len(cells) > len(header):
            fault = InputError(f"{place}: The row has more cells than the header. Put text with commas in quotes.")
            records.append(Record(name or place, fault))
            continue
        fields = {
            key: cell for k, (key, cell) in enumerate(zip(header, cells, strict=True)) if k not in (column, named)
        }
        records.append(smiles_record(cells[column], name, fields, place))
    return records


def _smiles_lines(path: Path) -> list[Record]:
    """Each line has a SMILES, and may have a name after it."""
    lines = {k: line.split(None, 1) for k, line in enumerate(read_text(path).split("\n"), 1)}
    lines = {k: words for k, words in lines.items() if words and not words[0].startswith("#")}
    if len(lines) > MOST_MOLECULES:
        raise TooManyError(MOST_MOLECULES)
    records = []
    for line, (text, *rest) in lines.items():
        if rest and rest[0].startswith("|"):  # CXSMILES may add radicals there
            text = f"{text} {rest.pop()}"
        records.append(smiles_record(text, "".join(rest).strip(), {}, f"{path}, line {line}"))
    return records


def _structures(path: Path, stem: str) -> Iterator[Record]:
    records = read_records(path, every_frame=True, limit=MOST_MOLECULES)
    for position, record in enumerate(records, 1):
        name = stem if len(records) == 1 else f"{stem}-{position}"
        if isinstance(record, InputError):
            yield Record(name, record)
            continue
        place = str(path) if len(records) == 1 else f"{path}, structure {position}"
        has_name = ".sd" in path.name.lower() or (len(records) > 1 and ".mol" in path.name.lower())
        yield Record(record.title.strip() if has_name and record.title.strip() else name, record, record.fields, place)


def read_file(path: Path) -> list[Record]:
    name = Path(path.stem) if path.suffix.lower() in COMPRESSED else path
    try:
        table = _table(path) if name.suffix.lower() in (*TABLES, *SMILES_FILES) else None
        if table is None and name.suffix.lower() in SMILES_FILES:
            table = _smiles_lines(path)
        if table == []:
            raise InputError(f"{path} lists no molecule. Add a row for each.")
        return list(_structures(path, name.stem)) if table is None else table
    except TooManyError:
        raise
    except InputError as error:
        return [Record(name.stem, error)]


def read_list(text: str) -> Iterator[Record]:
    """Of one argument: a file, a folder or a SMILES."""
    if not is_path(text):
        yield smiles_record(text)
    elif not Path(text).exists():
        raise InputError(f"There is no file or folder {text}. Check the path.")
    else:
        for path in structure_files(Path(text), TABLES) if Path(text).is_dir() else [Path(text)]:
            yield from read_file(path)
