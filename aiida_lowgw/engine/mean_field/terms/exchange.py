"""A hybrid's exact exchange. Most cycles take it from a small fit, which is corrected by the accurate one at an anchor:

    K[D] ≈ K_small[D] + (K − K_small)[D_anchor]

The error is that of the small fit for the change of the density alone. A density that has moved far gets a new anchor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...integrals.kernel import Metric
from ...linalg.matrix import Matrix, dot, largest
from ...runtime.team import Team
from ..functional import Functional
from .coulomb import ACCURATE
from .term import Density, Setup, Term

SMALL_FIT_ERROR = 3e-3  # of the orbital gradient, relative to the root of the exchange energy of a change of density


def exchange_operators(functional: Functional, tolerance: float) -> list[tuple[float, Metric]]:
    """[plain + attenuated × erf(ωr)] / r as a sum of positive interactions, in which a fit can be made."""
    plain, attenuated, omega = functional.exact_exchange
    coulomb = [(plain, Metric(tolerance=tolerance))] * bool(plain)
    if not attenuated:
        return coulomb
    if min(plain, plain + attenuated) >= -1e-12:
        return [(1.0, Metric(omega=omega, tolerance=tolerance, plain=plain, attenuated=attenuated))]
    return [*coulomb, (attenuated, Metric(omega=omega, tolerance=tolerance))]


def trace_with_density(matrices: Sequence[Matrix], factors: Sequence[Matrix]) -> float:
    """Σ Tr(A F Fᵀ) over the channels."""
    return sum(dot(factor, matrix @ factor) for matrix, factor in zip(matrices, factors, strict=True))


class Exchange(Term):
    """A sum of parts, each a share and what gives K for some orbitals. It remembers its last result."""

    IS_VXC = True

    @classmethod
    def of(cls, setup: Setup) -> Exchange | None:
        operators = exchange_operators(setup.functional, ACCURATE.tolerance)
        parts = [(share, setup.exchange(metric)) for share, metric in operators]
        return cls(parts) if parts else None

    def __init__(self, parts: Sequence[tuple[float, Callable[[Matrix], Matrix]]]) -> None:
        self._parts = parts
        self._factors: Sequence[Matrix] = ()

    def knows(self, factors: Sequence[Matrix]) -> bool:
        shapes = [[factor.shape for factor in own] for own in (factors, self._factors)]
        return shapes[0] == shapes[1] and not any(largest(a - b) for a, b in zip(factors, self._factors, strict=True))

    def evaluate(self, density: Density) -> tuple[float, list[Matrix]]:
        if not self.knows(factors := density.factors):
            self._matrices = [
                sum(-share * len(factors) / 2 * part(factor) for share, part in self._parts) for factor in factors
            ]
            self._factors = factors
        return trace_with_density(self._matrices, factors) / 2, self._matrices


@dataclass
class Anchored(Term):
    """The formula above. `limit` is the orbital gradient that the SCF must reach."""

    IS_VXC = True
    team: Team
    accurate: Exchange
    small: Exchange
    limit: float
    error: float = 0.0
    """Of the orbital gradient at the last density, from its distance to the anchor."""
    _factors: Sequence[Matrix] = ()

    def _is_near(self, factors: Sequence[Matrix], small: Sequence[Matrix]) -> bool:
        if len(factors) != len(self._factors):
            return False
        change = [now - then for now, then in zip(small, self._small, strict=True)]
        energy = abs(trace_with_density(change, factors) - trace_with_density(change, self._factors))
        self.error = self.team.broadcast(SMALL_FIT_ERROR * energy**0.5)
        return self.error < self.limit

    def evaluate(self, density: Density) -> tuple[float, list[Matrix]]:
        (energy, small), factors = self.small.evaluate(density), density.factors
        if self.accurate.knows(factors) or not self._is_near(factors, small):
            self._factors, self._small, self.error = factors, small, 0.0
            self._difference = [
                good - poor for good, poor in zip(self.accurate.evaluate(density)[1], small, strict=True)
            ]
        energy += (
            trace_with_density(self._difference, factors) - trace_with_density(self._difference, self._factors) / 2
        )
        return energy, [matrix + difference for matrix, difference in zip(small, self._difference, strict=True)]
