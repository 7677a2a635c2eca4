"""The separable form of the three-centre tensor: U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP, with Z = Y Bᵀ.

Each region of RI functions has its own columns of Y, which vanish beyond the points of that region. With one region,
B is 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..integrals.stage import Integrals
from ..integrals.tiling import Tiling
from ..integrals.values import values_at
from ..linalg.algebra import Algebra, Piece
from ..linalg.matrix import Matrix, own_part, product
from ..linalg.stored import MatrixStack, Panels, panels_per_band
from ..numerics import Numerics
from ..runtime.arrays import Array
from ..runtime.storage import StageFile
from .clusters import clusters

BLOCK = 640  # points per matrix product
SMALL = 500  # RI functions
NOWHERE = 1e6  # bohr
UNDERFLOW = 0.32  # the power of the smallest number, below which a product of three could underflow


def point_count(ri_functions: float, ratio: float) -> int:
    """A small molecule gets up to twice its share: its atoms have few neighbours whose points help them."""
    return 2 * max(1, round(ratio * max(ri_functions, min(2 * ri_functions, SMALL)) / 2))


def block_edges(points: int) -> Array:
    return np.linspace(0, points, -(-points // BLOCK) + 1).round().astype(int)


def atoms_of_blocks(aux: Tiling, points: int) -> list[Array]:
    """Where there are regions, a block has the points that are nearest to some atoms."""
    return clusters(aux.shells, points / BLOCK)


def rounded(matrix: Matrix, precision: type) -> Matrix:
    """Without the tails that would underflow in products, which processors are very slow at."""
    values = own_part(matrix)[2]
    values[np.abs(values) < np.finfo(precision).tiny ** UNDERFLOW] = 0
    return matrix.astype(precision, copy=False)


def panels_of(points: Array, columns: int, edges: Array) -> Panels:
    """How a region's part of Y is stored: a panel for each block that has some of its `points`."""
    rows = [slice(int(start), int(stop)) for start, stop in pairwise(np.unique(np.searchsorted(points, edges)))]
    return Panels((len(points), columns), rows)


class Part(NamedTuple):
    """A region's part of Y."""

    points: Array
    functions: Array
    stack: MatrixStack


class Factorised:
    """Y, B and the points, in a stage file. Points are ordered in compact blocks, which a larger group takes together.

    With one region the file has `z`. With several it has `y`, `remainder`, which is B, and the tables `edges`,
    `region_points` and `region_functions`.
    """

    def __init__(self, algebra: Algebra, file: StageFile, integrals: Integrals) -> None:
        self.algebra, self.file, self.integrals = algebra, file, integrals
        self.stored_points = file.units("points")
        self.capacity = int(self.stored_points.sizes[0]) // 3
        self.is_local = "z" not in file

    @staticmethod
    def layout(aux: Tiling, numerics: Numerics) -> dict[str, Array]:
        """What is known before the points are chosen."""
        edges = block_edges(point_count(aux.shells.size, numerics.separable))
        rest = {"z": np.diff(edges) * aux.shells.size}
        if numerics.regions:
            rest = {"edges": np.array([len(atoms_of_blocks(aux, edges[-1])) + 1])}
        return {"points": 3 * edges[-1:]} | rest

    def _table(self, name: str) -> list[Array]:
        units = self.file.units(name)
        return [units.read(k, np.empty(size)).astype(int) for k, size in enumerate(units.sizes)]

    @cached_property
    def edges(self) -> Array:
        """Of the stored blocks."""
        if self.is_local:
            return np.unique(self._table("edges")[0])
        return np.concatenate([[0], np.cumsum(self.file.units("z").sizes // self.integrals.size)])

    @cached_property
    def points(self) -> Array:
        """A small system has fewer products than there is room for points. Its last block is filled up with points
        at which every orbital vanishes."""
        points, edges = self.stored_points.read(0, np.empty((self.capacity, 3))), self.edges
        return np.nan_to_num(points[: edges[np.searchsorted(edges, np.isfinite(points[:, 0]).sum())]], nan=NOWHERE)

    @cached_property
    def blocks(self) -> list[slice]:
        step, edges = panels_per_band(self.algebra.group.size), self.edges[self.edges < len(self.points)]
        return [slice(start, stop) for start, stop in pairwise([*edges[::step].tolist(), len(self.points)])]

    @cached_property
    def parts(self) -> list[Part]:
        tables = [(np.arange(len(self.points)), np.arange(self.integrals.size))]
        if self.is_local:
            tables = list(zip(self._table("region_points"), self._table("region_functions"), strict=True))
        units, parts, first = self.file.units("y" if self.is_local else "z"), [], 0
        for points, functions in tables:
            panels = panels_of(points, len(functions), self.edges)
            parts.append(Part(points, functions, MatrixStack(units, panels, first)))
            first += len(panels.rows)
        return parts

    @property
    def functions(self) -> Array:
        """The RI function of each column of Y."""
        return np.concatenate([part.functions for part in self.parts])

    @property
    def remainder(self) -> MatrixStack:
        """The upper triangular B."""
        return MatrixStack(self.file.units("remainder"), self.integrals.tensor.aux.panels)

    def y(self, block: int, algebra: Algebra, vectors: Sequence[Array] = ()) -> tuple[Array, Matrix]:
        """The columns in which Y does not vanish at a block of points, and those as [column, r].

        They are numbered region by region. With `vectors` for each region, as [vector, function], its columns are
        those combinations.
        """
        rows, counts = self.blocks[block], np.array([len(own) for own in vectors or [p.functions for p in self.parts]])
        columns = np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])
        panels = [
            (k, panel)
            for k, part in enumerate(self.parts)
            for panel, own in enumerate(part.stack.panels.rows)
            if rows.start <= part.points[own.start] < rows.stop
        ]
        reached = np.unique(np.concatenate([columns[k] for k, _ in panels]))

        def read(task: tuple[int, int]) -> Piece:
            k, panel = task
            points, values = self.parts[k].points, self.parts[k].stack.read_rows(0, panel).T
            places = np.searchsorted(reached, columns[k]), points[self.parts[k].stack.panels.rows[panel]] - rows.start
            return Piece(*places, vectors[k] @ values if vectors else values)

        own = panels[algebra.team.rank :: algebra.team.size]
        sizes = [BLOCK * len(columns[k]) for k, _ in own]
        return reached, algebra.assemble((len(reached), rows.stop - rows.start), read, own, sizes)

    def values(self, block: int, sides: Sequence[Matrix]) -> list[Matrix]:
        """Sets of orbitals as [r, orbital], from their coefficients in PySCF's order."""
        shells, points = self.integrals.tensor.ao.shells, self.points[self.blocks[block]]
        near = shells.reaching(points)
        functions = shells.order[shells.functions_of(near)]
        values = self.algebra.filled(
            (len(points), len(functions)), lambda rows, columns: values_at(shells, points[rows], near)[:, columns]
        )
        return [product(values, self.algebra.select(side, functions)) for side in sides]
