"""The Kohn-Sham potential J + v_xc of a density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from pyscf import lib, scf
from pyscf.dft import gen_grid, numint

from ..basis.fitting import fitting_basis, small_basis
from ..basis.shells import Shells
from ..integrals.kernel import Metric
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, dot, outer_square
from ..settings import Settings
from ..system import System
from .cost import HELD_SHARE, MATRICES
from .coulomb import ACCURATE, COARSE, Exact, Fitted
from .exchange import Exchange, ExchangeOf, exchange_operators, trace_with_density
from .field import Field, FieldOf
from .functional import Functional, functional
from .held_fit import held_size
from .methods import exchange_method
from .sampled import SampledField
from .xc import XcGrid

ROUGH_LEVEL, MIDDLING_LEVEL = 0, 1  # of PySCF's grids


@dataclass(frozen=True)
class Potential:
    algebra: Algebra
    mol: Any
    functional: Functional
    two_electron: Exact | Fitted
    """For the stability screen, and for Σx if it is the accurate potential."""
    coulomb: Callable[[Matrix], Matrix]
    grid: XcGrid | None
    vv10_grid: Any
    exchange: ExchangeOf | None
    sampled: SampledField | None = None
    """Takes the place of `coulomb` and of the grid's own matrices."""

    def _local(self, factors: Sequence[Matrix]) -> Field:
        densities = [outer_square(factor) for factor in factors]
        density = reduce(np.add, densities)
        hartree = self.coulomb(density)
        field = Field(dot(density, hartree) / 2, lambda: hartree, [hartree] * len(factors))
        if self.grid:
            field = field.plus(*self.grid.matrices(factors, densities))
        if self.vv10_grid:
            whole = self.algebra.whole(density)
            _, energy, matrix = numint.NumInt().nr_nlc_vxc(self.mol, self.vv10_grid, self.functional.name, whole)
            field = field.plus(energy, [self.algebra.distributed(matrix)] * len(factors))
        return field

    def __call__(self, factors: Sequence[Matrix]) -> Field:
        field = (self.sampled or self._local)(factors)
        return field.plus(*self.exchange(factors)) if self.exchange else field


def _grid(algebra: Algebra, system: System, mol: Any, xc: Functional, level: int) -> XcGrid | None:
    shells = Shells.place(system.basis, system.kinds, system.positions)
    return None if xc.kind == "HF" else XcGrid(algebra, mol, shells, xc.name, level)


def accurate_potential(algebra: Algebra, system: System, settings: Settings, mol: Any) -> Potential:
    xc, method = functional(settings.xc), exchange_method(system, settings)
    operators, plain = exchange_operators(*xc.exact_exchange, ACCURATE.tolerance), scf.hf.RHF(mol)
    plain.max_memory = lib.current_memory()[0] + 0.5 * algebra.team.room() / 2**17

    def integrals(metric: Metric) -> Exact | Fitted:
        if method == "exact":
            return Exact(algebra, plain, metric)
        compact = method == "ri" and not operators
        return Fitted(algebra, system, fitting_basis(system.basis, compact), COARSE if compact else metric)

    coulomb = integrals(ACCURATE)
    parts = [(share, (integrals(metric) if metric.omega else coulomb).exchange) for share, metric in operators]
    vv10 = gen_grid.Grids(mol).set(level=max(1, settings.grid_level - 1)).build() if xc.has_vv10 else None
    grid = _grid(algebra, system, mol, xc, settings.grid_level)
    return Potential(algebra, mol, xc, coulomb, coulomb.coulomb, grid, vv10, Exchange(parts) if parts else None)


def middling_potential(accurate: Potential, rough: Potential, system: System) -> Potential | None:
    """For the first correction: a third of the default grid's points, and the rough exchange. None if the accurate
    potential costs no more."""
    if accurate.grid and accurate.grid.level <= MIDDLING_LEVEL and not accurate.exchange:
        return None
    grid = _grid(accurate.algebra, system, accurate.mol, accurate.functional, MIDDLING_LEVEL)
    return replace(accurate, grid=grid, exchange=rough.exchange)


def _with_small_fits(accurate: Potential, system: System, operators: list[tuple[float, Metric]]) -> Potential | None:
    """A hybrid's potential with its exchange from fits that are held in memory; None if they have no room there."""
    algebra, size, basis = accurate.algebra, accurate.mol.nao, small_basis(system.basis)
    room = HELD_SHARE * (algebra.team.common_room() - algebra.share(2 * MATRICES * size**2))
    if len(operators) * held_size(size, system.size(basis), algebra.team.size) > room:
        return None
    coulomb = Fitted(algebra, system, basis, COARSE)
    held = [(Fitted(algebra, system, basis, one) if one.omega else coulomb).held() for _, one in operators]
    exchange = Exchange([(share, fit.exchange) for (share, _), fit in zip(operators, held, strict=True)])
    hartree = coulomb if operators[0][1].omega else held[0]
    return replace(accurate, two_electron=coulomb, coulomb=hartree.coulomb, exchange=exchange)


def rough_potential(accurate: Potential, system: System) -> Potential | None:
    """With a coarse grid and small fits. A hybrid has none if its small fit has no room in memory."""
    algebra, xc = accurate.algebra, accurate.functional
    operators = exchange_operators(*xc.exact_exchange, COARSE.tolerance)
    if not (fitted := _with_small_fits(accurate, system, operators) if operators else accurate):
        return None
    rough = replace(fitted, grid=(grid := _grid(algebra, system, accurate.mol, xc, ROUGH_LEVEL)), vv10_grid=None)
    is_hartree_held = any(not metric.omega for _, metric in operators)
    if grid and not is_hartree_held:
        return replace(rough, sampled=SampledField(algebra, system, grid, accurate.coulomb))
    return rough


class Corrected:
    """A rough potential, plus its difference from the accurate one at the density of `factors`."""

    def __init__(self, rough: FieldOf, factors: Sequence[Matrix], accurate: Field, approximate: Field) -> None:
        self._rough, self._hartrees = rough, (accurate.hartree, approximate.hartree)
        self._total = [good - poor for good, poor in zip(accurate.total, approximate.total, strict=True)]
        self._energy = accurate.energy - approximate.energy - trace_with_density(self._total, factors)
        self.latest = approximate
        """The rough field at the last density."""

    def __call__(self, factors: Sequence[Matrix]) -> Field:
        rough = self.latest = self._rough(factors)
        own, (good, poor) = rough.hartree, self._hartrees
        return Field(
            rough.energy + self._energy + trace_with_density(self._total, factors),
            lambda: own() + good() - poor(),
            [matrix + difference for matrix, difference in zip(rough.total, self._total, strict=True)],
        )
