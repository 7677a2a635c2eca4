"""How a term of the Kohn-Sham potential declares itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
from pyscf import lib, scf

from ...basis.fitting import fitting_basis
from ...integrals.kernel import Metric
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, outer_square
from ...task import Task
from ..field import Field
from ..functional import Functional, functional
from ..local.exchange import LocalExchange
from .coulomb import ACCURATE, COARSE, Exact, Fitted
from .fit_metric import IterativeMetric

HELD_INTEGRALS = 0.5  # of the spare memory, that PySCF's four-centre integrals may take
DOUBLES_PER_MB = 2**17
# In a large system, J cancels hundreds of Ha of the nuclei's attraction. If it lacks faint products of AOs, nearly
# dependent combinations of those sink below the gap, and the SCF occupies them.
LOST_REPULSION = 0.03  # the tolerance of those products, times Tr S⁻¹


def has_compact_fit(task: Task) -> bool:
    """Whether the fit serves J alone, and so can be smaller."""
    return task.numerics.ri_exchange and not any(functional(task.settings.xc).exact_exchange)


@dataclass(frozen=True)
class Density:
    factors: Sequence[Matrix]
    """F of each channel's density matrix F Fᵀ."""

    @cached_property
    def matrices(self) -> list[Matrix]:
        return [outer_square(factor) for factor in self.factors]

    @cached_property
    def total(self) -> Matrix:
        return reduce(np.add, self.matrices)


@dataclass(frozen=True)
class Setup:
    """What the terms of one SCF are made from."""

    algebra: Algebra
    task: Task
    mol: Any
    magnification: float = 1.0
    """Tr S⁻¹: what orthonormal orbitals make of an error between AOs."""

    @property
    def functional(self) -> Functional:
        return functional(self.task.settings.xc)

    @cached_property
    def _four_centre(self) -> Any:
        room = HELD_INTEGRALS * self.algebra.team.room() / DOUBLES_PER_MB
        return scf.hf.RHF(self.mol).set(max_memory=lib.current_memory()[0] + room)

    def integrals(self, metric: Metric) -> Exact | Fitted:
        """What gives J and K for an interaction."""
        system, numerics = self.task.system, self.task.numerics
        if numerics.exchange == "exact":
            return Exact(self.algebra, self._four_centre, metric)
        compact = has_compact_fit(self.task)
        basis = fitting_basis(system.basis, compact)
        coarsest = LOST_REPULSION / self.magnification if numerics.iterative_fit else np.inf
        return Fitted(self.algebra, system, basis, COARSE if compact else metric, numerics.iterative_fit, coarsest)

    def exchange(self, metric: Metric) -> Callable[[Matrix], Matrix]:
        """What gives K of some orbitals for an interaction."""
        system, threshold = self.task.system, self.task.numerics.local_exchange
        if threshold:
            return LocalExchange(self.algebra, system, fitting_basis(system.basis), metric, threshold).exchange
        return (self.integrals(metric) if metric.omega else self.coulomb).exchange

    @cached_property
    def coulomb(self) -> Exact | Fitted:
        return self.integrals(ACCURATE)

    @property
    def fit_errors(self) -> dict[str, float]:
        """The Coulomb norm of what the last fit of J missed. A level's own density has a norm of about 1."""
        solver = self.coulomb.solver if isinstance(self.coulomb, Fitted) else None
        return {"iterative_fit": solver.error} if isinstance(solver, IterativeMetric) else {}


class Term:
    IS_VXC: ClassVar[bool]
    """Whether its potential counts as v_xc, which Σ replaces."""

    @classmethod
    def of(cls, setup: Setup) -> Term | None:
        """None if this SCF has no such term."""
        raise NotImplementedError

    def evaluate(self, density: Density) -> tuple[float, list[Matrix]]:
        """Its energy, and its potential for each channel."""
        raise NotImplementedError

    def field(self, density: Density) -> Field:
        energy, matrices = self.evaluate(density)
        rest = 0.0 if self.IS_VXC else matrices[0]
        return Field(energy, matrices, lambda: rest)
