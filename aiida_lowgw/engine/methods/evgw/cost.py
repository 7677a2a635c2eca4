"""What the evGW loop costs."""

from __future__ import annotations

from ...integrals.sizes import Sizes
from ...linalg.cost import PROCESS, Layout, StageCost
from ...screening.cost import ScreeningCost
from ...self_energy.cost import SelfEnergyCost
from ..evgw0 import cost as loop

SCREENINGS, REPEATED_SHARE = 5, 0.6  # the new W, and the part of the screening stage that each repeats


def cost(sizes: Sizes) -> StageCost:
    """Each new W costs as much as the first, but for the fit and the subspace."""
    screening, self_energy = ScreeningCost(sizes), SelfEnergyCost(sizes)
    first, sigma = screening.cost(), self_energy.cost()
    on = Layout(sizes.task.resources, self_energy.demand().joined(screening.demand()))
    work = (first.work * REPEATED_SHARE + sigma.work + loop.cost(sizes).work) * SCREENINGS
    return on.cost(work, (first.memory + sigma.memory - 2 * PROCESS) / 8, (first.disk + sigma.disk) / 8, 0)
