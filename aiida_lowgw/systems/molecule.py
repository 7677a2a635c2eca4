"""A finite structure, and the checks that every structure passes wherever it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from scipy.spatial import KDTree

from ..engine.errors import InputError
from ..engine.runtime.arrays import Array
from ..engine.settings import Settings
from ..engine.system import GHOST, hill_formula

MAX_ATOMS = 50_000
MAX_COORDINATE = 1e5  # Å
BONDED = 1.3  # times the sum of the covalent radii
TOO_CLOSE = 0.35
MULTIPLETS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet", "nonet")  # by spin
MADE_GEOMETRY_NOTE = "The geometry was made from its bonds:"
# How the notes start that a relaxation removes. Structures that 0.2.0 stored have the second.
FORCE_FIELD_NOTE = (MADE_GEOMETRY_NOTE, "The geometry is a force field's")


def origin_by_notes(notes: Sequence[str]) -> str:
    """Where a geometry came from, as the end of a sentence."""
    for note in notes:
        if note.startswith(MADE_GEOMETRY_NOTE):
            return f"made from the bonds, as{note.removeprefix(MADE_GEOMETRY_NOTE).partition('. --')[0]}"
    return "made by a force field" if any(note.startswith(FORCE_FIELD_NOTE) for note in notes) else "taken as given"


def relaxed_with(settings: Settings) -> str:
    """Likewise, for the settings of a relaxation."""
    moved = ", in the hydrogen atoms only" * (settings.free_atoms == "hydrogens")
    return f"relaxed with {settings.xc.upper()}-D3 in {settings.basis}{moved}" + f", in {settings.solvent}" * bool(
        settings.solvent
    )


@dataclass
class Molecule:
    """Positions in Å. `charge` and `spin` are what the source says, if anything."""

    symbols: list[str]
    positions: Array
    title: str = ""
    charge: int | None = None
    spin: int | None = None
    notes: list[str] = field(default_factory=list)
    ghosts: list[int] = field(default_factory=list)
    """The atoms that only lend their basis functions."""
    fields: dict[str, str] = field(default_factory=dict)
    """The named values of its record."""

    @property
    def formula(self) -> str:
        return hill_formula(self.without_ghosts().symbols)

    @property
    def kinds(self) -> list[str]:
        """The engine's name for each atom."""
        ghosts = set(self.ghosts)
        return [GHOST * (atom in ghosts) + symbol for atom, symbol in enumerate(self.symbols)]

    def without_ghosts(self) -> Molecule:
        real = np.delete(np.arange(len(self.symbols)), self.ghosts)
        return replace(self, symbols=[self.symbols[atom] for atom in real], positions=self.positions[real], ghosts=[])

    @property
    def radii(self) -> Array:
        return covalent_radii[[atomic_numbers[symbol] for symbol in self.symbols]]

    def nearest(self) -> tuple[Array, Array]:
        """Each atom's nearest neighbour, and their distance over the sum of their covalent radii."""
        distances, neighbours = KDTree(self.positions).query(self.positions, k=[2])
        return neighbours[:, 0], distances[:, 0] / (self.radii + self.radii[neighbours[:, 0]])

    def name(self, atom: int) -> str:
        return f"{atom + 1} ({self.symbols[atom]})"

    def check(self, cell: Array | None = None, periodic: Sequence[bool] = (False, False, False)) -> Molecule:
        """Refuse what cannot be a molecule, and note what is suspicious."""
        check_atom_count(len(self.symbols))
        for atom, symbol in enumerate(self.symbols):
            if not atomic_numbers.get(symbol):
                raise InputError(f"Atom {atom + 1} is {symbol!r}, which is no element. Remove dummy atoms.")
        for atom in np.flatnonzero(~(np.abs(self.positions) < MAX_COORDINATE).all(axis=1))[:1]:
            raise InputError(
                f"Atom {self.name(atom)} is at {self.positions[atom]}. "
                f"Coordinates must be numbers below {MAX_COORDINATE:g} Å."
            )
        if len(self.ghosts) == len(self.symbols):
            raise InputError("The structure has only ghost atoms. Make at least one a real atom.")
        if self.ghosts:
            self.notes.append(f"{len(self.ghosts)} ghost atom(s) add their basis functions to {self.formula}.")
        if len(self.symbols) > 1:
            self._check_distances()
        if cell is not None and any(periodic):
            self._check_cell(np.asarray(cell, dtype=float), np.asarray(periodic, dtype=bool))
        self.notes = list(dict.fromkeys(self.notes))
        return self

    def _check_distances(self) -> None:
        _, first, same = np.unique(self.positions.round(4) + 0.0, axis=0, return_index=True, return_inverse=True)
        for atom in np.flatnonzero(first[same] != np.arange(len(same)))[:1]:
            raise InputError(
                f"Atoms {self.name(first[same[atom]])} and {self.name(atom)} are at the same place. Remove one."
            )
        if len(self.symbols) - len(self.ghosts) > 1:  # a ghost may sit in the middle of a bond
            self.without_ghosts()._check_neighbours()

    def _check_neighbours(self) -> None:
        neighbours, ratios = self.nearest()
        if ratios.min() < TOO_CLOSE:
            i, j = sorted((int(ratios.argmin()), int(neighbours[ratios.argmin()])))
            raise InputError(
                f"Atoms {self.name(i)} and {self.name(j)} are only "
                f"{np.linalg.norm(self.positions[i] - self.positions[j]):.3f} Å "
                "apart. Remove a duplicate, or convert the coordinates to Å."
            )
        if ratios.min() > BONDED:
            self.notes.append(
                "No atom has a neighbour at bonding distance. Coordinates are read as Å; the unit may be bohr."
            )

    def _check_cell(self, cell: Array, periodic: Array) -> None:
        lengths = np.linalg.norm(cell, axis=1)
        if not np.isfinite(cell).all():
            raise InputError("The cell is not made of numbers. Correct it, or remove it.")
        vectors = cell[periodic & (lengths > 0)]
        if not len(vectors) or np.allclose(cell, np.eye(3)):  # the unit cube is what programs write for no cell
            return
        wraps = np.floor(self.positions @ np.linalg.pinv(vectors))
        inside, radii = self.positions - wraps @ vectors, self.radii
        tree, reach = KDTree(inside), 2 * BONDED * radii.max()
        for shift in product((-1, 0, 1), repeat=len(vectors)):
            distances, others = tree.query(inside + shift @ vectors, k=8, distance_upper_bound=reach)
            i, j = np.nonzero(np.isfinite(distances))[0], others[np.isfinite(distances)]
            crossing = (distances[np.isfinite(distances)] < BONDED * (radii[i] + radii[j])) & (
                wraps[j] - wraps[i] + shift
            ).any(axis=1)
            if crossing.any():
                raise InputError(
                    f"Bonds cross the periodic cell (atoms {self.name(i[crossing][0])} and "
                    f"{self.name(j[crossing][0])}), and only "
                    "finite systems are supported. Cut out a cluster; "
                    "or, for a molecule, unwrap it and remove the cell."
                )
        self.notes.append("The cell was ignored: the structure is treated as an isolated molecule.")


def check_atom_count(count: int) -> None:
    if count < 1:
        raise InputError("The structure has no atoms. Give lines such as 'O 0.0 0.0 0.0'.")
    if count > MAX_ATOMS:
        raise InputError(f"The structure has more atoms than the limit of {MAX_ATOMS:,}. Choose a smaller one.")
