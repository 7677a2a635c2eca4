"""Localised occupied orbitals in groups, each with the functions of a fit that its products need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, svd

from ...basis.molecule import build_mole
from ...basis.shells import Shells
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix
from ...runtime.arrays import Array
from ...system import System
from ..cost import LARGEST_DOMAIN
from ..terms.one_electron import one_electron_matrix

# What a function adds to a fit falls with its exponent and its l, compared with its atom's most diffuse one.
EXPONENT_POWER, PER_L, LEAST_SHARE = 1.5, 0.25, 1e-3
RIM = 10.0  # times the threshold: the functions up to there are the last to join a domain


@dataclass(frozen=True)
class Domain:
    orbitals: Array
    shells: Array
    """Of the fit, in falling order of importance."""
    core: int
    """So many of them are not on the rim."""


@dataclass(frozen=True)
class Localised:
    """Orbitals with the same density matrix, which every rank holds."""

    orbitals: Array
    overlaps: Array
    """With the AOs. Both are as [orbital, AO]."""
    weights: Array
    """On the atoms, as [orbital, atom]."""

    @classmethod
    def of(cls, algebra: Algebra, system: System, occupied: Matrix) -> Localised:
        """The closest to the projections of some AOs, which a pivoted QR chooses (Damle, Lin and Ying)."""
        mol = build_mole(system, with_ecp=False)
        orbitals = algebra.whole(occupied)
        overlaps = algebra.whole(one_electron_matrix(algebra, mol, ["int1e_ovlp"]) @ occupied)

        def turned() -> list[Array]:
            chosen = qr(overlaps.T, mode="r", pivoting=True, check_finite=False)[1][: overlaps.shape[1]]
            left, _, right = svd(overlaps[chosen])
            local, their_overlaps = (left @ right @ side.T for side in (orbitals, overlaps))
            return [local, their_overlaps, np.add.reduceat(their_overlaps**2, mol.aoslice_by_atom()[:, 2], axis=1)]

        return cls(*algebra.team.agreed(turned))


def _shares(aux: Shells) -> Array:
    """A guess of the part of an atom's exchange energy that is lost without each shell and the tighter ones."""
    most_diffuse = np.full(aux.atoms.max() + 1, np.inf)
    np.minimum.at(most_diffuse, aux.atoms, aux.exponents)
    shares = (most_diffuse[aux.atoms] / aux.exponents) ** EXPONENT_POWER * PER_L ** aux.table[:, 0]
    return np.maximum(LEAST_SHARE, shares)


def find_domains(aux: Shells, weights: Array, threshold: float, flops: Callable[[Array, int], float]) -> list[Domain]:
    """`weights` are those of the orbitals on the atoms, as [orbital, atom]. `flops` is the cost of fitting some
    orbitals with so many functions.

    A group is halved wherever two smaller fits cost less than one. So orbitals that reach far stay together.
    """
    shares, homes = _shares(aux), aux.atom_positions[weights.argmax(axis=1)]

    def cheapest(orbitals: Array) -> tuple[float, list[Domain]]:
        importance = weights[orbitals].sum(axis=0)[aux.atoms] * shares
        shells = np.argsort(-importance, kind="stable")[: (importance > threshold).sum()]
        size, places = aux.sizes[shells].sum(), homes[orbitals]
        whole = flops(orbitals, size), [Domain(orbitals, shells, (importance > RIM * threshold).sum())]
        if not (extent := np.ptp(places, axis=0)).any():
            return whole
        along = places[:, extent.argmax()]
        is_low = along < (along.min() + along.max()) / 2
        (low_flops, low), (high_flops, high) = cheapest(orbitals[is_low]), cheapest(orbitals[~is_low])
        halves = low_flops + high_flops, low + high
        return halves if halves[0] < whole[0] or size > LARGEST_DOMAIN else whole

    return cheapest(np.arange(len(weights)))[1]
