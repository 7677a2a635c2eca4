"""Hydrogen-terminated L×L sheets, cut from a two-dimensional cell."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from scipy.spatial import KDTree

from ..engine.errors import InputError
from ..engine.periodic.monolayer import Monolayer
from ..engine.runtime.arrays import Array
from .molecule import BONDED, Molecule, check_atom_count

P_H = 1.42  # Å
MONOLAYER = Monolayer(a=3.2993, b=4.5908, u=0.4052, h=2.119)  # Å
PAPER_GAPS = {4: (1.55, 3.65, 3.95), 15: (0.91, 2.13, 2.36)}
"""PBE, G0W0 and evGW0 gaps in eV, from Wilhelm, Seewald and Golze (2021)."""
PAPER_LIMIT = (0.68, 1.56, 1.76)
CP2K_COST = (3.8, 660.0)
"""L and core-hours of 80 atoms in the paper's own code. The paper has its times in a figure only."""


@dataclass(frozen=True)
class Cell:
    """Two lattice vectors, and the atoms between them, in Å."""

    vectors: Array
    symbols: list[str]
    positions: Array

    @classmethod
    def phosphorene(cls) -> Cell:
        return cls.of(MONOLAYER)

    @classmethod
    def of(cls, layer: Monolayer) -> Cell:
        return cls(layer.vectors, ["P"] * len(layer.positions), layer.positions)


def sheet(size: int, cell: Cell | None = None) -> Molecule:
    """L×L cells, with one H on each cut bond."""
    cell = cell or Cell.phosphorene()
    if size < 1:
        raise InputError(f"A sheet cannot have size {size}. Give sizes from 1 on, as in --sizes 1,2,3.")
    if np.linalg.matrix_rank(cell.vectors) < 2:
        raise InputError(
            "The cell has no two lattice vectors. Give a periodic structure whose first two span the sheet."
        )
    check_atom_count(size**2 * len(cell.symbols))
    cells = np.array(list(product(range(-1, size + 1), repeat=2)))
    positions = ((cells @ cell.vectors)[:, None] + cell.positions).reshape(-1, 3)
    inside = np.repeat(((cells >= 0) & (cells < size)).all(axis=1), len(cell.symbols))
    symbols = np.tile(cell.symbols, len(cells))
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in symbols]]
    tree, hydrogens = KDTree(positions), []
    for atom in np.flatnonzero(inside):
        for other in sorted(tree.query_ball_point(positions[atom], 2 * BONDED * radii.max())):
            bond = positions[other] - positions[atom]
            if not inside[other] and np.linalg.norm(bond) < BONDED * (radii[atom] + radii[other]):
                length = P_H + radii[atom] - covalent_radii[atomic_numbers["P"]]
                hydrogens.append(positions[atom] + length * bond / np.linalg.norm(bond))
    coordinates = np.vstack([positions[inside], np.reshape(hydrogens, (-1, 3))])
    return Molecule([*symbols[inside].tolist(), *["H"] * len(hydrogens)], coordinates, f"{size}x{size}").check()
