"""xyz as people save and type it. What is ambiguous is refused, never guessed."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
from ase.data import atomic_numbers

from ...engine.errors import InputError
from ...engine.runtime.arrays import Array
from ...engine.system import BOHR
from ..molecule import MAX_ATOMS, Molecule, check_atom_count
from .labels import element, labelled_molecule, no_element, number
from .source import Contents, Source
from .statements import key_values, read_atomic_values, read_title

MAX_LINES = 2_000_000
MAX_LINE = 10_000
_COUNT = re.compile(r"[\s\"]*\+?([0-9]{1,12})(?:\.0*)?(?:\s+atoms?)?[\s,;\"]*(?:[#!].*)?", re.IGNORECASE)
_COLUMN_NAMES = re.compile(r"\W*[a-z]*\W+x\b.*\by\b.*\bz\b.*", re.IGNORECASE)
_QM9_TRAILER = re.compile(r"(?m)^.*\n.*\nInChI=.*$")  # frequencies, SMILES and InChI
_UNITS = {"bohr": BOHR, "bohrs": BOHR, "au": BOHR, "a.u.": BOHR, "nm": 10.0, "pm": 0.01}  # in Å


def _tokens(line: str) -> list[str]:
    line = re.split(r"(?:^|\s)[#!]", line[:MAX_LINE])[0].replace('"', " ").replace("|", " ").strip(" \t,;")
    line = re.sub(r"^(\w+)\s+:", r"\1:", line)  # ORCA's ghost atom
    tokens = line.replace(";", " ").split()
    if len(tokens) >= 4 and not any(re.search(r"^,|,$|,.*[,.]|\..*,", token) for token in tokens):
        return [token.replace(",", ".") for token in tokens]  # a comma here is a decimal comma
    if re.search(r"[,;]\s*[,;]", line):
        return [field.strip() for field in re.split(r"[,;]", line)]  # an empty field must not vanish
    return line.replace(";", " ").replace(",", " ").split()


def _is_atom(line: str) -> bool:
    tokens = _tokens(line)
    skip = len(tokens) > 4 and tokens[0].isdigit() and number(tokens[1]) is None
    return (
        len(tokens) >= 4
        and element(tokens[skip]) is not None
        and all(number(t) is not None for t in tokens[1 + skip : 4 + skip])
    )


@dataclass
class _Frame:
    comment: str
    rows: list[int]
    """Indices of the atoms' lines."""


def _is_heading(line: str) -> bool:
    """A title or the names of the columns, as opposed to an atom's line with a fault in it."""
    tokens = _tokens(line)
    return bool(_COLUMN_NAMES.fullmatch(line[:200])) or (len(tokens) < 3 and not (tokens and element(tokens[0])))


def _counted_frame(lines: list[str], header: int, count: int, rows: list[int]) -> _Frame:
    """`rows` are the filled lines up to the next count. The title may be blank, late or missing."""
    check_atom_count(count)
    rows = [k for k in rows if lines[k].strip().lower() not in ("end", "*", "$end")]
    comment = "" if rows and rows[0] == header + 1 else "".join(lines[header + 1 : header + 2])
    if rows and rows[0] <= header + 2:
        in_place, surplus, atom = rows[0] == header + 1, len(rows) > count, _is_atom(lines[rows[0]])
        if (in_place and surplus) or (not atom and (in_place or surplus)):
            comment = lines[rows.pop(0)]
    if len(rows) > count and _COLUMN_NAMES.fullmatch(lines[rows[0]][:200]):
        del rows[0]
    if len(rows) != count:
        where = f" (lines {rows[0] + 1} to {rows[-1] + 1})" if rows else ""
        if odd := [k for k in rows[: count + 1] if not _is_atom(lines[k])]:
            where += f", of which line {odd[0] + 1} ({lines[odd[0]].strip()[:40]!r}) is no atom"
        raise InputError(
            f"Line {header + 1} announces {count} atoms, but {len(rows)} lines follow{where}. "
            "Correct the count, or the atoms."
        )
    return _Frame(comment, rows)


