"""How a term of the Kohn-Sham potential declares itself."""

from __future__ import annotations

from collections.abc import Sequence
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
from .coulomb import ACCURATE, COARSE, Exact, Fitted

HELD_INTEGRALS = 0.5  # of the spare memory, that PySCF's four-centre integrals may take
DOUBLES_PER_MB = 2**17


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
        return Fitted(self.algebra, system, fitting_basis(system.basis, compact), COARSE if compact else metric)

    @cached_property
    def coulomb(self) -> Exact | Fitted:
        return self.integrals(ACCURATE)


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
