"""What the self-energy stage and the evGW0 loop cost."""

from __future__ import annotations

from ..basis.core_shells import core_atoms
from ..integrals.cost import stored_integrals
from ..integrals.sizes import Sizes
from ..linalg.algebra import BUFFERS, Demand
from ..linalg.cost import PROCESS, TRIANGULAR, Layout, StageCost, Work
from ..linalg.stored import panels_per_band
from ..screening.cost import ScreeningCost, least_demand, word_size
from ..screening.separable import break_even
from ..separable.factorised import BLOCK, point_count
from .builder import ROWS
from .low_poles import TRANSITIONS

FLOPS_PER_LEVEL = {"w": 8e8, "pade": 3e8}  # of the continuation and the search for roots
LOOP_FLOPS_PER_LEVEL, LOOP_FLOPS_PER_PAIR = 4e8, 5e5  # of all cycles of evGW0
SCREENINGS, REPEATED_SHARE = 5, 0.6  # the new W of evGW, and the part of the screening stage that each repeats
REAL_AXIS_STEPS = 12  # products with ε for each residue of a core level
NEAR_PER_OCCUPIED = 1.5  # orbitals within the range in which roots are sought
EXTRA_ROWS = 10  # occupied orbitals below the levels that have low transitions
POLES = 50  # of W that are found exactly
FORM_FLOPS = 1.3  # per element of W, of one quadratic form
SPARSE_FLOPS = 3.0  # per product of a half-transformed integral with W or G


