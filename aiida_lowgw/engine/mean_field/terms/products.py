"""The products of AOs that overlap, in tasks for the kernel's contractions, which never form (μν|P)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from ...basis.shells import Shells, concatenated_ranges
from ...integrals.kernel import Kernel
from ...integrals.tiling import Pattern, Tiling
from ...linalg.algebra import Algebra, Piece
from ...linalg.matrix import Matrix
from ...runtime.arrays import Array

PAIR_THRESHOLD = 1e-10
TASKS_PER_THREAD = 8  # at least, if there are so many pairs of tiles

Strip = tuple[range, range]
"""The shells of one AO tile, and those of some that follow each other."""


def overlapping(ao: Tiling, threshold: float) -> Pattern:
    """For its pairs of tiles alone, which under 1/r do not depend on the fit."""
    return Pattern.build(ao, Tiling(Shells.unit(), np.arange(2), np.arange(2)), np.inf, threshold)


def _primitive_pairs(pattern: Pattern) -> Array:
    """How many products of primitives overlap in each pair of AO tiles: what its integrals cost."""
    shells, tiles = pattern.ao.shells, []
    for own in map(pattern.ao.shell_range, range(len(pattern.ao))):
        l, counts, _, starts = shells.table[own, :4].T
        exponents = shells.data[concatenated_ranges(starts, counts)]
        tiles.append((np.repeat(shells.centers[own], counts, axis=0), 1 / exponents, np.repeat(2 * l + 1, counts)))

    def count(i: int, j: int) -> float:
        (a, a_widths, a_sizes), (b, b_widths, b_sizes) = tiles[i], tiles[j]
        overlap = cdist(a, b, "sqeuclidean") < -np.log(PAIR_THRESHOLD) * np.add.outer(a_widths, b_widths)
        return float(a_sizes @ overlap @ b_sizes) / (1 + (i == j))

    return np.array([count(i, j) for i, j in pattern.pairs])


class Products:
    """Each call of the kernel prepares the whole fit, so a task is a long strip of tiles where there are many."""

    def __init__(self, algebra: Algebra, ao: Tiling, threshold: float = PAIR_THRESHOLD) -> None:
        pattern = overlapping(ao, threshold)
        team, costs, (rows, columns) = algebra.team, _primitive_pairs(pattern), pattern.pairs.T
        parts = np.cumsum(costs) * TASKS_PER_THREAD * team.size * team.threads // costs.sum()
        starts = np.flatnonzero((np.diff(rows, prepend=-1) > 0) | (np.diff(parts, prepend=-1) > 0) | (rows == columns))
        strips = [
            (ao.shell_range(rows[start]), range(ao.shell_range(own[0]).start, ao.shell_range(own[-1]).stop))
            for start, own in zip(starts, np.split(columns, starts[1:]), strict=True)
        ]
        self._algebra, self._shells = algebra, ao.shells
        self._strips = team.share(strips, np.add.reduceat(costs, starts))
        self._sizes = [len(rows) * len(columns) for rows, columns in map(self._places, self._strips)]

    def _places(self, strip: Strip) -> tuple[Array, Array]:
        """In PySCF's order."""
        rows, columns = (self._shells.order[slice(*self._shells.offsets[[own.start, own.stop]])] for own in strip)
        return rows, columns

    def project(self, kernel: Kernel, density: Matrix) -> Array:
        """(P|ρ) for the kernel's functions P."""
        algebra, total = self._algebra, np.zeros(kernel.aux.size)

        def project(strips: Sequence[Strip], blocks: Callable[[int], Array], k: int) -> Array:
            return kernel.project(*strips[k], blocks(k))

        for strips in algebra.rounds(self._strips, self._sizes):
            blocks = algebra.fetch(density, list(map(self._places, strips)))
            total += sum(algebra.team.map(partial(project, strips, blocks), range(len(strips))))
        return algebra.team.sum(total)

    def potential(self, kernel: Kernel, coefficients: Array) -> Matrix:
        """Σ_P (μν|P) c_P."""

        def block(strip: Strip) -> Piece:
            return Piece(*self._places(strip), kernel.potential(*strip, coefficients))

        matrix = self._algebra.assemble((self._shells.size,) * 2, block, self._strips, self._sizes)
        return (matrix + matrix.T) / 2
