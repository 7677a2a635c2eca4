"""Where the SCF starts: the density of free atoms."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import gto, scf

from ..linalg.algebra import Algebra, Piece
from ..linalg.matrix import Matrix
from ..runtime.arrays import Array


def _free_atom(mol: Any, atom: int) -> Array:
    """The factor of its spherical density, between its own AOs."""
    kind = mol.atom_symbol(atom)
    alone = gto.M(atom=[(kind, (0, 0, 0))], basis=mol.basis, ecp=mol.ecp, spin=None, verbose=0, parse_arg=False)
    if gto.is_ghost_atom(kind):
        return np.zeros((alone.nao, 0))
    try:
        density = scf.hf.init_guess_by_minao(alone)
    except (AssertionError, IndexError, KeyError, ValueError, RuntimeError):  # PySCF does not know every ECP's core
        return np.zeros((alone.nao, 0))
    used = np.asarray(density.mo_occ) > 0
    return np.asarray(density.mo_coeff)[:, used] * np.sqrt(np.asarray(density.mo_occ)[used])


def atomic_factors(algebra: Algebra, mol: Any, spins: int) -> list[Matrix]:
    """F for each channel, with the sum of the atoms' densities as F Fᵀ."""
    kinds, slices = [mol.atom_symbol(atom) for atom in range(mol.natm)], mol.aoslice_by_atom()
    free = {kind: _free_atom(mol, kinds.index(kind)) / np.sqrt(spins) for kind in dict.fromkeys(kinds)}
    starts = np.cumsum([0, *(free[kind].shape[1] for kind in kinds)])

    def block(atom: int) -> Piece:
        return Piece(slice(*slices[atom, 2:]), slice(*starts[atom : atom + 2]), free[kinds[atom]])

    return [algebra.assemble((mol.nao, starts[-1]), block, algebra.team.share(range(mol.natm)), 1)] * spins
