"""What a smaller fit does to a level, measured on a few atoms.

The error of a fitted integral is the interaction of two residuals, which have neither charge nor low multipoles. So it
is a sum of local parts. A patch around the atom that holds most of a level gives it per unit of the level's weight.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from pyscf.gto import intor_cross
from scipy.linalg import pinvh
from scipy.spatial.distance import cdist

from ..basis.fitting import fitting_basis
from ..basis.molecule import build_mole
from ..basis.orbitals import Channel
from ..integrals.kernel import Metric
from ..integrals.orbital_pairs import OrbitalPairs
from ..integrals.tensor import Tensor
from ..integrals.tiling import Pattern, ao_tiling, aux_tiling
from ..integrals.two_centre import screening_factor
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, column_dots, gram_factor, multiply, outer_square
from ..runtime.arrays import Array
from ..system import HARTREE, System
from .terms.coulomb import COARSE, Fitted
from .terms.products import PAIR_THRESHOLD

PATCH_ATOMS, MOST_PATCHES = 6, 3
FITTING_ATOMS = 12  # whose RI functions a patch takes: those of the neighbours help to fit its products
REDUNDANT = 1e-4  # overlap eigenvalue of the directions of a patch's basis that a projection leaves out
SAFETY = 1.5  # for the parts of a level that lie elsewhere, and for the response of the density


def _part(system: System, atoms: Array) -> System:
    return system.at(system.positions[atoms]).model_copy(update={"kinds": tuple(system.kinds[a] for a in atoms)})


def _nearest(distances: Array, count: int) -> Array:
    return np.sort(np.argsort(distances.round(6), kind="stable")[:count])


@dataclass(frozen=True)
class Patch:
    """Some atoms, with the projections of orbitals on their AOs."""

    algebra: Algebra
    system: System
    surroundings: System
    """With its nearest neighbours."""
    levels: Matrix
    """Normalised."""
    occupied: Matrix
    """The factor of one spin's density matrix."""

    @classmethod
    def cut(cls, algebra: Algebra, system: System, atoms: Array, levels: Array, occupied: Matrix) -> Patch:
        part, distances = _part(system, atoms), cdist(system.positions[atoms], system.positions).min(axis=0)
        own, whole = (build_mole(one, with_ecp=False) for one in (part, system))
        overlap = own.intor("int1e_ovlp")
        projector = pinvh(overlap, atol=REDUNDANT) @ intor_cross("int1e_ovlp", own, whole)
        levels, occupied = projector @ levels, algebra.whole(algebra.distributed(projector) @ occupied)
        levels /= np.sqrt(column_dots(levels, overlap @ levels))
        factor = algebra.team.broadcast(gram_factor(outer_square(occupied)))
        surroundings = _part(system, _nearest(distances, FITTING_ATOMS))
        return cls(algebra, part, surroundings, algebra.distributed(levels), algebra.distributed(factor))

    def _fit(self, compact: bool) -> Fitted:
        basis = fitting_basis(self.system.basis, compact)
        return Fitted(self.algebra, self.system, basis, COARSE) if compact else Fitted(self.algebra, self.system, basis)

    def hartree_error(self) -> Array:
        """Of ⟨n|J|n⟩ with the compact fit, if both spins have this density."""
        density = 2 * outer_square(self.occupied)
        change = self._fit(compact=True).coulomb(density) - self._fit(compact=False).coulomb(density)
        return column_dots(self.levels, change @ self.levels)

    def exchange_error(self, metric: Metric) -> Array:
        """Of Σx by the paper's formula, in the RI basis and its metric."""
        algebra, system = self.algebra, self.system
        aux = aux_tiling(self.surroundings, system.ri_basis)
        tensor = Tensor(Pattern.build(ao_tiling(system), aux, np.inf, PAIR_THRESHOLD), metric)
        factor, pairs = (
            screening_factor(algebra, aux, metric)[0],
            OrbitalPairs(algebra, tensor, self.levels, self.occupied),
        )
        fitted = pairs.squared_norms(lambda rows: multiply(rows, factor, transposed=True))
        return fitted - self._fit(compact=False).exchange_diagonal(self.occupied, self.levels)


def _homes(system: System, levels: Array) -> Array:
    """For each level, the atom with its largest Mulliken population."""
    mol = build_mole(system, with_ecp=False)
    populations = [
        column_dots(levels[start:stop], mol.intor("int1e_ovlp", shls_slice=(first, last, 0, mol.nbas)) @ levels)
        for first, last, start, stop in mol.aoslice_by_atom()
    ]
    return np.round(populations, 6).argmax(axis=0)


def _patches(system: System, homes: Array, order: Array) -> Iterator[tuple[Array, Array]]:
    """The atoms of a patch for each kind of atom that is a level's home, and the levels that are at home among them."""
    seen: set[str] = set()
    for home in homes[order]:
        if system.kinds[home] not in seen and len(seen) < MOST_PATCHES:
            atoms = _nearest(np.linalg.norm(system.positions - system.positions[home], axis=1), PATCH_ATOMS)
            inside = np.isin(homes, atoms)
            seen |= {system.kinds[atom] for atom in homes[inside]}
            yield atoms, inside


def errors_on_patches(
    algebra: Algebra, system: System, channel: Channel, levels: Array, measure: Callable[[Patch], Array]
) -> Array:
    """In eV, for each of the `levels`. Those outside the patches take the largest error of the others."""
    if not channel.occupied or not len(levels):
        return np.zeros(len(levels))
    errors = np.full(len(levels), np.nan)
    coefficients = algebra.whole(algebra.select(channel.coefficients, None, levels))
    homes = algebra.team.broadcast(_homes(system, coefficients))
    from_the_gap = np.argsort(np.abs(levels + 0.5 - channel.occupied), kind="stable")
    for atoms, inside in _patches(system, homes, from_the_gap):
        patch = Patch.cut(algebra, system, atoms, coefficients[:, inside], channel.coefficients[:, : channel.occupied])
        errors[inside] = np.abs(measure(patch))
    return SAFETY * HARTREE * algebra.team.broadcast(np.nan_to_num(errors, nan=np.nanmax(errors)))
