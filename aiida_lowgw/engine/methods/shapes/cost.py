"""What the shapes stage costs."""

from __future__ import annotations

from ...integrals.sizes import Sizes
from ...linalg.algebra import Demand
from ...linalg.cost import Layout, StageCost


def demand(sizes: Sizes) -> Demand:
    return Demand(2 * sizes.orbitals)


def cost(sizes: Sizes) -> StageCost:
    on = Layout(sizes.task.resources, demand(sizes))
    return on.cost(on.verified(sizes.orbitals) + on.loaded(sizes.orbitals), 0, 0, 0)
