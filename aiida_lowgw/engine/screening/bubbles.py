"""G between the points of the separable form, in the blocks that count, and χ⁰ = −Yᵀ [G ∘ G] Y from those."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd, imul
from typing import NamedTuple, TypeVar

import numpy as np

from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, add_transpose, dot, product
from ..separable.factorised import rounded
from ..separable.sparse_y import SparseY
from .contraction import NEGLIGIBLE, Propagator

PROBE_STEP, PROBE_MARGIN = 4, 0.1  # a block is skipped if every fourth point puts it so far below the threshold
SINGLE_NEGLIGIBLE = 18.0  # exp(−18) is lost in single precision
ROWS_PER_THREAD = 4
T = TypeVar("T")
Rule = Sequence[tuple[float, float]]
"""Times τ, each with its weight."""


class Decayed(NamedTuple):
    """One G(iτ) at one block of points."""

    green: int
    alive: slice
    """Its orbitals that have not decayed."""
    values: Matrix
    """Theirs, times exp(−xτ)."""


Form = Callable[[list[Matrix], Sequence[Decayed]], list[Matrix]]
"""What is made of G between two blocks of points, from the orbitals at one and the G at the other."""


def negligible(precision: type) -> float:
    """The xτ from which on exp(−xτ) is lost."""
    return NEGLIGIBLE if precision is np.float64 else SINGLE_NEGLIGIBLE


def decayed(greens: Sequence[Propagator], values: list[Matrix], rule: Rule) -> list[Decayed]:
    """Each G at each time, for a block of points with these orbital `values`. A product of two has the weight."""
    precision, result = values[0].dtype.type, []
    for time, weight in rule:
        for k, green in enumerate(greens):
            alive = green.alive(time, negligible(precision))
            decay = (weight**0.5 * np.exp(-green.distances[alive] * time)).astype(precision)
            result.append(Decayed(k, alive, rounded(values[k][:, alive] * decay, precision)))
    return result


def _each_green(values: list[Matrix], others: Sequence[Decayed]) -> Iterator[Matrix]:
    return (product(values[other.green][:, other.alive], other.values.T) for other in others)


def green_blocks(values: list[Matrix], others: Sequence[Decayed]) -> list[Matrix]:
    """Each G(iτ)."""
    return list(_each_green(values, others))


def bubble(values: list[Matrix], others: Sequence[Decayed]) -> list[Matrix]:
    """Σ G ∘ G, where occupied and empty G follow each other in turn."""
    greens = _each_green(values, others)
    return [reduce(iadd, (imul(occupied, next(greens)) for occupied in greens))]


def _squared_norm(blocks: Sequence[Matrix]) -> float:
    return sum(dot(block, block) for block in blocks)


@dataclass
class GreenBlocks:
    algebra: Algebra
    greens: Sequence[Propagator]
    values: list[list[Matrix]]
    """For each block of points, the orbitals of each G."""
    threshold: float
    flops: list[float]
    skipped: list[float]
    """For each row of blocks: the norm of what was skipped, relative to the block on the diagonal."""

    @cached_property
    def _probes(self) -> list[list[Matrix]]:
        select = self.algebra.select
        return [[select(side, np.arange(0, len(side), PROBE_STEP)) for side in own] for own in self.values]

    def that_count(self, row: int, rule: Rule, form: Form) -> Iterator[tuple[int, list[Matrix]]]:
        """One row of the lower triangle, as [point of the column, point of the row]; the diagonal counts half."""

        def made(values: list[Matrix], others: Sequence[Decayed]) -> list[Matrix]:
            self.flops.append(self.algebra.share(2.0 * len(values[0]) * sum(other.values.size for other in others)))
            return form(values, others)

        own, probe = (decayed(self.greens, values[row], rule) for values in (self.values, self._probes))
        diagonal = made(self.values[row], own)
        norm, lost = _squared_norm(diagonal), 0.0
        least = self.threshold**2 * norm
        yield row, [imul(block, 0.5) for block in diagonal]
        for column in range(row - 1, -1, -1):
            is_probed = least and column < row - 1
            estimate = PROBE_STEP**2 * _squared_norm(made(self._probes[column], probe)) if is_probed else np.inf
            if estimate < PROBE_MARGIN**2 * least:
                lost += estimate
            elif (square := _squared_norm(blocks := made(self.values[column], own))) >= least:
                yield column, blocks
            else:
                lost += square
        self.skipped.append((lost / norm) ** 0.5 if norm else 0.0)


def in_turns(algebra: Algebra, function: Callable[[int], T], rows: Sequence[int]) -> Iterator[tuple[int, T]]:
    """For each row of blocks. Products of single blocks are too small for several threads, so each takes a row, unless
    ranks share the matrices. The caller has all threads again while it takes the results."""
    workers = algebra.team.threads if algebra.group.size == 1 else 1
    step = 1 if workers == 1 else ROWS_PER_THREAD * workers
    for turn in (rows[start : start + step] for start in range(0, len(rows), step)):
        yield from zip(turn, list(algebra.team.map(function, turn, workers)), strict=True)


def polarizability(blocks: GreenBlocks, y: SparseY, rule: Rule, rows: Sequence[int], scale: float) -> Matrix:
    """scale × Σ weight × Yᵀ [G ∘ G](iτ) Y, from some rows of blocks and their mirror images."""
    algebra, precision = blocks.algebra, blocks.values[0][0].dtype.type

    def add(block: int, at_points: Matrix, total: Matrix) -> None:
        y.to_functions(block, at_points, total)
        blocks.flops.append(algebra.share(2.0 * at_points.size * y.widths[block]))

    def half_of(row: int) -> list[tuple[slice, Matrix]]:
        """[G ∘ G] Y, in the runs of columns that do not vanish."""
        half, columns = algebra.zeros((y.size, len(blocks.values[row][0])), precision), []
        for column, (block,) in blocks.that_count(row, rule, bubble):
            add(column, rounded(imul(block, scale), precision), half)
            columns.append(column)
        return [(span, rounded(half[span].T.copy(), precision)) for span in y.spans_of(columns)]

    total = algebra.zeros((y.size, y.size), precision)
    for row, runs in in_turns(algebra, half_of, rows):
        for span, half in runs:
            add(row, half, total[:, span])
    return add_transpose(total)
