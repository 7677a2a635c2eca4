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
from .formats.statements import CHARGE_KEYS, MULTIPLICITY_KEYS, UNPAIRED_KEYS, column_key, field_key, read_columns
from .molecule import MULTIPLETS, Molecule
from .reading import TooManyError, read_record, read_records
from .smiles import Drawing, Smiles, skeleton
from .spreadsheets import HEADER_WITHIN, Sheet, read_sheet

MOST_MOLECULES = 100_000
GROUP = "group:"  # starts an argument that names an AiiDA group, where its label alone would be a file or a SMILES
NOT_STRUCTURES = (".md", ".rst", ".png", ".html", ".pdf", ".py", ".sh", ".yaml", ".csv", ".tsv", ".xlsx")
SMILES_FILES, TABLES = (".smi", ".smiles", ".ism", ".cxsmi", ".cxsmiles"), (".csv", ".tsv", ".txt")
NAME_COLUMNS = ("name", "molecule_name", "compound_name", "title", "label", "compound", "molecule", "id", "compound_id")
STATE_COLUMNS = (*CHARGE_KEYS, *MULTIPLICITY_KEYS, *UNPAIRED_KEYS, "spin")
OPTIONS = "an option"  # as the source of a charge or a spin
_SMILES_COLUMN = re.compile(
    r"(?:(?:canonical|can|isomeric|iso|connectivity|absolute|standard|cx|rdkit|pubchem|openeye)_?)*"
    r"smiles(?:_?(?:string|code|canonical|isomeric|iso))*|smi"
)
_SMILES_LINE = re.compile(r"([^\s#]\S*)(?:\s+(\|[^|]*\|?))?\s*(.*)")
_RUN_ID = re.compile(r"[0-9]{1,15}|[0-9a-f]{8}(?:-[0-9a-f-]{0,27})?")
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


def is_run_id(text: str) -> bool:
    """Whether an argument is the id or the UUID of a run, or the start of that, and neither a file nor a SMILES."""
    if not _RUN_ID.fullmatch(text) or Path(text).exists():
        return False
    try:
        Smiles.parse(text)
    except InputError:
        return True
    return False


def name_of(text: str) -> str:
    """Of the molecule that a file or a SMILES gives."""
    return Path(text).stem if is_path(text) else text


def structure_files(folder: Path, also: tuple[str, ...] = ()) -> list[Path]:
    """Without documents and pictures, but for the suffixes that are `also` wanted."""
    files = (p for p in sorted(folder.iterdir()) if p.is_file() and not re.match(r"\.|README|LICEN[CS]E", p.name))
    return [path for path in files if path.suffix.lower() in also or path.suffix.lower() not in NOT_STRUCTURES]


def read_one(text: str, charge: int | None = None, spin: int | None = None) -> Molecule | Smiles:
    """Of a file or a SMILES. The `charge` and `spin` of the options decide which state gets a geometry."""
    if not is_path(text):
        return Smiles.parse(text).with_state(charge, spin, OPTIONS)
    return one.smiles.with_state(charge, spin, OPTIONS) if isinstance(one := read_record(text), Drawing) else one


def _with_columns(smiles: Smiles, columns: Mapping[str, str]) -> Smiles:
    """With the charge and the spin of a row. Its `spin` counts unpaired electrons, as --spin does."""
    for key, text in ((column_key(name), text) for name, text in columns.items()):
        if key in STATE_COLUMNS and text and signed_number(text) is None and text.lower() not in MULTIPLETS:
            raise InputError(f"Its {key} is {text[:20]!r}, which is no number. Write it as in -1, 0 or 2.")
    stated = Molecule([], np.zeros((0, 3)))
    for name, text in columns.items():
        is_count = field_key(name) == "spin" and signed_number(text) is not None
        read_columns(stated, {"unpaired" if is_count else name: text})
    return smiles.with_state(stated.charge, stated.spin).noting(*stated.notes)


def smiles_record(text: str, name: str = "", fields: Mapping[str, str] | None = None, place: str = "") -> Record:
    try:
        content: Smiles | InputError = _with_columns(Smiles.parse(text), fields or {})
    except InputError as error:
        content = InputError(f"{place}: {error}" if place else str(error))
    return Record(name or text or place, content, {"smiles": text, **(fields or {})}, place)


def _failure(place: str, cause: str, name: str = "") -> Record:
    return Record(name or place, InputError(f"{place}: {cause}"))


def _smiles_columns(header: list[str]) -> list[int]:
    return [k for k, name in enumerate(header) if _SMILES_COLUMN.fullmatch(field_key(name).strip("_"))]


def _known_columns(cells: list[str]) -> int:
    """How many a row would name as a header; none without a column of SMILES."""
    others = sum(field_key(cell) in (*NAME_COLUMNS, *STATE_COLUMNS) for cell in cells)
    return len(_smiles_columns(cells)) and len(_smiles_columns(cells)) + others


