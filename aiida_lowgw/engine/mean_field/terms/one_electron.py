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


def nuclear_attraction(algebra: Algebra, system: System, charges: Array) -> Matrix:
    """By the kernel, which skips far more products of AOs than libcint does."""
    ao, nuclei, exact = ao_tiling(system), Shells.point_charges(system.positions), Metric()
    products = Products(algebra, ao, exact.tolerance)
    return products.potential(Kernel(ao.shells, ao.shells, nuclei, exact), -charges.astype(float))


def core_hamiltonian(algebra: Algebra, system: System, mol: Any, relativity: str | None) -> Matrix:
    """The kinetic energy, the nuclei and the ECPs; or the spin-free X2C Hamiltonian, which each rank forms whole."""
    if relativity == "x2c":
        algebra.team.room(X2C_MATRICES * mol.npgto_nr() ** 2, "The X2C Hamiltonian")
        return algebra.distributed(SpinFreeX2CHelper(mol).get_hcore())
    rest = one_electron_matrix(algebra, mol, ["int1e_kin"] + ["ECPscalar"] * bool(mol.has_ecp()))
    return rest + nuclear_attraction(algebra, system, mol.atom_charges())
