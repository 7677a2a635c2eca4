"""The separable form of the three-centre tensor: U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np

from ..integrals.stage import Integrals
from ..integrals.tiling import Tiling
from ..runtime.arrays import Array
from ..runtime.storage import StageFile

BLOCK = 640  # points per matrix product
SMALL = 500  # RI functions


def point_count(ri_functions: float, ratio: float) -> int:
    """A small molecule gets up to twice its share: its atoms have few neighbours whose points help them."""
    return 2 * max(1, round(ratio * max(ri_functions, min(2 * ri_functions, SMALL)) / 2))


class Factorised:
    """Z and its points, in a stage file. Points are grouped into compact blocks."""

    def __init__(self, file: StageFile, integrals: Integrals) -> None:
        self.integrals, self.stored_points, self.stored_z = integrals, file.units("points"), file.units("z")
        self.edges = np.concatenate([[0], np.cumsum(self.stored_z.sizes // integrals.size)])

    @staticmethod
    def layout(aux: Tiling, ratio: float) -> dict[str, Array]:
        count = point_count(aux.shells.size, ratio)
        edges = np.linspace(0, count, -(-count // BLOCK) + 1).round().astype(int)
        return {"points": np.array([3 * count]), "z": np.diff(edges) * aux.shells.size}

    @cached_property
    def points(self) -> Array:
        """There may be fewer than there is room for: a small system has only so many products."""
        points = self.stored_points.read(0, np.empty((self.edges[-1], 3)))
        return points[np.isfinite(points[:, 0])]

    @cached_property
    def blocks(self) -> list[slice]:
        count = len(self.points)
        return [slice(start, min(stop, count)) for start, stop in pairwise(self.edges) if start < count]

    def z(self, block: int) -> Array:
        """With rows of unit length; `orbitals` carry the rest. So one threshold serves every point."""
        return self._stored(block) / self.lengths[self.blocks[block], None]

    def orbitals(self, coefficients: Array) -> Array:
        """Their weighted values as [r, orbital], from coefficients in PySCF's order."""
        return self.values(coefficients) * np.sqrt(self.lengths)[:, None]

    @cached_property
    def lengths(self) -> Array:
        return np.concatenate([np.linalg.norm(self._stored(b), axis=1) for b in range(len(self.blocks))]) + 1e-300

    def values(self, coefficients: Array) -> Array:
        shells, points = self.integrals.tensor.ao.shells, self.points
        values, ordered = np.empty((len(points), coefficients.shape[1])), coefficients[shells.order]
        for block in self.blocks:
            near, functions = shells.values_at(points[block])
            values[block] = functions @ ordered[near]
        return values

    def _stored(self, block: int) -> Array:
        rows = self.blocks[block]
        return self.stored_z.read(block, np.empty((rows.stop - rows.start, self.integrals.size)))
