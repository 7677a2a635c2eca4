"""Y in memory, block by block of points, in panels that leave out its zeros."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, plain, product
from ..linalg.stored import Spool
from ..runtime.arrays import Array

EVERY = slice(None)


class Panel(NamedTuple):
    columns: slice
    points: Array | slice
    """Of its block."""
    number: int
    """In the spool."""


def _runs_of(columns: Array, starts: Sequence[int] = ()) -> list[slice]:
    """The places of columns that follow each other, and have none of the `starts` between them."""
    is_first = (np.diff(columns, prepend=-2) > 1) | np.isin(columns, starts)
    return [slice(*ends) for ends in pairwise([*np.flatnonzero(is_first).tolist(), len(columns)])]


def _span(columns: Array) -> slice:
    return slice(int(columns[0]), int(columns[-1]) + 1)


class SparseY:
    """Each region after the first `starts` at a column. Its panel in a block has only the points that it reaches.

    Ranks that share a matrix could pick those only by messages, so their panels have all points.
    """

    def __init__(self, algebra: Algebra, size: int, starts: Sequence[int], matrices: Spool) -> None:
        self._algebra, self.size, self._starts = algebra, size, starts if algebra.group.size == 1 else ()
        self.matrices = matrices
        """Of the panels, as [column, r]. With one region, each is a whole block."""
        self.heights: list[int] = []
        self.widths: list[float] = []
        """The points of each block, and the columns that its panels have at a point."""
        self._panels: list[list[Panel]] = []

    def append(self, columns: Array, block: Matrix) -> None:
        panels, entries = [], 0
        for run in _runs_of(columns, self._starts):
            points = np.flatnonzero(block[run].any(axis=0)) if self._starts else EVERY
            panels.append(Panel(_span(columns[run]), points, len(self.matrices)))
            self.matrices.append(matrix := plain(block[run, points]))
            entries += matrix.size
        self._panels.append(panels)
        self.heights.append(block.shape[1])
        self.widths.append(entries / block.shape[1])

    def spans_of(self, blocks: Iterable[int]) -> list[slice]:
        """The runs of columns that any of these blocks has."""
        is_there = np.zeros(self.size, bool)
        for panel in (panel for block in blocks for panel in self._panels[block]):
            is_there[panel.columns] = True
        columns = np.flatnonzero(is_there)
        return [_span(columns[run]) for run in _runs_of(columns)]

    def to_functions(self, block: int, at_points: Matrix, total: Matrix) -> None:
        """total += Yᵀ at_points, for the Y of a block."""
        for columns, points, number in self._panels[block]:
            product(self.matrices[number], at_points[points], add_to=total[columns])

    def to_points(self, block: int, of_functions: Matrix) -> Matrix:
        """Y of_functions, for the Y of a block."""
        total = self._algebra.zeros((self.heights[block], of_functions.shape[1]), of_functions.dtype)
        for columns, points, number in self._panels[block]:
            if points is EVERY:
                product(self.matrices[number].T, of_functions[columns], add_to=total)
            else:
                total[points] += product(self.matrices[number].T, of_functions[columns])
        return total
