"""What the RPA energy costs: a Fock matrix with exact exchange, and two factorisations at each frequency."""

from __future__ import annotations

from dataclasses import replace

from ...integrals.sizes import Sizes
from ...linalg.cost import INVERSE, Layout, StageCost
from ...mean_field import cost as mean_field
from ...screening.cost import least_demand


def cost(sizes: Sizes) -> StageCost:
    task, size = sizes.task, sizes.ri_functions
    numerics = task.numerics.replace(ri_exchange=False, rough_scf=False)
    scf = mean_field.cost(
        Sizes(replace(task, settings=task.settings.replace(xc="hf"), numerics=numerics), sizes.pattern)
    )
    on = Layout(task.resources, least_demand(sizes))
    frequency = on.factorisation(size, INVERSE) + on.loaded(size**2, sizes.triangle)
    own = on.cost(frequency * on.turns(sizes.points) + scf.work * (1 / mean_field.CYCLES), 0, 0, 0)
    return replace(own, least_memory=max(own.least_memory, scf.least_memory), memory=max(own.memory, scf.memory))
