"""K_μν = Σ_i (μi|iν) of a large system, for any interaction, from a fit around each group of localised orbitals.

A domain is a task of its own, whose size does not grow with the system's. Only the localisation is cubic.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...basis.shells import Shells
from ...integrals.few_orbitals import AT_ONCE, FEWEST, FewOrbitals, Reach, tolerance_for
from ...integrals.kernel import Metric
from ...integrals.tiling import ao_tiling
from ...linalg.algebra import Algebra, Piece
from ...linalg.matrix import PANEL, Matrix, invert_triangular, outer_square
from ...runtime.arrays import Array
from ...runtime.log import log_if_quiet
from ...system import Basis, System
from ..cost import domain_flops
from ..terms.fit_metric import small_factor
from .domains import Domain, Localised, find_domains

SAME_SPACE = 0.98  # the cosine of the largest angle by which the orbitals may turn, before new domains are sought
KEPT_PLANS = 2  # one for each spin
FLOPS_PER_PRODUCT, FLOPS_PER_ORBITAL = 600, 6  # of one integral; and of its use for one orbital
MOST_AT_ONCE = 4 * AT_ONCE  # orbitals of a pass over a domain's integrals
LEAST_SIZE = 2.0  # times the tolerance; an AO with smaller coefficients is dropped
FULL_SIZE = 40.0  # times the tolerance; an AO that stays counts as at least so large


def _sizes(coefficients: Array, reach: Reach) -> Array:
    """What each AO counts as, in choosing the products of some orbitals; 0 if they go without it.

    An AO that stays keeps its products with its neighbours. Without those, nearly dependent AOs at a domain's edge
    would not cancel, and would give the SCF a false soft mode.
    """
    largest = coefficients.max(axis=0)
    return np.maximum(largest, FULL_SIZE * reach.threshold) * (largest > LEAST_SIZE * reach.threshold)


@dataclass(frozen=True)
class Plan:
    """The domains and the cuts. They stay while the orbitals move little, so that K is a smooth function of those."""

    reference: Localised
    domains: list[Domain]
    reach: Reach
    sizes: list[Array]
    """The `_sizes` of each domain."""
    flops: Array
    doubles: float
    """That the largest domain needs for AT_ONCE orbitals."""

    def follow(self, algebra: Algebra, factor: Array) -> Array | None:
        """The orbitals of `factor`, turned towards the reference, as [i, AO]; None if they have moved too far."""
        if factor.shape != self.reference.overlaps.T.shape:
            return None
        left, cosines, right = algebra.team.agreed(lambda: np.linalg.svd(self.reference.overlaps @ factor))
        return left @ right @ factor.T if cosines[-1] > SAME_SPACE * cosines[0] else None


class LocalExchange:
    """Functions of the fit and products of AOs that count less than the `threshold` are left out."""

    def __init__(self, algebra: Algebra, system: System, basis: Basis, metric: Metric, threshold: float) -> None:
        self._algebra, self._system, self._metric, self._threshold = algebra, system, metric, threshold
        self._ao, self._aux = ao_tiling(system), Shells.place(basis, system.kinds, system.positions)
        self._plans: list[Plan] = []

    def _plan(self, factor: Matrix) -> Plan:
        local = Localised.of(self._algebra, self._system, factor)
        coefficients = np.abs(local.orbitals[:, self._ao.shells.order])
        reach = Reach(self._ao, tolerance_for(self._threshold, coefficients, coefficients))

        def flops(orbitals: Array, functions: int) -> float:
            products, reached = reach.counts(_sizes(coefficients[orbitals], reach))
            passes, padded = -(-len(orbitals) // MOST_AT_ONCE), len(orbitals) + -len(orbitals) % FEWEST
            integrals = products * (passes * FLOPS_PER_PRODUCT + padded * FLOPS_PER_ORBITAL)
            return domain_flops(functions, len(orbitals) * reached) + functions * (
                integrals + len(orbitals) * reached**2
            )

        domains = find_domains(self._aux, local.weights, self._threshold, flops)
        sizes = [_sizes(coefficients[domain.orbitals], reach) for domain in domains]
        counts = np.array([self._aux.sizes[domain.shells].sum() for domain in domains], float)
        reached = np.array([reach.counts(own)[1] for own in sizes])
        doubles = counts * (counts + 2 * AT_ONCE * reached) + 2 * reached**2
        costs = np.array([flops(domain.orbitals, count) for domain, count in zip(domains, counts, strict=True)])
        return Plan(local, domains, reach, sizes, costs, float(doubles.max()))

    def _localised(self, factor: Matrix) -> tuple[Plan, Array]:
        whole = self._algebra.whole(factor)
        for plan in self._plans:
            if (orbitals := plan.follow(self._algebra, whole)) is not None:
                return plan, orbitals
        self._plans = [plan := self._plan(factor), *self._plans[: KEPT_PLANS - 1]]
        return plan, plan.reference.orbitals

    def _of_domain(self, plan: Plan, orbitals: Array, at_once: int, k: int) -> Piece:
        """Bᵀ B with B = F⁻ᵀ (P|iμ), where FᵀF = (P|Q)."""
        domain, order = plan.domains[k], self._ao.shells.order
        exact = replace(self._metric, tolerance=Metric().tolerance)
        inverse = invert_triangular(small_factor(self._aux.take(domain.shells), exact))
        pairs, is_reached = plan.reach.of(plan.sizes[k])
        functions = order[np.repeat(is_reached, self._ao.shells.sizes)]
        total, metric = np.zeros((len(functions),) * 2), replace(self._metric, tolerance=plan.reach.threshold)
        for start in range(0, len(domain.orbitals), at_once):
            own = orbitals[domain.orbitals[start : start + at_once]][:, order].T * (plan.sizes[k] > 0)[:, None]
            rows = FewOrbitals(self._ao, self._aux, metric, own).with_aos(
                pairs, plan.sizes[k], is_reached, domain.shells
            )
            flat = rows.reshape(len(rows), -1)
            for first in reversed(range(0, len(flat), PANEL)):  # NumPy's products let other threads run, unlike SciPy's
                last = first + PANEL
                flat[first:last] = inverse[:last, first:last].T @ flat[:last]
            total += outer_square(rows.reshape(-1, len(functions)).T)
            del rows, flat
        log_if_quiet(f"Exchange of domain {k + 1} of {len(plan.domains)}")
        return Piece(functions, functions, total)

    def exchange(self, occupied: Matrix) -> Matrix:
        algebra, team, matrix = self._algebra, self._algebra.team, self._algebra.zeros((len(occupied),) * 2)
        if not occupied.shape[1]:
            return matrix
        plan, orbitals = self._localised(occupied)
        workers, room = team.workers(plan.doubles, "The exchange matrix")
        of_domain = partial(self._of_domain, plan, orbitals, min(MOST_AT_ONCE, AT_ONCE * int(room // plan.doubles)))
        own = team.share(range(len(plan.domains)), plan.flops)
        for turn in algebra.group.rounds(own, 1, workers if algebra.group.size > 1 else np.inf):
            algebra.add([matrix], team.map(of_domain, turn, workers))
        return algebra.complete(matrix)
