"""A Slater determinant with its energy, Fock matrices and gradient, in an orthonormal basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf.x2c.sfx2c1e import SpinFreeX2CHelper

from ..errors import InputError
from ..linalg.algebra import Algebra, Piece
from ..linalg.matrix import Matrix, dot, mirror
from ..runtime.arrays import Array
from ..runtime.team import Team
from .field import Field, FieldOf
from .terms.exchange import trace_with_density

DEPENDENT = 1e-7  # directions of the AO space with a smaller overlap eigenvalue are dropped
MISPLACED = 0.1  # electrons outside the lowest orbitals, from which on a state is not the ground state
X2C_MATRICES = 20  # between primitive functions, that PySCF holds for it


def combine(weights: Sequence[float] | Array, terms: Sequence[list[Matrix]]) -> list[Matrix]:
    """The weighted sum of sets of matrices, each with one for each channel."""
    return [
        sum((w * one[spin] for w, one in zip(weights[1:], terms[1:], strict=True)), weights[0] * first)
        for spin, first in enumerate(terms[0])
    ]


def one_electron_matrix(algebra: Algebra, mol: Any, names: Sequence[str], axis: int | None = None) -> Matrix:
    """The sum of some of libcint's symmetric integrals; of a vector, the component along an `axis`."""
    slices, atoms = mol.aoslice_by_atom(), range(algebra.team.rank, mol.natm, algebra.team.size)

    def rows(atom: int) -> Piece:
        first, last, start, stop = slices[atom]
        values = np.sum([mol.intor(name, shls_slice=(first, last, first, mol.nbas)) for name in names], axis=0)
        return Piece(slice(start, stop), slice(start, mol.nao), values if axis is None else values[axis])

    return mirror(algebra.assemble((mol.nao, mol.nao), rows, atoms, np.ptp(slices[atoms, 2:], axis=1) * mol.nao))


def core_hamiltonian(algebra: Algebra, mol: Any, relativity: str | None) -> Matrix:
    """The kinetic energy, the nuclei and the ECPs; or the spin-free X2C Hamiltonian, which each rank forms whole."""
    if relativity == "x2c":
        algebra.team.room(X2C_MATRICES * mol.npgto_nr() ** 2, "The X2C Hamiltonian")
        return algebra.distributed(SpinFreeX2CHelper(mol).get_hcore())
    return one_electron_matrix(algebra, mol, ["int1e_kin", "int1e_nuc"] + ["ECPscalar"] * bool(mol.has_ecp()))


@dataclass(frozen=True)
class Space:
    """The orbitals that a basis offers, and the part of the Hamiltonian that no density changes."""

    algebra: Algebra
    overlap: Matrix
    orthonormal: Matrix
    """X, with Xᵀ S X = 1."""
    core: Matrix
    nuclear_energy: float

    @classmethod
    def of(cls, algebra: Algebra, mol: Any, relativity: str | None) -> Space:
        overlap = one_electron_matrix(algebra, mol, ["int1e_ovlp"])
        values, vectors = algebra.eigh(overlap)
        dropped = int((values <= DEPENDENT).sum())
        orthonormal = vectors[:, dropped:] / np.sqrt(values[dropped:])
        return cls(algebra, overlap, orthonormal, core_hamiltonian(algebra, mol, relativity), mol.energy_nuc())

    @property
    def team(self) -> Team:
        return self.algebra.team

    def eigh(self, matrix: Matrix) -> tuple[Array, Matrix]:
        return self.algebra.eigh(matrix)

    def dot(self, first: Sequence[Matrix], second: Sequence[Matrix]) -> float:
        """The scalar product of two sets of matrices, one for each channel."""
        return self.team.broadcast(sum(dot(a, b) for a, b in zip(first, second, strict=True)))

    def fock(self, field: Field) -> list[Matrix]:
        return [self.orthonormal.T @ (self.core + matrix) @ self.orthonormal for matrix in field.total]

    def factors(self, occupied: Sequence[Matrix]) -> list[Matrix]:
        """Of the density matrices between AOs."""
        return [self.orthonormal @ orbitals * np.sqrt(2 / len(occupied)) for orbitals in occupied]

    def lowest(self, fock: Sequence[Matrix], counts: Sequence[int]) -> list[Matrix]:
        """The orbitals that the aufbau principle occupies."""
        return [self.eigh(matrix)[1][:, :count].copy() for matrix, count in zip(fock, counts, strict=True)]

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
        return self.determinant_in(field, occupied)

    def determinant_in(self, field: Field, occupied: list[Matrix]) -> Determinant:
        """`field` is that of these very orbitals."""
        one_electron = trace_with_density([self.core] * len(occupied), self.factors(occupied))
        energy = self.team.broadcast(self.nuclear_energy + one_electron + field.energy)
        return Determinant(self, occupied, field, self.fock(field), energy)


@dataclass(frozen=True)
class Determinant:
    """Lists have one entry for a closed shell, and else one for each spin."""

    space: Space
    occupied: list[Matrix]
    """The occupied orbitals U, as columns."""
    field: Field
    fock: list[Matrix]
    energy: float

    @property
    def counts(self) -> list[int]:
        return [orbitals.shape[1] for orbitals in self.occupied]

    @property
    def occupation(self) -> int:
        return 2 // len(self.occupied)

    @cached_property
    def residuals(self) -> list[Matrix]:
        """(1 − U Uᵀ) F U, which vanishes at self-consistency."""
        products = [fock @ orbitals for fock, orbitals in zip(self.fock, self.occupied, strict=True)]
        return [fu - u @ (u.T @ fu) for fu, u in zip(products, self.occupied, strict=True)]

    @cached_property
    def gradient(self) -> float:
        """The norm of the orbital gradient, as PySCF defines it."""
        return self.occupation * self.space.dot(self.residuals, self.residuals) ** 0.5

    @property
    def spin_squared(self) -> float:
        """⟨S²⟩ = S_z (S_z + 1) + N_β − Σ |⟨i α|j β⟩|²."""
        if len(self.occupied) == 1:
            return 0.0
        (up, down), overlap = self.counts, self.occupied[0].T @ self.occupied[1]
        return (up - down) * (up - down + 2) / 4 + max(0.0, down - self.space.dot([overlap], [overlap]))


def canonical_orbitals(state: Determinant) -> tuple[list[Array], list[Matrix]]:
    """The energies and AO coefficients of each channel's orbitals. The lowest must be the occupied ones."""
    energies, coefficients = [], []
    for fock, occupied in zip(state.fock, state.occupied, strict=True):
        values, vectors = state.space.eigh(fock)
        overlap = vectors[:, : occupied.shape[1]].T @ occupied
        if occupied.shape[1] - state.space.dot([overlap], [overlap]) > MISPLACED:
            raise InputError(
                "The mean field has no gap: it converges only with an empty level below an occupied one. "
                "Try another --spin (--spin 2 for a closed shell), or a hybrid --xc."
            )
        energies.append(values)
        coefficients.append(state.space.orthonormal @ vectors)
    return energies, coefficients
