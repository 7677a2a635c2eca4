"""The Kohn-Sham potential J + v_xc of a density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pyscf import lib, scf
from pyscf.dft import gen_grid, numint

from ..basis.shells import Shells
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, dot
from ..settings import Settings
from ..system import System
from .cost import LARGEST_CACHE, MATRICES
from .coulomb import Exact, Fitted
from .functional import functional
from .methods import exchange_method
from .xc import XcGrid

CACHE_SHARE = 0.3  # of the spare memory, for AO values


@dataclass(frozen=True)
class Field:
    """A potential at one density, as matrices between AOs."""

    energy: float
    """E_H + E_xc."""
    hartree: Matrix
    total: list[Matrix]
    """J + v_xc of each spin channel, with a hybrid's share of exact exchange."""


FieldOf = Callable[[Sequence[Matrix]], Field]
"""From the factor F of each channel's density matrix F Fᵀ; a single channel holds both spins."""


def trace_with_density(matrices: Sequence[Matrix], factors: Sequence[Matrix]) -> float:
    """Σ Tr(A F Fᵀ) over the channels."""
    return sum(dot(factor, matrix @ factor) for matrix, factor in zip(matrices, factors, strict=True))


class Potential:
    """A `rough` one, with a coarse grid and a small fit, serves the first cycles."""

    def __init__(self, algebra: Algebra, system: System, settings: Settings, mol: Any, rough: bool) -> None:
        self._algebra, self._mol, self.functional, team = algebra, mol, functional(settings.xc), algebra.team
        share, long_range, omega = self.functional.exact_exchange
        method = exchange_method(system, settings)
        self.two_electron: Exact | Fitted
        if method == "exact":
            plain = scf.hf.RHF(mol)
            plain.max_memory = lib.current_memory()[0] + 0.5 * team.room() / 2**17
            self.two_electron = Exact(algebra, plain)
        else:
            compact = (rough or method == "ri") and not (share or long_range)
            self.two_electron = Fitted(algebra, system, compact=compact)
        self.exchanges: list[tuple[float, Exact | Fitted]] = [(share, self.two_electron)] if share else []
        """The parts of the exact exchange: the share of each, and its integrals."""
        if long_range:
            attenuated = Exact(algebra, plain, omega) if method == "exact" else Fitted(algebra, system, omega)
            self.exchanges.append((long_range, attenuated))
        self.grid = self._vv10_grid = None
        if self.functional.kind != "HF":
            shells = Shells.place(system.basis, system.kinds, system.positions)
            cache = min(LARGEST_CACHE, CACHE_SHARE * (team.room() - algebra.share(2 * MATRICES * shells.size**2)))
            self.grid = XcGrid(algebra, mol, shells, self.functional.name, 0 if rough else settings.grid_level, cache)
        if self.functional.has_vv10 and not rough:
            self._vv10_grid = gen_grid.Grids(mol).set(level=max(1, settings.grid_level - 1)).build()

    def __call__(self, factors: Sequence[Matrix]) -> Field:
        densities = [factor @ factor.T for factor in factors]
        density = reduce(np.add, densities)
        hartree = self.two_electron.coulomb(density)
        energy, matrices = dot(density, hartree) / 2, [hartree] * len(factors)
        if self.grid:
            local, vxc = self.grid.matrices(factors, densities)
            energy, matrices = energy + local, [hartree + matrix for matrix in vxc]
        if self._vv10_grid:
            whole = self._algebra.whole(density)
            _, vv10, nonlocal_ = numint.NumInt().nr_nlc_vxc(self._mol, self._vv10_grid, self.functional.name, whole)
            energy, matrices = energy + vv10, [matrix + self._algebra.distributed(nonlocal_) for matrix in matrices]
        for share, integrals in self.exchanges:
            exchange = [share * len(factors) / 2 * integrals.exchange(factor) for factor in factors]
            energy -= trace_with_density(exchange, factors) / 2
            matrices = [matrix - part for matrix, part in zip(matrices, exchange, strict=True)]
        return Field(energy, hartree, matrices)


class Corrected:
    """A rough potential, plus its difference from the accurate one at the density of `factors`."""

    def __init__(self, rough: FieldOf, factors: Sequence[Matrix], accurate: Field, approximate: Field) -> None:
        self._rough, self._hartree = rough, accurate.hartree - approximate.hartree
        self._total = [good - poor for good, poor in zip(accurate.total, approximate.total, strict=True)]
        self._energy = accurate.energy - approximate.energy - trace_with_density(self._total, factors)
        self.latest = approximate
        """The rough field at the last density."""

    def __call__(self, factors: Sequence[Matrix]) -> Field:
        rough = self.latest = self._rough(factors)
        return Field(
            rough.energy + self._energy + trace_with_density(self._total, factors),
            rough.hartree + self._hartree,
            [matrix + difference for matrix, difference in zip(rough.total, self._total, strict=True)],
        )
