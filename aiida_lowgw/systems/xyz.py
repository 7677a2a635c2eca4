"""xyz as people save and type it. What is ambiguous is refused, never guessed."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_names, atomic_numbers, chemical_symbols

from ..engine.errors import InputError
from .molecule import MAX_ATOMS, Molecule, check_atom_count

MAX_LINES = 2_000_000
MAX_LINE = 10_000
_NUMBER = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:(?:[eEdD]|\*\^)([+-]?[0-9]+))?")
_LABEL = re.compile(r"[0-9]*([A-Za-z]+)(?:[-_:@#(\[0-9'*+].*)?")
_COUNT = re.compile(r"[\s\"]*\+?([0-9]{1,12})(?:\.0*)?(?:\s+atoms?)?[\s,;\"]*(?:[#!].*)?", re.IGNORECASE)
_ALIASES = {"D": "H", "T": "H", "Ow": "O", "Hw": "H"} | dict(zip(atomic_names[1:], chemical_symbols[1:], strict=True))
_COLUMN_NAMES = re.compile(r"\W*[a-z]*\W+x\b.*\by\b.*\bz\b.*", re.IGNORECASE)


def _number(token: str) -> float | None:
    match = _NUMBER.fullmatch(token)
    return float(f"{match[1]}e{match[2] or 0}") if match else None


def _element(token: str) -> str | None:
    """The element of a symbol, a label such as C12 or H_a, an isotope, a name or an atomic number."""
    if (number := _number(token)) is not None and not re.fullmatch(r"[0-9]+[dD][0-9]+", token):
        return chemical_symbols[int(number)] if number in range(1, len(chemical_symbols)) else None
    match = _LABEL.fullmatch(token)
    letters = match[1].capitalize() if match else ""
    return _ALIASES.get(letters, letters if atomic_numbers.get(letters) else None)


def _tokens(line: str) -> list[str]:
    line = re.split(r"(?:^|\s)[#!]", line[:MAX_LINE])[0].replace('"', " ").replace("|", " ").strip(" \t,;")
    tokens = line.replace(";", " ").split()
    if len(tokens) >= 4 and not any(re.search(r"^,|,$|,.*[,.]|\..*,", token) for token in tokens):
        return [token.replace(",", ".") for token in tokens]  # a comma here is a decimal comma
    if re.search(r"[,;]\s*[,;]", line):
        return [field.strip() for field in re.split(r"[,;]", line)]  # an empty field must not vanish
    return line.replace(";", " ").replace(",", " ").split()


def _is_atom(line: str) -> bool:
    tokens = _tokens(line)
    skip = len(tokens) > 4 and tokens[0].isdigit() and _number(tokens[1]) is None
    return (
        len(tokens) >= 4
        and _element(tokens[skip]) is not None
        and all(_number(t) is not None for t in tokens[1 + skip : 4 + skip])
    )


@dataclass
class _Frame:
    comment: str
    rows: list[int]
    """Indices of the atoms' lines."""


def _is_heading(line: str) -> bool:
    """A title or the names of the columns, as opposed to an atom's line with a fault in it."""
    tokens = _tokens(line)
    return bool(_COLUMN_NAMES.fullmatch(line[:200])) or (len(tokens) < 3 and not (tokens and _element(tokens[0])))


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


def _key(comment: str, name: str) -> str | None:
    match = re.search(rf'(?<![\w-])(?:{name})\s*[=:]\s*(?:"([^"]*)"|([^\s,;]+))', comment, re.IGNORECASE)
    return match and (match[1] or match[2] or "")


def _integer(comment: str, name: str) -> int | None:
    text = _key(comment, name)
    value = None if text is None else _number(text)
    if value is not None and not (abs(value) < 1e6 and value == int(value)):
        raise InputError(
            f"The title line gives {name.split('|')[0]} = {text}, which is no whole number. Correct or remove it."
        )
    return None if value is None else int(value)


