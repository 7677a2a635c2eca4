"""What the integrals stage costs."""

from __future__ import annotations

from ..linalg.algebra import Demand
from ..linalg.cost import CHOLESKY, TRIANGULAR, Layout, StageCost, Work
from ..runtime.units import CHUNK
from .cavity import expected_points
from .sizes import Sizes
from .tiling import Pattern

LARGEST_STORED = 2**30  # bytes per rank; the kernel recomputes more than that as fast as a disk reads it
DISTRIBUTED_FROM = 4000  # RI functions; fewer take seconds, and a few ranks together are slower than one
FLOPS_PER_TWO_CENTRE = 750  # per element of M and of V


def is_stored(pattern: Pattern, ranks: int, budget: float) -> bool:
    return bool(8 * pattern.block_sizes.sum() < ranks * min(budget, LARGEST_STORED))


def stored_integrals(sizes: Sizes) -> float:
    """The doubles that the stage would store, if the disk has space."""
    resources = sizes.task.resources
    return sizes.integrals * is_stored(sizes.pattern, resources.ranks, resources.on_this_machine()[1] * 2**20)


def demand(sizes: Sizes) -> Demand:
    """The factors of M and of V. There is one task, the factorisation, so all ranks form one group."""
    points = expected_points(sizes.task.system)
    matrices = 2 * sizes.ri_functions**2 + points * (points + sizes.ri_functions)
    return Demand(matrices, CHUNK, tasks=1 if sizes.ri_functions >= DISTRIBUTED_FROM else None)


def layout(sizes: Sizes) -> Layout:
    return Layout(sizes.task.resources, demand(sizes))


def least_memory(sizes: Sizes) -> float:
    return layout(sizes).least_memory


def cost(sizes: Sizes) -> StageCost:
    on, size, stored = layout(sizes), sizes.ri_functions, stored_integrals(sizes)
    matrix = on.shared(FLOPS_PER_TWO_CENTRE * size**2) + on.moved(sizes.triangle / on.groups) + on.summed(size**2)
    each = matrix + on.factorisation(size, 2 * CHOLESKY) + on.moved(size**2)
    work = each * 2 + on.factorisation(size, TRIANGULAR) + on.saved(sizes.triangle)
    if points := expected_points(sizes.task.system):
        work += on.factorisation(points, CHOLESKY) + on.product(points, size, points + size, TRIANGULAR)
    if stored:
        work += on.shared(sizes.kernel_flops) + Work(written=stored / on.ranks)
    return on.cost(work, 0, 0, sizes.triangle + stored)