def _frames(lines: list[str]) -> list[_Frame]:
    filled = [k for k, line in enumerate(lines) if line.strip(' \t\f,;"') and not line.lstrip().startswith(("#", "!"))]
    if not filled:
        raise InputError("The file is empty. Give the number of atoms, a title, and lines such as 'O 0.0 0.0 0.0'.")
    headers: list[tuple[int, int]] = []
    for at, k in enumerate(filled):
        is_title = bool(headers) and filled[headers[-1][0]] == k - 1
        if not is_title and len(lines[k]) < 200 and (match := _COUNT.fullmatch(lines[k])):
            headers.append((at, int(match[1])))
    if not headers or any(_is_atom(lines[k]) for k in filled[: min(headers[0][0], 50)]):
        start = int(len(filled) > 1 and _is_heading(lines[filled[0]]))
        return [_Frame(lines[filled[0]] if start else "", filled[start:])]
    ends = [at for at, _ in headers[1:]] + [len(filled)]
    return [
        _counted_frame(lines, filled[at], count, filled[at + 1 : end])
        for (at, count), end in zip(headers, ends, strict=True)
    ]


def _properties(comment: str) -> dict[str, slice]:
    """The columns that extended xyz names."""
    parts, columns, start = key_values(comment).get("properties", "").lower().split(":"), {}, 0
    for name, width in zip(parts[::3], parts[2::3], strict=False):
        columns[name] = slice(start, start := start + (int(width) if re.fullmatch(r"[0-9]{1,4}", width) else 1))
    return columns


def _atomic_values(comment: str, rows: list[list[str]], names: tuple[str, ...]) -> Array | None:
    """Of the first of these columns that is there and not all zero."""
    columns = _properties(comment)
    for name in (name for name in names if name in columns):
        width = columns[name].stop - columns[name].start
        values = [[number(token) for token in row[columns[name]]] for row in rows]
        if any(len(row) != width or None in row for row in values):
            raise InputError(f"The column {name} does not have a number for every atom. Correct or remove it.")
        if np.any(array := np.array(values, dtype=float)):
            return array[:, 0] if width == 1 else array
    return None


def _columns(comment: str, rows: list[list[str]]) -> tuple[int, int]:
    """The columns of the element and of x."""
    if "pos" in (named := _properties(comment)) and named.keys() & {"species", "z"}:
        return (named.get("species") or named["z"]).start, named["pos"].start
    if min(map(len, rows)) < 5:
        return 0, 1
    indices = [row[0].rstrip(".:)") for row in rows]
    numbered = all(number(row[1]) is None for row in rows) and all(index.isdigit() for index in indices)
    numbered |= any(indices == [str(k + first) for k in range(len(rows))] for first in (0, 1)) and all(
        row[1].isdigit() and element(row[1]) for row in rows
    )
    label = int(numbered)
    if min(map(len, rows)) < label + 5:
        return label, label + 1
    following = [row[label + 1] for row in rows]
    nuclear_charge = all(
        number(token) == atomic_numbers.get(element(row[label]) or "")
        for token, row in zip(following, rows, strict=True)
    )
    flag = all(token in ("0", "-1") for token in following) and all(
        "." in token for row in rows for token in row[label + 2 : label + 5]
    )
    if flag and not nuclear_charge and not numbered:
        raise InputError(
            "It is unclear whether the second column is x or a flag. "
            "Remove the flag or the last column, or write x as 0.0."
        )
    return label, label + 1 + (nuclear_charge or flag)


def read(source: Source) -> Contents:
    text = source.text
    if text.count("\n") > MAX_LINES:
        raise InputError(
            f"The file has more lines than the limit of {MAX_LINES:,}. "
            f"Save one structure of at most {MAX_ATOMS:,} atoms."
        )
    lines = (_QM9_TRAILER.sub("\n\n", text) if re.search(r"(?m)^gdb\b", text[:200]) else text).split("\n")
    frames = _frames(lines)
    return Contents(
        [partial(_molecule, lines, frame) for frame in frames], lines=[f.rows[0] + 1 for f in frames if f.rows]
    )


