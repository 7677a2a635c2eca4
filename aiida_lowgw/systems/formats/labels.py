"""Numbers and atoms' labels, as people and programs write them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from ase.data import atomic_names, atomic_numbers, chemical_symbols

from ...engine.errors import InputError
from ...engine.runtime.arrays import Array
from ..molecule import Molecule, check_atom_count

_NUMBER = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:(?:[eEdD]|\*\^)([+-]?[0-9]+))?")
_LABEL = re.compile(r"[0-9]*([A-Za-z]+)(?:[-_:@#(\[0-9'*+].*)?")
_ALIASES = {"D": "H", "T": "H", "Ow": "O", "Hw": "H"} | dict(zip(atomic_names[1:], chemical_symbols[1:], strict=True))
_GHOST_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(\w+)(?:\(\d+\))?:(?:\(\d+\))?",  # ORCA
        r"@(\w+)",  # Psi4, Q-Chem
        r"(?:gh|ghost|bq)\((\w+)(?:@[\d.]+)?\)",  # Psi4
        r"(?:ghost|bq)[-_:.@]?(\w+)",  # PySCF, NWChem
        r"(?:gh|x)[-_:.](\w+)",  # ADF, PySCF
        r"([a-z0-9]+)[-_:.@(](?:bq|gh|ghost)\d*\)?(?:\(.*\))?",  # Gaussian, CP2K
    )
]


def number(token: str) -> float | None:
    match = _NUMBER.fullmatch(token)
    return float(f"{match[1]}e{match[2] or 0}") if match else None


def signed_number(token: str) -> float | None:
    """The sign may follow, as in the charge 2+."""
    return number(re.sub(r"^(\d+)([-+])$", r"\2\1", token.strip()))


def coordinates(tokens: Sequence[str], line: str) -> list[float]:
    """Exactly three numbers, from a line that an error may quote."""
    values = [value for token in tokens if (value := number(token)) is not None]
    if len(values) != 3 or len(tokens) != 3:
        raise InputError(f"The line {line.strip()[:60]!r} does not have three coordinates. Write them as in -1.25.")
    return values


def _ghost_label(token: str) -> str | None:
    return next((match[1] for pattern in _GHOST_SPELLINGS if (match := pattern.fullmatch(token))), None)


def is_ghost(token: str) -> bool:
    return _ghost_label(token) is not None


def element(token: str) -> str | None:
    """The element of a symbol, a label such as C12 or H_a, an isotope, a name, an atomic number or a ghost."""
    token = token if token in atomic_numbers else _ghost_label(token) or token
    if (value := number(token)) is not None and not re.fullmatch(r"[0-9]+[dD][0-9]+", token):
        return chemical_symbols[int(value)] if value in range(1, len(chemical_symbols)) else None
    match = _LABEL.fullmatch(token)
    letters = match[1].capitalize() if match else ""
    return _ALIASES.get(letters, letters if atomic_numbers.get(letters) else None)


def no_element(label: str) -> str:
    return (
        f"{label[:20]!r} is no element. Use a symbol or an atomic number, remove dummy atoms and point charges, "
        "and write a ghost atom with its element, as in ghost-O."
    )


def labelled_molecule(labels: Sequence[str], positions: Array | Sequence[Sequence[float]], title: str = "") -> Molecule:
    """Unchecked, from positions in Å."""
    check_atom_count(len(labels))
    known = {label: (element(label), is_ghost(label)) for label in set(labels)}
    symbols = []
    for atom, label in enumerate(labels):
        if (symbol := known[label][0]) is None:
            raise InputError(f"Atom {atom + 1}: {no_element(label)}")
        symbols.append(symbol)
    ghosts = [atom for atom, label in enumerate(labels) if known[label][1]]
    return Molecule(symbols, np.array(positions, dtype=float), title.strip(), ghosts=ghosts)
