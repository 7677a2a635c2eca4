"""A Slater determinant with its energy, Fock matrices and gradient, in an orthonormal basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.algebra import Algebra
from ..linalg.eigen import eigh_in_place
from ..linalg.matrix import Matrix, add_to_diagonal, cholesky, dot, invert_triangular, largest, multiply
from ..runtime.arrays import Array
from ..runtime.team import Team
from ..task import Task
from .field import Field, FieldOf
from .terms.exchange import trace_with_density
from .terms.one_electron import core_hamiltonian, nuclear_energy, one_electron_matrix

DEPENDENT = 1e-7  # directions of the AO space with a smaller overlap eigenvalue are dropped
MISPLACED = 0.1  # electrons outside the lowest orbitals, from which on a state is not the ground state
SINGLE_NOISE = 1e-5  # times the largest element of F: far more than the gradient per orbital that rounding leaves
FIRST_GRADIENT = 0.01  # per orbital, that the orbitals of a first density have at least


def combine(weights: Sequence[float] | Array, terms: Sequence[list[Matrix]]) -> list[Matrix]:
    """The weighted sum of sets of matrices, each with one for each channel."""
    return [
        sum((w * one[spin] for w, one in zip(weights[1:], terms[1:], strict=True)), weights[0] * first)
        for spin, first in enumerate(terms[0])
    ]


def _single_eigh(symmetric: Array) -> tuple[Array, Array]:
    return eigh_in_place(symmetric.astype(np.float32))


def _is_independent(algebra: Algebra, overlap: Matrix) -> bool:
    """Whether no direction must be dropped."""
    try:
        cholesky(add_to_diagonal(overlap.copy(), -DEPENDENT))
    except np.linalg.LinAlgError:
        return all(algebra.team.gather(False))
    return all(algebra.team.gather(True))


@dataclass(frozen=True)
class Space:
    """The orbitals that a basis offers, and the part of the Hamiltonian that no density changes."""

    algebra: Algebra
    overlap: Matrix
    orthonormal: Matrix
    """X, with Xᵀ S X = 1."""
    core: Matrix
    nuclear_energy: float
    is_large: bool = False
    """If so, X is upper triangular, and the first eigenproblems may be in single precision."""

    @classmethod
    def of(cls, algebra: Algebra, task: Task, mol: Any) -> Space:
        overlap = one_electron_matrix(algebra, mol, ["int1e_ovlp"])
        if is_large := bool(task.numerics.settled_orbitals) and _is_independent(algebra, overlap):
            orthonormal = invert_triangular(cholesky(overlap.copy()))
        else:
            values, vectors = algebra.eigh(overlap)
            dropped = int((values <= DEPENDENT).sum())
            orthonormal = vectors[:, dropped:] / np.sqrt(values[dropped:])
        core = core_hamiltonian(algebra, task.system, mol, task.settings.relativity)
        return cls(algebra, overlap, orthonormal, core, nuclear_energy(task.system, mol), is_large)

    @property
    def team(self) -> Team:
        return self.algebra.team

    def eigh(self, matrix: Matrix) -> tuple[Array, Matrix]:
        return self.algebra.eigh(matrix)

    def rough_eigh(self, fock: Matrix, count: int, gradient: float) -> tuple[Array, Matrix, Matrix]:
        """With the lowest `count` vectors apart. Their rounding is small beside this `gradient` per orbital."""
        is_possible = self.is_large and self.algebra.group.size == 1 and count
        if is_possible and self.team.broadcast(gradient > SINGLE_NOISE * largest(fock)):
            values, vectors = (part.astype(float) for part in self.team.agreed(_single_eigh, fock))
            return values, vectors, self.orthonormalised(vectors[:, :count])
        values, vectors = self.eigh(fock)
        return values, vectors, vectors[:, :count].copy()

    def transformed(self, matrix: Matrix, transposed: bool = False) -> Matrix:
        """X times it, or Xᵀ."""
        if self.is_large:
            return multiply(matrix.copy(), self.orthonormal, on_left=True, transposed=transposed)
        return (self.orthonormal.T if transposed else self.orthonormal) @ matrix

    def dot(self, first: Sequence[Matrix], second: Sequence[Matrix]) -> float:
        """The scalar product of two sets of matrices, one for each channel."""
        return self.team.broadcast(sum(dot(a, b) for a, b in zip(first, second, strict=True)))

    def fock(self, field: Field) -> list[Matrix]:
        return [self.transformed(self.transformed(self.core + v, True).T, True) for v in field.total]

    def factors(self, occupied: Sequence[Matrix]) -> list[Matrix]:
        """Of the density matrices between AOs."""
        return [self.transformed(orbitals) * np.sqrt(2 / len(occupied)) for orbitals in occupied]

    def lowest(self, fock: Sequence[Matrix], counts: Sequence[int]) -> list[Matrix]:
        """The orbitals that the aufbau principle occupies."""
        return [self.rough_eigh(f, count, FIRST_GRADIENT)[2] for f, count in zip(fock, counts, strict=True)]

    def transitions(self, occupied: Array, empty: Array) -> Matrix:
        """ε_a − ε_i of these energies."""
        return self.algebra.filled((len(empty), len(occupied)), lambda a, i: empty[a, None] - occupied[i])

    def orthonormalised(self, orbitals: Matrix) -> Matrix:
        values, vectors = self.eigh(orbitals.T @ orbitals)
        return orbitals @ (vectors / np.sqrt(values))

    def occupied_by(self, factors: Sequence[Matrix]) -> list[Matrix]:
        """The orbitals that some AO coefficients span."""
        return [self.orthonormalised(self.orthonormal.T @ (self.overlap @ factor)) for factor in factors]

    def determinant(self, occupied: list[Matrix], potential: FieldOf) -> Determinant:
        factors = self.factors(occupied)
        with self.team.step():
            field = potential(factors)
        one_electron = trace_with_density([self.core] * len(occupied), factors)
        energy = self.team.broadcast(self.nuclear_energy + one_electron + field.energy)
        return Determinant(self, occupied, factors, field, energy)


@dataclass(frozen=True)
class Determinant:
    """Lists have one entry for a closed shell, and else one for each spin."""

    space: Space
    occupied: list[Matrix]
    """The occupied orbitals U, as columns."""
    factors: list[Matrix]
    """Of the density matrices between AOs."""
    field: Field
    energy: float

    @cached_property
    def fock(self) -> list[Matrix]:
        return self.space.fock(self.field)

    @cached_property
    def spectra(self) -> list[tuple[Array, Matrix]]:
        """The eigenvalues and eigenvectors of the Fock matrices."""
        return list(map(self.space.eigh, self.fock))

    @property
    def counts(self) -> list[int]:
        return [orbitals.shape[1] for orbitals in self.occupied]

    @property
    def occupation(self) -> int:
        return 2 // len(self.occupied)

    @cached_property
    def residuals(self) -> list[Matrix]:
        """(1 − U Uᵀ) F U, which vanishes at self-consistency."""
        space, pairs = self.space, zip(self.field.total, self.factors, strict=True)
        products = [space.transformed((space.core + v) @ c, True) / self.occupation**0.5 for v, c in pairs]
        return [fu - u @ (u.T @ fu) for fu, u in zip(products, self.occupied, strict=True)]

    @cached_property
    def gradient(self) -> float:
        """The norm of the orbital gradient, as PySCF defines it."""
        return self.occupation * self.space.dot(self.residuals, self.residuals) ** 0.5

    @cached_property
    def is_aufbau(self) -> bool:
        """Whether the occupied orbitals are the lowest ones."""
        overlaps = [w[:, : u.shape[1]].T @ u for (_, w), u in zip(self.spectra, self.occupied, strict=True)]
        return all(len(overlap) - self.space.dot([overlap], [overlap]) <= MISPLACED for overlap in overlaps)

    @property
    def spin_squared(self) -> float:
        """⟨S²⟩ = S_z (S_z + 1) + N_β − Σ |⟨i α|j β⟩|²."""
        if len(self.occupied) == 1:
            return 0.0
        (up, down), overlap = self.counts, self.occupied[0].T @ self.occupied[1]
        return (up - down) * (up - down + 2) / 4 + max(0.0, down - self.space.dot([overlap], [overlap]))


def canonical_orbitals(state: Determinant) -> tuple[list[Array], list[Matrix]]:
    """The energies and AO coefficients of each channel's orbitals. The lowest must be the occupied ones."""
    if not state.is_aufbau:
        raise InputError(
            "The mean field has no gap: it converges only with an empty level below an occupied one. "
            "Try another --spin (--spin 2 for a closed shell), or a hybrid --xc."
        )
    return [values for values, _ in state.spectra], [state.space.transformed(vectors) for _, vectors in state.spectra]