def _refuse_hidden_rows(path: Path, sheet: Sheet, column: int) -> None:
    """Those that a stray quote has made part of a cell, and those that belong to a second header."""
    for line, cells in sheet.rows:
        inner = [row.split(sheet.separator) for cell in cells for row in cell.split("\n")[1:]]
        if any(skeleton(row[column].strip('" ')) for row in inner if len(row) > column):
            raise InputError(f"{path}, line {line}: a quote takes in the rows below it. Close or remove it.")
        if _known_columns(cells) > 1 and not skeleton(cells[column]) and _smiles_columns(cells)[0] != column:
            raise InputError(f"{path}, line {line}: a second header has other columns. Save each table on its own.")


def _row(header: list[str], cells: list[str], columns: list[int], named: int | None, place: str) -> Record:
    """Of several `columns` of SMILES, the one with the most stereochemistry counts."""
    name = "" if named is None else cells[named]
    if len(cells) > len(header):
        return _failure(place, "The row has more cells than the header. Put text with separators in quotes.", name)
    if not any(cells[k] for k in columns):
        return _failure(place, "The row has no SMILES. Add one, or remove the row.", name)
    if len(columns) > 1 and len({skeleton(cells[k]) for k in columns} - {""}) > 1:
        return _failure(place, "Its columns of SMILES hold different molecules. Rename all but one.", name)
    column = max(columns, key=lambda k: (len(re.findall(r"[@/\\]", cells[k])), bool(cells[k])))
    kept = [k for k, key in enumerate(header) if k not in (column, named) and key != "smiles"]
    return smiles_record(cells[column], name, {header[k]: cells[k] for k in kept}, place)


def _table(path: Path, text: str | None = None) -> list[Record] | None:
    """None if no column is called SMILES."""
    if (sheet := read_sheet(path, _known_columns, strict=False, text=text)) is None:
        return None
    if len(sheet.rows) > MOST_MOLECULES:
        raise TooManyError(MOST_MOLECULES)
    keys, columns = list(map(field_key, sheet.header)), _smiles_columns(sheet.header)
    named = next((keys.index(key) for key in NAME_COLUMNS if key in keys), None)
    header = [
        name if name and name not in sheet.header[:k] else f"{name or 'column'}_{k + 1}"
        for k, name in enumerate(sheet.header)
    ]
    _refuse_hidden_rows(path, sheet, columns[0])
    records = [
        _failure(f"{path}, line {line}", "It stands above the header. Move it below, or start it with #.")
        for line, cells in sheet.titles
        if any(map(skeleton, cells))
    ]
    for line, cells in sheet.rows:
        if sheet.separator == " " and named == len(header) - 1:  # a name may hold spaces
            cells = [*cells[:named], " ".join(cells[named:]).strip()]
        records.append(_row(header, cells, columns, named, f"{path}, line {line}"))
    return records


def _header_line(lines: list[str]) -> int | None:
    """Of a .smi file. The word SMILES in a molecule's name makes no header, nor does it in a comment of other words."""
    for k, line in enumerate(lines[:HEADER_WITHIN]):
        words = _words(line)
        if line.lstrip().startswith("#"):
            if _smiles_columns(words) == [0] and _known_columns(words) == len(words) > 2:
                return k
        elif line.strip() and skeleton(line.split()[0]):
            break
        elif _smiles_columns(words[:1]) or (_smiles_columns(words) and field_key(words[0]) in NAME_COLUMNS):
            return k
    return None


def _words(line: str) -> list[str]:
    return re.split(r'[\s,;"]+', line.strip('# \t"'))


def _smiles_file(path: Path) -> list[Record]:
    """Each line has a SMILES, and may have an extension |...| and a name after it. A header may name other columns."""
    lines = read_text(path).split("\n")
    if (header := _header_line(lines)) is not None:
        lines[:header] = ["" if line.lstrip().startswith("#") else line for line in lines[:header]]
        first, *others = _words(lines[header])
        is_plain = _smiles_columns([first]) and not re.search('[,;"]', lines[header])
        if not is_plain or (others and field_key(" ".join(others)) not in NAME_COLUMNS):
            return _table(path, "\n".join(lines)) or []
        lines[header] = ""
    found = {k: _SMILES_LINE.fullmatch(line.strip()) for k, line in enumerate(lines, 1)}
    rows = {k: match.groups("") for k, match in found.items() if match}
    if len(rows) > MOST_MOLECULES:
        raise TooManyError(MOST_MOLECULES)
    return [
        smiles_record(f"{text} {extension}".strip(), name, {}, f"{path}, line {line}")
        for line, (text, extension, name) in rows.items()
    ]


def _structures(path: Path, stem: str) -> Iterator[Record]:
    records = read_records(path, every_frame=True, limit=MOST_MOLECULES)
    for position, record in enumerate(records, 1):
        name = stem if len(records) == 1 else f"{stem}-{position}"
        if isinstance(record, InputError):
            yield Record(name, record)
            continue
        place = str(path) if len(records) == 1 else f"{path}, structure {position}"
        has_name = ".sd" in path.name.lower() or (len(records) > 1 and ".mol" in path.name.lower())
        content = record.smiles if isinstance(record, Drawing) else record
        yield Record(record.title.strip() if has_name and record.title.strip() else name, content, record.fields, place)


def read_file(path: Path) -> list[Record]:
    name = Path(path.stem) if path.suffix.lower() in COMPRESSED else path
    try:
        suffix = name.suffix.lower()
        table = _smiles_file(path) if suffix in SMILES_FILES else _table(path) if suffix in TABLES else None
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
