"""What DIIS remembers of earlier cycles, and the next orbitals that it makes of that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from ...linalg.matrix import Matrix
from ...runtime.arrays import Array
from ..cost import HISTORY, SHORT_HISTORY
from ..determinant import Determinant, Space, combine

T = TypeVar("T")
Spectrum = tuple[Array, Matrix]


class Pulay(Generic[T]):
    """The last few trials with their errors."""

    def __init__(self, space: Space, length: int) -> None:
        self._space, self._kept, self._overlaps = space, slice(1 - length, None), np.zeros((0, 0))
        self.trials: list[T] = []
        self.errors: list[list[Matrix]] = []

    def add(self, trial: T, error: list[Matrix]) -> None:
        kept = self._kept
        self.trials, self.errors = [*self.trials[kept], trial], [*self.errors[kept], error]
        self._overlaps = np.pad(self._overlaps[kept, kept], (0, 1))
        self._overlaps[-1] = self._overlaps[:, -1] = [self._space.dot(error, other) for other in self.errors]

    def take_trials(self) -> list[T]:
        """And forget everything."""
        trials, self.trials, self.errors, self._overlaps = self.trials, [], [], np.zeros((0, 0))
        return trials

    def weights(self) -> Array:
        """They add up to 1, and make the combination of the errors smallest."""
        scale = 1 / np.sqrt(self._overlaps.diagonal())
        weights = scale * np.linalg.solve(self._overlaps * np.outer(scale, scale) + 1e-13 * np.eye(len(scale)), scale)
        return weights / weights.sum()


def _commutator(fock: Matrix, occupied: Matrix) -> Matrix:
    """F D − D F."""
    half = fock @ occupied @ occupied.T
    return half - half.T


def _residual(fock: Matrix, occupied: Matrix) -> Matrix:
    """(1 − U Uᵀ) F U."""
    product = fock @ occupied
    return product - occupied @ (occupied.T @ product)


class Updates:
    """DIIS without eigenproblems or square matrices, near the orbitals W of an earlier Fock matrix.

    A trial is D W_occ and its error (1 − D) F D W_occ (Hu, Lin and Yang's projected commutator). The best
    combination is turned by first-order perturbation theory, with the energies of W.
    """

    def __init__(self, space: Space, spectra: Sequence[Spectrum], counts: Sequence[int]) -> None:
        self._space, self._pulay = space, Pulay[list[Matrix]](space, HISTORY)
        self._holes = [vectors[:, :count] for (_, vectors), count in zip(spectra, counts, strict=True)]
        self._particles = [vectors[:, count:] for (_, vectors), count in zip(spectra, counts, strict=True)]
        self._gaps = [space.transitions(e[:count], e[count:]) for (e, _), count in zip(spectra, counts, strict=True)]

    def _projected(self, matrices: Sequence[Matrix], occupied: Sequence[Matrix]) -> list[Matrix]:
        """Times Uᵀ W_occ, which undoes any rotation among the occupied orbitals U."""
        return [matrix @ (u.T @ w) for matrix, u, w in zip(matrices, occupied, self._holes, strict=True)]

    def add(self, occupied: list[Matrix], residuals: list[Matrix]) -> None:
        self._pulay.add(self._projected(occupied, occupied), self._projected(residuals, occupied))

    def shift(self, before: Determinant, after: Determinant) -> None:
        change = self._projected(combine([1.0, -1.0], [after.residuals, before.residuals]), after.occupied)
        errors = self._pulay.errors
        for trial in self._pulay.take_trials():
            self._pulay.add(trial, combine([1.0, 1.0], [errors.pop(0), change]))

    def next_orbitals(self, state: Determinant) -> list[Matrix]:
        self.add(state.occupied, state.residuals)
        weights = self._pulay.weights()
        best = combine(weights, self._pulay.trials), combine(weights, self._pulay.errors)
        return [
            self._space.orthonormalised(trial - empty @ (empty.T @ error / gaps))
            for trial, error, empty, gaps in zip(*best, self._particles, self._gaps, strict=True)
        ]


class History:
    """The last few Fock matrices, each with the orbitals that gave it. Their best combination is diagonalised.

    `Updates` take over once the gradient per orbital is below the share `settled` of the gap.
    """

    def __init__(self, space: Space, settled: float) -> None:
        self._space, self._settled = space, settled
        self._pulay = Pulay[tuple[list[Matrix], list[Matrix]]](space, SHORT_HISTORY if settled else HISTORY)
        self._updates: Updates | None = None

    def _add(self, fock: list[Matrix], occupied: list[Matrix]) -> None:
        self._pulay.add((fock, occupied), list(map(_commutator, fock, occupied)))

    def shift(self, before: Determinant, after: Determinant) -> None:
        """For a potential that differs by a constant. What was learnt of its response still holds."""
        if self._updates:
            self._updates.shift(before, after)
            return
        trials, change = self._pulay.take_trials(), combine([1.0, -1.0], [after.fock, before.fock])
        while trials:
            fock, occupied = trials.pop(0)
            self._add(combine([1.0, 1.0], [fock, change]), occupied)

    def _has_settled(self, gradient: float, spectra: Sequence[Spectrum], counts: Sequence[int]) -> bool:
        edges = [energies[count - 1 : count + 1] for (energies, _), count in zip(spectra, counts, strict=True)]
        return gradient < self._settled * min(edge[1] - edge[0] if len(edge) == 2 else 0.0 for edge in edges)

    def next_orbitals(self, state: Determinant) -> list[Matrix]:
        if self._updates:
            return self._updates.next_orbitals(state)
        self._add(state.fock, state.occupied)
        best, counts = combine(self._pulay.weights(), [fock for fock, _ in self._pulay.trials]), state.counts
        gradient = state.gradient / state.occupation / sum(counts) ** 0.5  # per orbital
        solved = [self._space.rough_eigh(best.pop(0), count, gradient) for count in counts]
        if self._has_settled(gradient, spectra := [own[:2] for own in solved], counts):
            self._updates = Updates(self._space, spectra, counts)
            for fock, occupied in self._pulay.take_trials():
                self._updates.add(occupied, list(map(_residual, fock, occupied)))
        return [occupied for *_, occupied in solved]
