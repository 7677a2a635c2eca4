"""χ⁰ of the separable form, −Yᵀ [G ∘ G] Y, block by block of points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd, imul
from typing import NamedTuple

import numpy as np

from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, dot, largest, own_part, product
from ..linalg.stored import Spool
from .contraction import NEGLIGIBLE, Propagator

PROBE_STEP, PROBE_MARGIN = 4, 0.01  # a block is skipped if every fourth point stays so far below the threshold
SINGLE_NEGLIGIBLE = 18.0  # exp(−18) is lost in single precision
UNDERFLOW = 0.45  # the power of the smallest number, below which a product of two could underflow
Rule = Sequence[tuple[float, float]]
"""Times τ, each with its weight."""


class Decayed(NamedTuple):
    """One G(iτ) at one block of points."""

    green: int
    alive: slice
    """Its orbitals that have not decayed."""
    values: Matrix
    """Theirs, times exp(−xτ)."""


def rounded(matrix: Matrix, precision: type) -> Matrix:
    """Without the tails that would underflow in products, which processors are very slow at."""
    values = own_part(matrix)[2]
    values[np.abs(values) < np.finfo(precision).tiny ** UNDERFLOW] = 0
    return matrix.astype(precision, copy=False)


def decayed(greens: Sequence[Propagator], values: list[Matrix], rule: Rule) -> list[Decayed]:
    """Each G at each time, for a block of points with these orbital `values`. A product of two has the weight."""
    precision, result = values[0].dtype.type, []
    for time, weight in rule:
        for k, green in enumerate(greens):
            alive = green.alive(time, NEGLIGIBLE if precision is np.float64 else SINGLE_NEGLIGIBLE)
            decay = (weight**0.5 * np.exp(-green.distances[alive] * time)).astype(precision)
            result.append(Decayed(k, alive, rounded(values[k][:, alive] * decay, precision)))
    return result


def green_blocks(values: list[Matrix], others: Sequence[Decayed]) -> Iterator[Matrix]:
    """Each G(iτ) between two blocks of points."""
    return (product(values[other.green][:, other.alive], other.values.T) for other in others)


def bubble(values: list[Matrix], others: Sequence[Decayed]) -> Matrix:
    """Σ G ∘ G between two blocks of points, where occupied and empty G follow each other in turn."""
    greens = green_blocks(values, others)
    return reduce(iadd, (imul(occupied, next(greens)) for occupied in greens))


@dataclass
class Bubbles:
    algebra: Algebra
    greens: Sequence[Propagator]
    values: list[list[Matrix]]
    """For each block of points, the orbitals of each G."""
    y: Spool
    spans: list[slice]
    """For each block, the RI functions outside of which its Y vanishes."""
    size: int
    threshold: float
    flops: list[float]
    skipped: list[float]
    """For each row of blocks: the norm of what was skipped, relative to the block on the diagonal."""

    @cached_property
    def _probes(self) -> list[list[Matrix]]:
        select = self.algebra.select
        return [[select(side, np.arange(0, len(side), PROBE_STEP)) for side in own] for own in self.values]

    def _bubble(self, values: list[Matrix], others: Sequence[Decayed]) -> Matrix:
        self.flops.append(self.algebra.share(2.0 * len(values[0]) * sum(other.values.size for other in others)))
        return bubble(values, others)

    def _blocks_that_count(self, row: int, rule: Rule) -> Iterator[tuple[int, Matrix]]:
        """The bubbles of one row of the lower triangle, with half of that on the diagonal."""
        own, probe = (decayed(self.greens, values[row], rule) for values in (self.values, self._probes))
        diagonal = self._bubble(self.values[row], own)
        least, norm, lost = self.threshold * largest(diagonal) / 2, dot(diagonal, diagonal), 0.0
        diagonal *= 0.5
        yield row, diagonal
        for column in range(row - 1, -1, -1):
            sampled = self._bubble(self._probes[column], probe) if least and column < row - 1 else None
            if sampled is not None and largest(sampled) < PROBE_MARGIN * least:
                lost += PROBE_STEP**2 * dot(sampled, sampled)
            elif largest(block := self._bubble(self.values[column], own)) > least:
                yield column, block
            else:
                lost += dot(block, block)
        self.skipped.append((lost / norm) ** 0.5 if norm else 0.0)

    def _add(self, total: Matrix, block: int, factor: Matrix) -> None:
        """total += Yᵀ factor, for the Y of a block of points."""
        span = self.spans[block]
        product(self.y[block].T, factor, add_to=total[span])
        self.flops.append(self.algebra.share(2.0 * factor.size * (span.stop - span.start)))

    def __call__(self, rule: Rule, rows: Sequence[int], scale: float) -> Matrix:
        """scale × Σ weight × Yᵀ [G ∘ G](iτ) Y, from some rows of blocks and their mirror images."""
        precision = self.values[0][0].dtype.type
        total = self.algebra.zeros((self.size, self.size), precision)
        for row in rows:
            half = self.algebra.zeros((self.size, len(self.values[row][0])), precision)
            for column, block in self._blocks_that_count(row, rule):
                block *= scale
                self._add(half, column, rounded(block, precision))
            self._add(total, row, rounded(half, precision).T)
        return total + total.T
