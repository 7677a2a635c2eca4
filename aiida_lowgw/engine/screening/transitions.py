"""χ⁰ for a few potentials v, from their elements v_ia between orbitals. It needs no G, and so can audit its blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, column_dots, product
from ..runtime.arrays import Array
from ..separable.factorised import rounded
from .bubbles import Rule
from .contraction import Propagator


class Transitions:
    """v_ia = Σ_r φ_i(r) v(r) φ_a(r), for `count` potentials. Occupied and empty `greens` follow each other in turn."""

    def __init__(self, algebra: Algebra, greens: Sequence[Propagator], count: int, precision: type) -> None:
        self._algebra, self._precision = algebra, precision
        self._spins = [
            (holes.distances, other.distances) for holes, other in zip(greens[::2], greens[1::2], strict=True)
        ]
        self._sums = [[algebra.zeros((len(i), len(a)), precision) for _ in range(count)] for i, a in self._spins]

    def add(self, orbitals: Sequence[Matrix], potentials: Array) -> None:
        """A block of points, with the `orbitals` of each G as [r, orbital] and the `potentials` as [v, r]."""
        for sums, occupied, empty in zip(self._sums, orbitals[::2], orbitals[1::2], strict=True):
            particles = rounded(empty, self._precision)
            for total, potential in zip(sums, potentials, strict=True):
                product(rounded(occupied * potential[:, None], self._precision).T, particles, add_to=total)

    def squares(self, rule: Rule) -> Array:
        """Σ weight × v_ia² exp(−(ε_a − ε_i) τ) of each potential, once the groups have added all blocks."""
        algebra, (times, weights), results = self._algebra, np.transpose(rule), []
        for sums, distances in zip(self._sums, self._spins, strict=True):
            holes, particles = (algebra.distributed(np.exp(-np.outer(own, times))) for own in distances)
            elements = (algebra.complete(own.astype(float, copy=False)) for own in sums)
            results.append([column_dots(holes, product(v * v, particles)) for v in elements])
        return np.sum(results, axis=0) @ weights
