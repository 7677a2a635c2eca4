"""How alike the states of one molecule are in two basis sets, from what the shapes stage reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pyscf import gto

from ...basis.molecule import build_mole
from ...levels import Level
from ...runtime.arrays import Array
from ...system import System

Shapes = Mapping[str, Array]


class Overlaps:
    """Squares of overlaps, as [state of the first basis, state of the second]."""

    def __init__(self, systems: Sequence[System], shapes: Sequence[Shapes]) -> None:
        self._between = gto.intor_cross("int1e_ovlp", *(build_mole(one, with_ecp=False) for one in systems))
        self._shapes = [{name: np.asarray(values) for name, values in own.items()} for own in shapes]

    def of_levels(self, levels: Sequence[Sequence[Level]]) -> Array:
        first, second = (
            own["orbitals"][:, [own["levels"].tolist().index([level.spin, level.index]) for level in chosen]]
            for own, chosen in zip(self._shapes, levels, strict=True)
        )
        return (first.T @ self._between @ second) ** 2

    def of_excitations(self) -> Array:
        """Each is Σ_k √w_k h_k e_k over its leading natural transition orbitals."""
        first, second = (own["transition_orbitals"] for own in self._shapes)
        holes, electrons = np.einsum("msak,ab,nsbl->smnkl", first, self._between, second, optimize=True)
        amplitudes = (np.sqrt(own["weights"] / own["weights"].sum(axis=1, keepdims=True)) for own in self._shapes)
        alike = np.equal.outer(*(own["spins"] for own in self._shapes)).transpose(0, 2, 1, 3)
        return np.einsum("mk,nl,mnkl->mn", *amplitudes, holes * electrons * alike) ** 2
