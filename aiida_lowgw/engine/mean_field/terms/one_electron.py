"""The part of the Hamiltonian that no density changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf.x2c.sfx2c1e import SpinFreeX2CHelper

from ...basis.shells import Shells
from ...integrals.kernel import Kernel, Metric
from ...integrals.tiling import ao_tiling
from ...linalg.algebra import Algebra, Piece
from ...linalg.matrix import Matrix, mirror
from ...runtime.arrays import Array
from ...system import System
from .products import Products

X2C_MATRICES = 20  # between primitive functions, that PySCF holds for it


def one_electron_matrix(algebra: Algebra, mol: Any, names: Sequence[str], axis: int | None = None) -> Matrix:
    """The sum of some of libcint's symmetric integrals; of a vector, the component along an `axis`."""
    slices, atoms = mol.aoslice_by_atom(), range(algebra.team.rank, mol.natm, algebra.team.size)

    def rows(atom: int) -> Piece:
        first, last, start, stop = slices[atom]
        values = np.sum([mol.intor(name, shls_slice=(first, last, first, mol.nbas)) for name in names], axis=0)
        return Piece(slice(start, stop), slice(start, mol.nao), values if axis is None else values[axis])

    return mirror(algebra.assemble((mol.nao, mol.nao), rows, atoms, np.ptp(slices[atoms, 2:], axis=1) * mol.nao))


def attraction(algebra: Algebra, system: System, positions: Array, charges: Array) -> Matrix:
    """Of point charges, by the kernel, which skips far more products of AOs than libcint does."""
    ao, exact = ao_tiling(system), Metric()
    products = Products(algebra, ao, exact.tolerance)
    return products.potential(
        Kernel(ao.shells, ao.shells, Shells.point_charges(positions), exact), -charges.astype(float)
    )


def nuclear_energy(system: System, mol: Any) -> float:
    """With that of the nuclei among the point charges, but not that of these among themselves."""
    table = np.reshape(system.point_charges, (-1, 4))
    at_atoms = [table[:, 0] @ (1 / np.linalg.norm(table[:, 1:] - place, axis=1)) for place in system.positions]
    return float(mol.energy_nuc() + mol.atom_charges() @ at_atoms)


def core_hamiltonian(algebra: Algebra, system: System, mol: Any, relativity: str | None) -> Matrix:
    """The kinetic energy, the nuclei and the ECPs, or the spin-free X2C Hamiltonian, which each rank forms whole; and
    the point charges."""
    if relativity == "x2c":
        algebra.team.room(X2C_MATRICES * mol.npgto_nr() ** 2, "The X2C Hamiltonian")
        core = algebra.distributed(SpinFreeX2CHelper(mol).get_hcore())
    else:
        core = one_electron_matrix(algebra, mol, ["int1e_kin"] + ["ECPscalar"] * bool(mol.has_ecp()))
        core += attraction(algebra, system, system.positions, mol.atom_charges())
    table = np.reshape(system.point_charges, (-1, 4))
    return core + attraction(algebra, system, table[:, 1:], table[:, 0]) if len(table) else core
