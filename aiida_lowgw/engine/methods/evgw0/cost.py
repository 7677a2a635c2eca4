"""What the evGW0 loop costs."""

from __future__ import annotations

from ...integrals.sizes import Sizes
from ...linalg.algebra import Demand
from ...linalg.cost import Layout, StageCost
from ...self_energy.cost import SelfEnergyCost

FLOPS_PER_LEVEL, FLOPS_PER_PAIR = 4e8, 5e5  # of all cycles


def cost(sizes: Sizes) -> StageCost:
    sigma = SelfEnergyCost(sizes)
    on, levels = Layout(sizes.task.resources, Demand(0, sigma.elements)), sigma.levels * sizes.spins
    work = on.shared(levels * (FLOPS_PER_LEVEL + FLOPS_PER_PAIR * sigma.near), levels)
    return on.cost(work, 2 * sigma.elements, 0, 0)
