"""Y in memory, block by block of points, with only the columns that do not vanish there."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..linalg.matrix import Matrix, product
from ..linalg.stored import Spool
from ..runtime.arrays import Array


def _runs_of(columns: Array) -> list[slice]:
    runs = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


@dataclass
class SparseY:
    size: int
    """Of all columns."""
    blocks: Spool
    """As [column, r]."""
    spans: list[list[slice]] = field(default_factory=list)
    """The runs of columns that each block has."""

    def append(self, columns: Array, block: Matrix) -> None:
        self.spans.append(_runs_of(columns))
        self.blocks.append(block)

    def width(self, block: int) -> int:
        return sum(span.stop - span.start for span in self.spans[block])

    def spans_of(self, blocks: Iterable[int]) -> list[slice]:
        """The runs of columns that any of these blocks has."""
        is_there = np.zeros(self.size, bool)
        for span in (span for block in blocks for span in self.spans[block]):
            is_there[span] = True
        return _runs_of(np.flatnonzero(is_there))

    def _runs(self, block: int) -> Iterator[tuple[slice, Matrix]]:
        matrix, start = self.blocks[block], 0
        for span in self.spans[block]:
            yield span, matrix[start : (start := start + span.stop - span.start)]

    def to_functions(self, block: int, at_points: Matrix, total: Matrix) -> None:
        """total += Yᵀ at_points, for the Y of a block."""
        for span, run in self._runs(block):
            product(run, at_points, add_to=total[span])

    def to_points(self, block: int, of_functions: Matrix) -> Matrix:
        """Y of_functions, for the Y of a block."""
        total = None
        for span, run in self._runs(block):
            total = product(run.T, of_functions[span], add_to=total)
        return total
