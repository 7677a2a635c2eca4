"""What the core levels cost."""

from __future__ import annotations

from ...basis.core_shells import core_atoms
from ...integrals.cost import stored_integrals
from ...integrals.sizes import Sizes
from ...linalg.cost import StageCost
from ...self_energy.cost import FORM_FLOPS, SelfEnergyCost

REAL_AXIS_STEPS = 12  # products with ε for each residue


def cost(sizes: Sizes) -> StageCost:
    sigma, size, occupied = SelfEnergyCost(sizes), sizes.ri_functions, max(sizes.occupied)
    on, levels = sigma.layout(), sum(map(len, core_atoms(sizes.task.system, sizes.task.settings.core).values()))
    transitions = sum(count * (sizes.functions - count) for count in sizes.occupied) / on.groups
    work, buffers = sizes.transform(on, 2 * occupied + levels, sizes.functions, bool(stored_integrals(sizes)))
    work += on.product(levels * sizes.functions / on.groups, size, size, FORM_FLOPS) * sizes.points
    work += on.product(transitions, size, 4 * levels * occupied) * REAL_AXIS_STEPS
    doubles = (transitions * size + 2 * size**2) / on.members + buffers
    spilled = max(0.0, doubles - on.room) * on.ranks
    return on.cost(work * sizes.spins + on.verified(sigma.stack) * 2, doubles, spilled, 0)
