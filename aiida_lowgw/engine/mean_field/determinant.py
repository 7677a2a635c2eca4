"""A Slater determinant with its energy, Fock matrices and gradient, in an orthonormal basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf.x2c.sfx2c1e import SpinFreeX2CHelper

from ..errors import InputError
from ..runtime.arrays import Array
from ..runtime.team import Team
from .potential import Field, FieldOf, trace_with_density

DEPENDENT = 1e-7  # directions of the AO space with a smaller overlap eigenvalue are dropped
MISPLACED = 0.1  # electrons outside the lowest orbitals, from which on a state is not the ground state


def combine(weights: Sequence[float] | Array, terms: Sequence[list[Array]]) -> list[Array]:
    """The weighted sum of sets of matrices, each with one for each channel."""
    return [
        sum((w * one[spin] for w, one in zip(weights[1:], terms[1:], strict=True)), weights[0] * first)
        for spin, first in enumerate(terms[0])
    ]


def core_hamiltonian(team: Team, mol: Any, relativity: str | None) -> Array:
    """The kinetic energy, the nuclei and the ECPs; or the spin-free X2C Hamiltonian."""
    if relativity == "x2c":
        return SpinFreeX2CHelper(mol).get_hcore()
    core, offsets, shells = np.zeros((mol.nao, mol.nao)), mol.ao_loc_nr(), mol.aoslice_by_atom()

    def rows(atom: int) -> None:
        first, last = shells[atom, :2]
        block = sum(mol.intor(name, shls_slice=(first, last, 0, last)) for name in ("int1e_kin", "int1e_nuc"))
        core[offsets[first] : offsets[last], : offsets[last]] = block

    list(team.map(rows, range(team.rank, mol.natm, team.size)))
    core = np.tril(team.sum(core))
    return core + np.tril(core, -1).T + (mol.intor_symmetric("ECPscalar") if mol.has_ecp() else 0)


@dataclass(frozen=True)
class Space:
    """The orbitals that a basis offers, and the part of the Hamiltonian that no density changes."""

    team: Team
    overlap: Array
    orthonormal: Array
    """X, with Xᵀ S X = 1."""
    core: Array
    nuclear_energy: float

    @classmethod
    def of(cls, team: Team, mol: Any, relativity: str | None) -> Space:
        overlap = mol.intor_symmetric("int1e_ovlp")
        values, vectors = team.agreed(np.linalg.eigh, overlap)
        dropped = int((values <= DEPENDENT).sum())
        orthonormal = vectors[:, dropped:] / np.sqrt(values[dropped:])
        return cls(team, overlap, orthonormal, core_hamiltonian(team, mol, relativity), mol.energy_nuc())

    def eigh(self, matrix: Array) -> tuple[Array, ...]:
        return self.team.agreed(np.linalg.eigh, matrix)

    def dot(self, first: Sequence[Array], second: Sequence[Array]) -> float:
        """The scalar product of two sets of matrices, one for each channel."""
        return self.team.broadcast(sum(float(np.vdot(a, b)) for a, b in zip(first, second, strict=True)))

    def fock(self, field: Field) -> list[Array]:
        return [self.orthonormal.T @ (self.core + matrix) @ self.orthonormal for matrix in field.total]

    def factors(self, occupied: Sequence[Array]) -> list[Array]:
        """Of the density matrices between AOs."""
        return [self.orthonormal @ orbitals * np.sqrt(2 / len(occupied)) for orbitals in occupied]

    def lowest(self, fock: Sequence[Array], counts: Sequence[int]) -> list[Array]:
        """The orbitals that the aufbau principle occupies."""
        return [self.eigh(matrix)[1][:, :count].copy() for matrix, count in zip(fock, counts, strict=True)]

    def orthonormalised(self, orbitals: Array) -> Array:
        values, vectors = self.eigh(orbitals.T @ orbitals)
        return orbitals @ (vectors / np.sqrt(values))

    def determinant(self, occupied: list[Array], potential: FieldOf) -> Determinant:
        factors = self.factors(occupied)
        with self.team.step():
            field = potential(factors)
        return self.determinant_in(field, occupied)

    def determinant_in(self, field: Field, occupied: list[Array]) -> Determinant:
        """`field` is that of these very orbitals."""
        one_electron = trace_with_density([self.core] * len(occupied), self.factors(occupied))
        energy = self.team.broadcast(self.nuclear_energy + one_electron + field.energy)
        return Determinant(self, occupied, field, self.fock(field), energy)


@dataclass(frozen=True)
class Determinant:
    """Lists have one entry for a closed shell, and else one for each spin."""

    space: Space
    occupied: list[Array]
    """The occupied orbitals U, as columns."""
    field: Field
    fock: list[Array]
    energy: float

    @property
    def counts(self) -> list[int]:
        return [orbitals.shape[1] for orbitals in self.occupied]

    @property
    def occupation(self) -> int:
        return 2 // len(self.occupied)

    @cached_property
    def residuals(self) -> list[Array]:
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


def canonical_orbitals(state: Determinant) -> tuple[list[Array], list[Array]]:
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