class SelfEnergyCost:
    def __init__(self, sizes: Sizes, algorithm: str, size: float) -> None:
        """`size` is that of W."""
        self.sizes, self.algorithm, self.size = sizes, algorithm, size
        self._stack = sizes.points * sizes.triangle * (size / sizes.ri_functions) ** 2
        (holes, particles), occupied = sizes.job.settings.window, max(sizes.occupied)
        self.levels = min(holes, occupied) + min(particles, sizes.functions - occupied)
        """Of each spin, like `near`."""
        self.near = min(sizes.functions, self.levels + NEAR_PER_OCCUPIED * occupied)
        ratio = sizes.job.settings.separable_ratio
        few_far = self.levels * (sizes.functions - self.near) <= break_even(sizes.ri_functions, ratio)
        if algorithm == "dense" or (algorithm == "separable" and few_far):
            self.near = sizes.functions
        self._word = word_size(sizes) if algorithm == "separable" else 1.0
        self._count = point_count(sizes.ri_functions, ratio)

    @property
    def _elements(self) -> float:
        """The doubles of the result, which every rank holds."""
        return self.sizes.spins * self.levels * self.near * (self.sizes.points + POLES)

    def demand(self) -> Demand:
        sizes, least, has_far = self.sizes, least_demand(self.sizes), self.near < self.sizes.functions
        matrices, kept = least.matrices, 0.0
        if has_far and self.algorithm == "sparse":
            matrices += 4 * sizes.functions**2
        if has_far and self.algorithm == "separable":
            matrices += self._word * self._count * sizes.functions
            kept = self._word * self._count * self.size
        own = least.own + self._elements + 4 * TRANSITIONS * sizes.ri_functions
        return Demand(matrices, own, kept, sizes.points if has_far else None)

    def layout(self) -> Layout:
        return Layout(self.sizes.job.resources, self.demand())

    def _far(self, on: Layout) -> Work:
        """Of one spin."""
        sizes, size, count = self.sizes, self.size, self._count
        work = on.verified(self._stack) + on.moved(self._stack, on.ranks)
        if self.algorithm == "sparse":
            half = float(sizes.pattern.aux.sizes @ sizes.pattern.near_sizes)
            point = Work(SPARSE_FLOPS * self.levels * half * (size / 2 + 2 * sizes.functions) / on.members)
            point += on.factorisation(size, 2 * TRIANGULAR) + on.moved(size**2)
            return work + point * on.turns(sizes.points) + on.loaded(size**2, sizes.triangle)
        height = min(count, BLOCK * panels_per_band(on.members))
        pair = on.product(height, height, size + sizes.functions - self.near) + on.product(
            height, self.levels, 2 * height
        )
        point = (on.product(height, size, size) + pair * ((count / height + 1) / 2)) * (self._word * count / height)
        return (
            work + point * on.turns(sizes.points) + on.loaded(count * sizes.ri_functions) + self._projection(on, count)
        )

    def _projection(self, on: Layout, rows: float) -> Work:
        full = self.sizes.ri_functions
        return (on.product(rows, self.size, full) + on.loaded(self.size * full)) * (self.size < full)

    def cost(self) -> StageCost:
        sizes, size, on, stored = self.sizes, self.size, self.layout(), stored_integrals(self.sizes)
        full, pairs = sizes.ri_functions, self.levels * (self.near - (self.levels - 1) / 2) / on.groups
        z = self._count * full * (self.algorithm == "separable")
        each, buffers = sizes.transform(on, self.levels + EXTRA_ROWS, self.near, bool(stored))
        each += on.product(pairs, size, size, TRIANGULAR) * (size == full) + self._projection(on, pairs)
        each += on.product(pairs, size, size, FORM_FLOPS) * (self._word * sizes.points)
        each += on.shared(self.levels * FLOPS_PER_LEVEL[sizes.job.settings.continuation], self.levels) + on.verified(z)
        if self.near < sizes.functions:
            each += self._far(on)
        frequency = on.product(TRANSITIONS / on.groups, size, size) + Work(written=TRANSITIONS * size / on.ranks)
        frequency += Work(sent=2 * TRANSITIONS * size * (1 - 1 / on.ranks), read=TRANSITIONS * size / on.ranks)
        work = each * sizes.spins + frequency * sizes.points + on.loaded(sizes.points * size**2, self._stack)
        work += on.loaded(full**2, sizes.triangle)
        work += on.verified(sizes.orbitals + self._stack + sizes.triangle + stored + z) + on.loaded(sizes.orbitals)
        rows = self._word * sizes.spins * pairs * size / on.members
        working = max(buffers, (size**2 * (self._word < 1) / 2 + min(ROWS, pairs) * size) / on.members)
        doubles = rows + working + (full**2 + sizes.orbitals) / on.members + on.demand.own
        if self.near < sizes.functions:
            far = (
                on.demand.per_rank(on.members)
                + (on.demand.kept + self._word * on.turns(sizes.points) * size**2) / on.members
            )
            doubles = max(doubles, far + BUFFERS)
        spilled = max(0.0, rows + on.demand.per_rank(on.members) - on.room) * on.ranks
        work += Work(written=1.0, read=sizes.points + 1.0) * (spilled / on.ranks)
        return on.cost(work, doubles, spilled + sizes.points * TRANSITIONS * size, self._elements)

    def loop_layout(self) -> Layout:
        return Layout(self.sizes.job.resources, Demand(0, self._elements))

    def loop_cost(self) -> StageCost:
        on, levels = self.loop_layout(), self.levels * self.sizes.spins
        work = on.shared(levels * (LOOP_FLOPS_PER_LEVEL + LOOP_FLOPS_PER_PAIR * self.near), levels)
        return on.cost(work, 2 * self._elements, 0, 0)

    def evgw_cost(self, screening: ScreeningCost) -> StageCost:
        """Each new W costs as much as the first, but for the fit and the subspace."""
        first, sigma = screening.cost(), self.cost()
        on = Layout(self.sizes.job.resources, self.demand().joined(screening.demand()))
        work = (first.work * REPEATED_SHARE + sigma.work + self.loop_cost().work) * SCREENINGS
        return on.cost(work, (first.memory + sigma.memory - 2 * PROCESS) / 8, (first.disk + sigma.disk) / 8, 0)

    def core_cost(self) -> StageCost:
        sizes, on, size = self.sizes, self.layout(), self.sizes.ri_functions
        levels = sum(map(len, core_atoms(sizes.job.system, sizes.job.settings).values()))
        occupied, stored = max(sizes.occupied), bool(stored_integrals(sizes))
        transitions = sum(count * (sizes.functions - count) for count in sizes.occupied) / on.groups
        work, buffers = sizes.transform(on, 2 * occupied + levels, sizes.functions, stored)
        work += on.product(levels * sizes.functions / on.groups, size, size, FORM_FLOPS) * sizes.points
        work += on.product(transitions, size, 4 * levels * occupied) * REAL_AXIS_STEPS
        doubles = (transitions * size + 2 * size**2) / on.members + buffers
        return on.cost(
            work * sizes.spins + on.verified(self._stack) * 2, doubles, max(0.0, doubles - on.room) * on.ranks, 0
        )