def _columns(comment: str, rows: list[list[str]]) -> tuple[int, int]:
    """The columns of the element and of x."""
    if properties := _key(comment, "Properties"):
        parts, starts, column = properties.lower().split(":"), {}, 0
        for name, width in zip(parts[::3], parts[2::3], strict=False):
            starts[name], column = column, column + (int(width) if re.fullmatch(r"[0-9]{1,4}", width) else 1)
        if "pos" in starts and starts.keys() & {"species", "z"}:
            return starts.get("species", starts.get("z", 0)), starts["pos"]
    if min(map(len, rows)) < 5:
        return 0, 1
    indices = [row[0].rstrip(".:)") for row in rows]
    numbered = all(_number(row[1]) is None for row in rows) and all(index.isdigit() for index in indices)
    numbered |= any(indices == [str(k + first) for k in range(len(rows))] for first in (0, 1)) and all(
        row[1].isdigit() and _element(row[1]) for row in rows
    )
    element = int(numbered)
    if min(map(len, rows)) < element + 5:
        return element, element + 1
    following = [row[element + 1] for row in rows]
    nuclear_charge = all(
        _number(token) == atomic_numbers.get(_element(row[element]) or "")
        for token, row in zip(following, rows, strict=True)
    )
    flag = all(token in ("0", "-1") for token in following) and all(
        "." in token for row in rows for token in row[element + 2 : element + 5]
    )
    if flag and not nuclear_charge and not numbered:
        raise InputError(
            "It is unclear whether the second column is x or a flag. "
            "Remove the flag or the last column, or write x as 0.0."
        )
    return element, element + 1 + (nuclear_charge or flag)


def parse_xyz(text: str) -> Molecule:
    """The last frame of an xyz or extended xyz text."""
    if text.count("\n") > MAX_LINES:
        raise InputError(
            f"The file has more lines than the limit of {MAX_LINES:,}. "
            f"Save one structure of at most {MAX_ATOMS:,} atoms."
        )
    lines = text.split("\n")
    frames = _frames(lines)
    comment, numbers = frames[-1].comment[:MAX_LINE], frames[-1].rows
    check_atom_count(len(numbers))
    rows = [_tokens(lines[k]) for k in numbers]
    element, x = _columns(comment, rows)
    symbols, positions = [], []
    for k, row in zip(numbers, rows, strict=True):
        where = f"Line {k + 1} ({lines[k].strip()[:60]!r})"
        if len(row) < max(x + 3, element + 1):
            raise InputError(f"{where} is not an element and three coordinates. Write it as 'O 0.0 0.0 0.0'.")
        if (symbol := _element(row[element])) is None:
            raise InputError(
                f"{where}: {row[element][:20]!r} is no element. Use a symbol or an atomic number; remove dummy atoms."
            )
        for token in row[x : x + 3]:
            if _number(token) is None:
                raise InputError(
                    f"{where}: the coordinate {token[:20]!r} is not a number. Write it as in -1.25 or 1.0e-3."
                )
        if (
            len(row) != len(rows[0])
            and _number(row[x + 3] if len(row) > len(rows[0]) and len(row) > x + 3 else "") is not None
        ):
            raise InputError(
                f"{where} has more numbers than line {numbers[0] + 1}. Remove the extra separator or column."
            )
        symbols.append(symbol)
        positions.append([_number(token) for token in row[x : x + 3]])
    if (
        max(map(len, rows)) > 4
        and any("," in lines[k] for k in numbers)
        and not any("." in lines[k] for k in numbers)
        and not any("." in t for row in rows for t in row)
    ):
        raise InputError(
            f"From line {numbers[0] + 1} on, commas may be separators or decimal marks. Use decimal points."
        )
    multiplicity = _integer(comment, "multiplicity|mult|spin_multiplicity")
    molecule = Molecule(symbols, np.array(positions), comment.strip(), _integer(comment, "charge|chrg|total_charge"))
    molecule.spin = _integer(comment, "unpaired|uhf") if multiplicity is None else multiplicity - 1
    if _is_atom(comment):
        molecule.notes.append(
            "The title line looks like an atom, and was not read as one. If it is, correct the count."
        )
    if len(frames) > 1:
        molecule.notes.append(f"The file has {len(frames)} frames; the last one (frame {len(frames)}) was taken.")
    if molecule.spin is None and (
        _integer(comment, "spin") or re.fullmatch(r"\s*(?!0\s+1\s*$)[+-]?\d\s+[1-9]\s*", comment)
    ):
        molecule.notes.append(
            "The title may state a charge or spin, and was not used. "
            "Write charge=Q multiplicity=M, or give --charge and --spin."
        )
    molecule.check(*_cell(comment))
    _refuse_doubtful_labels(molecule, [row[element] for row in rows], numbers)
    return molecule


def _cell(comment: str) -> tuple[np.ndarray | None, list[bool]]:
    if (lattice := _key(comment, "Lattice")) is None:
        return None, []
    values = [_number(token) for token in lattice.replace(",", " ").split()]
    if len(values) != 9 or None in values:
        raise InputError("The Lattice in the title line is not nine numbers. Correct it, or remove it.")
    flags = [token.lower().startswith(("t", "1")) for token in (_key(comment, "pbc") or "T").replace(",", " ").split()]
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
