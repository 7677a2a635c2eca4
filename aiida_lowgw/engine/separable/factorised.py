"""The separable form of the three-centre tensor: U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..integrals.stage import Integrals
from ..integrals.tiling import Tiling
from ..integrals.values import values_at
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix
from ..linalg.stored import MatrixStack, Panels
from ..runtime.arrays import Array
from ..runtime.storage import StageFile

BLOCK = 640  # points per matrix product
SMALL = 500  # RI functions
NOWHERE = 1e6  # bohr


def point_count(ri_functions: float, ratio: float) -> int:
    """A small molecule gets up to twice its share: its atoms have few neighbours whose points help them."""
    return 2 * max(1, round(ratio * max(ri_functions, min(2 * ri_functions, SMALL)) / 2))


class Factorised:
    """Z and its points, in a stage file. Points are ordered in compact blocks, which a larger group takes together."""

    def __init__(self, algebra: Algebra, file: StageFile, integrals: Integrals) -> None:
        self.algebra = algebra
        self.integrals = integrals
        self.stored_points = file.units("points")
        self._units = file.units("z")
        self.capacity = int(self.stored_points.sizes[0]) // 3

    @staticmethod
    def layout(aux: Tiling, ratio: float) -> dict[str, Array]:
        count = point_count(aux.shells.size, ratio)
        edges = np.linspace(0, count, -(-count // BLOCK) + 1).round().astype(int)
        return {"points": np.array([3 * count]), "z": np.diff(edges) * aux.shells.size}

    @cached_property
    def points(self) -> Array:
        """A small system has fewer products than there is room for points. Its last block is filled up with points
        at which every orbital vanishes."""
        points, edges = self.stored_points.read(0, np.empty((self.capacity, 3))), self._edges
        return np.nan_to_num(points[: edges[np.searchsorted(edges, np.isfinite(points[:, 0]).sum())]], nan=NOWHERE)

    @property
    def _edges(self) -> Array:
        return np.concatenate([[0], np.cumsum(self._units.sizes // self.integrals.size)])

    @cached_property
    def stack(self) -> MatrixStack:
        rows = [slice(int(start), int(stop)) for start, stop in pairwise(self._edges) if start < len(self.points)]
        return MatrixStack(self._units, Panels((len(self.points), self.integrals.size), rows))

    @cached_property
    def bands(self) -> list[tuple[slice, MatrixStack]]:
        return self.stack.bands(self.algebra)

    @property
    def blocks(self) -> list[slice]:
        return [rows for rows, _ in self.bands]

    def z(self, block: int, algebra: Algebra | None = None) -> Matrix:
        """As [r, P], for every group, or for that of `algebra`."""
        return self.bands[block][1].read(algebra or self.algebra)

    def values(self, block: int, sides: Sequence[Matrix]) -> list[Matrix]:
        """Sets of orbitals as [r, orbital], from their coefficients in PySCF's order."""
        shells, points = self.integrals.tensor.ao.shells, self.points[self.blocks[block]]
        near = shells.reaching(points)
        functions = shells.order[shells.functions_of(near)]
        values = self.algebra.filled(
            (len(points), len(functions)), lambda rows, columns: values_at(shells, points[rows], near)[:, columns]
        )
        return [values @ self.algebra.select(side, functions) for side in sides]
