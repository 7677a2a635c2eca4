"""The second derivative of the energy by rotations x_ai between occupied and unoccupied orbitals.

With the gradient g_ai = F_ai, the energy changes by occupation × (2 g·x + x·Hx). H is the A + B of linear
response. Its products come from finite differences of the potential, so every functional has them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.matrix import Matrix
from ...runtime.arrays import Array
from ..determinant import Determinant, combine
from ..field import Field, FieldOf

STEP = 2e-4  # of the finite differences
SEPARATION = 100.0  # Ha; a shift that lifts every unoccupied orbital above the occupied ones
LEAST_CURVATURE = 0.05  # Ha; smaller differences of orbital energies would mislead the preconditioner
MOST_PRODUCTS, LEAST_PRODUCTS, LARGEST_SUBSPACE = 80, 8, 24  # of the search for the lowest eigenvalue
RESIDUAL, RELATIVE_RESIDUAL = 1e-3, 0.05  # at which that search ends

Rotation = list[Matrix]
"""x_ai of each channel."""


@dataclass(frozen=True)
class Semicanonical:
    """Orbitals of one channel in which the occupied and the unoccupied block of the Fock matrix are diagonal."""

    occupied: Matrix
    empty: Matrix
    occupied_energies: Array
    empty_energies: Array


def semicanonical(state: Determinant) -> list[Semicanonical]:
    channels = []
    for fock, orbitals, residual in zip(state.fock, state.occupied, state.residuals, strict=True):
        coupling, count = (residual + SEPARATION / 2 * orbitals) @ orbitals.T, orbitals.shape[1]
        energies, vectors = state.space.eigh(fock - coupling - coupling.T)
        channels.append(
            Semicanonical(vectors[:, :count], vectors[:, count:], energies[:count] + SEPARATION, energies[count:])
        )
    return channels


class Hessian:
    """At a determinant. With `flips_spin`, x turns the two spins of a closed shell in opposite directions."""

    def __init__(
        self, state: Determinant, potential: FieldOf, field: Field | None = None, flips_spin: bool = False
    ) -> None:
        """`field` is the state's in this potential, if that is known."""
        self.state, self.space, self.channels = state, state.space, semicanonical(state)
        self._potential, self._known_field, self._flips_spin = potential, field, flips_spin

    @cached_property
    def _field(self) -> Field:
        return self._known_field or self._potential(self.state.factors)

    @cached_property
    def gradient(self) -> Rotation:
        return [c.empty.T @ (fock @ c.occupied) for c, fock in zip(self.channels, self.state.fock, strict=True)]

    @cached_property
    def _differences(self) -> Rotation:
        """ε_a − ε_i."""
        return [self.space.transitions(c.occupied_energies, c.empty_energies) for c in self.channels]

    def preconditioned(self, x: Rotation) -> Rotation:
        """A cheap, positive stand-in for H⁻¹ x."""
        return [part / np.maximum(gaps, LEAST_CURVATURE) for part, gaps in zip(x, self._differences, strict=True)]

    def _turned(self, x: Rotation, angle: float) -> list[Matrix]:
        if self._flips_spin:
            return [self.channels[0].occupied + self.channels[0].empty @ x[0] * turn for turn in (angle, -angle)]
        return [c.occupied + c.empty @ part * angle for c, part in zip(self.channels, x, strict=True)]

    def rotated(self, x: Rotation, angle: float = 1.0) -> list[Matrix]:
        """The occupied orbitals after the rotation angle × x."""
        return [self.space.orthonormalised(orbitals) for orbitals in self._turned(x, angle)]

    def __call__(self, x: Rotation) -> Rotation:
        """H x."""
        space, step = self.space, STEP / self.space.dot(x, x) ** 0.5
        with space.team.step():
            moved = self._potential(space.factors(self._turned(x, step))).total
        if self._flips_spin:
            changes = [(moved[0] - moved[1]) / 2]
        else:
            changes = [after - before for after, before in zip(moved, self._field.total, strict=True)]
        return [
            gaps * part + c.empty.T @ (space.orthonormal.T @ (change @ (space.orthonormal @ c.occupied))) / step
            for c, gaps, part, change in zip(self.channels, self._differences, x, changes, strict=True)
        ]

    def lowest_mode(self) -> tuple[float, Rotation]:
        """The lowest eigenvalue and its vector, by Davidson's method. The value is never below the true one.

        The start is random, since a start with some symmetry would never leave it.
        """
        dot, random = self.space.dot, np.random.default_rng(0)
        trial = [self.space.algebra.random(gaps.shape, random) for gaps in self._differences]
        mode = trial = self.preconditioned(self.preconditioned(self.preconditioned(trial)))
        value, matrix = np.inf, np.zeros((0, 0))
        vectors: list[Rotation] = []
        products: list[Rotation] = []
        for count in range(1, MOST_PRODUCTS + 1):
            length = dot(trial, trial)
            for _ in range(2):  # once is not enough in floating point
                trial = combine([1.0, *(-dot(vector, trial) for vector in vectors)], [trial, *vectors])
            if (remainder := dot(trial, trial)) <= 1e-16 * length:
                break
            vectors.append(combine([remainder**-0.5], [trial]))
            products.append(self(vectors[-1]))
            matrix = np.pad(matrix, (0, 1))
            matrix[-1] = matrix[:, -1] = [dot(vector, products[-1]) for vector in vectors]
            values, weights = self.space.team.agreed(np.linalg.eigh, matrix)
            value, mode = float(values[0]), combine(weights[:, 0], vectors)
            residual = combine([*weights[:, 0], -value], [*products, mode])
            limit = max(RESIDUAL, RELATIVE_RESIDUAL * abs(value))
            if dot(residual, residual) < limit**2 and (value < -RESIDUAL or count >= LEAST_PRODUCTS):
                break
            if len(vectors) == LARGEST_SUBSPACE:
                best = weights.T[: LARGEST_SUBSPACE // 4]
                vectors, products = ([combine(row, each) for row in best] for each in (vectors, products))
                matrix = np.diag(values[: len(best)])
            trial = self.preconditioned(residual)
        return value, mode
