"""The Hartree term: E = ½ Tr(D J)."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.matrix import Matrix, dot
from .coulomb import Exact, Fitted
from .held_fit import HeldFit
from .term import Density, Setup, Term


@dataclass(frozen=True)
class Hartree(Term):
    IS_VXC = False
    integrals: Exact | Fitted | HeldFit

    @classmethod
    def of(cls, setup: Setup) -> Hartree:
        return cls(setup.coulomb)

    def evaluate(self, density: Density) -> tuple[float, list[Matrix]]:
        matrix = self.integrals.coulomb(density.total)
        return dot(density.total, matrix) / 2, [matrix] * len(density.factors)
