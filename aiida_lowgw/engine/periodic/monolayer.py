"""The cell of a phosphorene monolayer. Its symmetry, Pmna, leaves four numbers free."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..runtime.arrays import Array

COUNTS = np.array([4, 2, 4, 8])  # of each of the `valence` coordinates in a cell
SAME_PLACE = 1e-4


class Monolayer(NamedTuple):
    """Lengths, in any one unit."""

    a: float
    """Along the zigzag chains."""
    b: float
    """Along the armchair direction."""
    u: float
    """Half of what a bond between the two planes reaches along b."""
    h: float
    """The distance of the two planes."""

    @property
    def vectors(self) -> Array:
        return np.array([[self.a, 0, 0], [0, self.b, 0]])

    @property
    def positions(self) -> Array:
        a, b, u, h = self
        return np.array([[0, b / 2 + u, 0], [0, b / 2 - u, h], [a / 2, u, h], [a / 2, b - u, 0]])

    @classmethod
    def from_atoms(cls, vectors: Array, positions: Array) -> Monolayer:
        if len(positions) == 4:
            found = cls(vectors[0, 0], vectors[1, 1], positions[2, 1], positions[2, 2])
            if np.abs(np.vstack([found.vectors - vectors, found.positions - positions])).max() < SAME_PLACE:
                return found
        raise InputError(
            "The periodic stage takes phosphorene's cell of four atoms only. docs/studies.md gives their order."
        )

    @property
    def valence(self) -> Array:
        """The bond within a plane and that between the planes; the angle within a plane and that out of it."""
        step = self.b / 2 - 2 * self.u
        within, between = np.hypot(self.a / 2, step), np.hypot(2 * self.u, self.h)
        angles = 2 * np.arctan2(self.a / 2, step), np.arccos(-step / within * 2 * self.u / between)
        return np.array([within, between, *angles])

    @classmethod
    def from_valence(cls, valence: Array) -> Monolayer:
        within, between, in_plane, out_of_plane = valence
        step, reach = within * np.cos(in_plane / 2), -between * np.cos(out_of_plane) / np.cos(in_plane / 2)
        return cls(2 * within * np.sin(in_plane / 2), 2 * (step + reach), reach / 2, np.sqrt(between**2 - reach**2))