def _molecule(lines: list[str], frame: _Frame) -> Molecule:
    comment, numbers = frame.comment[:MAX_LINE], frame.rows
    check_atom_count(len(numbers))
    rows = [_tokens(lines[k]) for k in numbers]
    label, x = _columns(comment, rows)
    positions = []
    for k, row in zip(numbers, rows, strict=True):
        where = f"Line {k + 1} ({lines[k].strip()[:60]!r})"
        if len(row) < max(x + 3, label + 1):
            raise InputError(f"{where} is not an element and three coordinates. Write it as 'O 0.0 0.0 0.0'.")
        if element(row[label]) is None:
            raise InputError(f"{where}: {no_element(row[label])}")
        for token in row[x : x + 3]:
            if number(token) is None:
                raise InputError(
                    f"{where}: the coordinate {token[:20]!r} is not a number. Write it as in -1.25 or 1.0e-3."
                )
        if (
            len(row) != len(rows[0])
            and number(row[x + 3] if len(row) > len(rows[0]) and len(row) > x + 3 else "") is not None
        ):
            raise InputError(
                f"{where} has more numbers than line {numbers[0] + 1}. Remove the extra separator or column."
            )
        positions.append([number(token) for token in row[x : x + 3]])
    if (
        max(map(len, rows)) > 4
        and any("," in lines[k] for k in numbers)
        and not any("." in lines[k] for k in numbers)
        and not any("." in t for row in rows for t in row)
    ):
        raise InputError(
            f"From line {numbers[0] + 1} on, commas may be separators or decimal marks. Use decimal points."
        )
    molecule = labelled_molecule([row[label] for row in rows], np.array(positions), comment)
    fields = key_values(comment)
    if (unit := fields.get("units", fields.get("unit", "")).lower()) in _UNITS:
        molecule.positions *= _UNITS[unit]
        molecule.notes.append(f"The coordinates were read in {unit}, as the title says.")
    read_title(molecule)
    read_atomic_values(
        molecule,
        _atomic_values(comment, rows, ("initial_charges", "charges", "charge")),
        _atomic_values(comment, rows, ("initial_magmoms", "magmoms", "magmom")),
    )
    if _is_atom(comment):
        molecule.notes.append(
            "The title line looks like an atom, and was not read as one. If it is, correct the count."
        )
    molecule.check(*_cell(comment))
    _refuse_doubtful_labels(molecule, [row[label] for row in rows], numbers)
    return molecule


def _cell(comment: str) -> tuple[np.ndarray | None, list[bool]]:
    if (lattice := key_values(comment).get("lattice")) is None:
        return None, []
    values = [number(token) for token in lattice.replace(",", " ").split()]
    if len(values) != 9 or None in values:
        raise InputError("The Lattice in the title line is not nine numbers. Correct it, or remove it.")
    flags = [token.lower().startswith(("t", "1")) for token in re.findall(r"\w+", key_values(comment).get("pbc", "T"))]
    return np.reshape(np.array(values, dtype=float), (3, 3)), (flags * 3)[:3] or [True] * 3


def _refuse_doubtful_labels(molecule: Molecule, labels: list[str], lines: list[int]) -> None:
    """CA, HG or Ho may be elements, or labels of C and H. As elements they would sit far too close."""
    if len(labels) < 2:
        return
    for atom in np.flatnonzero(molecule.nearest()[1] < 0.68):
        symbol = molecule.symbols[atom]
        if len(symbol) == 2 and symbol[0] in "HCNOSP" and labels[atom][:2].isalpha() and labels[atom] != symbol:
            raise InputError(
                f"Line {lines[atom] + 1}: {labels[atom]!r} reads as {symbol}, but its neighbour is too close for that. "
                f"Write {symbol[0]} or {symbol}."
            )
