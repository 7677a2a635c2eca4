"""Two-electron integrals of a few orbitals from their charges on the atoms: enough for the stability screen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ...linalg.algebra import Algebra
from ...runtime.arrays import Array
from ..terms.one_electron import one_electron_matrix

ON_ONE_ATOM = 1.0  # Ha; the repulsion of two valence electrons there is at most about this


@dataclass(frozen=True)
class Monopoles:
    """Mulliken's charges, with Ohno's interaction."""

    algebra: Algebra
    mol: Any

    def pair_integrals(self, occupied: Array, empty: Array) -> tuple[Array, Array]:
        """(ij|ab) and (ia|jb)."""
        algebra, mol, i, a = self.algebra, self.mol, slice(occupied.shape[1]), slice(occupied.shape[1], None)
        both = np.hstack([occupied, empty])
        overlaps = algebra.whole(one_electron_matrix(algebra, mol, ["int1e_ovlp"]) @ algebra.distributed(both))
        charges = np.add.reduceat(both[:, :, None] * overlaps[:, None], mol.aoslice_by_atom()[:, 2])
        charges = (charges + charges.transpose(0, 2, 1)) / 2
        potentials = np.tensordot(1 / np.hypot(cdist(*[mol.atom_coords()] * 2), 1 / ON_ONE_ATOM), charges, 1)
        direct = np.tensordot(charges[:, i, i], potentials[:, a, a], (0, 0))
        return direct, np.tensordot(charges[:, i, a], potentials[:, i, a], (0, 0))
