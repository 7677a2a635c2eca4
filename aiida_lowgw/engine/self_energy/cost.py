"""What the self-energy stage costs."""

from __future__ import annotations

from ..grids.minimax import halved_points
from ..integrals.cost import stored_integrals
from ..integrals.sizes import Sizes
from ..linalg.algebra import BUFFERS, Demand
from ..linalg.cost import TRIANGULAR, Layout, StageCost, Work
from ..linalg.stored import panels_per_band
from ..screening.cost import CONGRUENCE, ScreeningCost, least_demand, word_size
from ..screening.far_orbitals import flops_by_pairs, flops_in_space
from ..separable.factorised import BLOCK, point_count
from .audit import AT_THE_GAP, SPREAD_OUT
from .pairs import ROWS

FLOPS_PER_LEVEL = {"w": 8e8, "pade": 3e8}  # of the continuation and the search for roots
NEAR_PER_OCCUPIED = 1.5  # orbitals within the range in which roots are sought
EXTRA_ROWS = 10  # occupied orbitals below the levels that have low transitions
POLES_PER_TRANSITION = 0.4  # of W that are found exactly
FORM_FLOPS = 1.3  # per element of W, of one quadratic form
SPARSE_FLOPS = 3.0  # per product of a half-transformed integral with W or G


class SelfEnergyCost:
    def __init__(self, sizes: Sizes, size: float | None = None) -> None:
        """`size` is that of W, if it is known."""
        numerics, self._screening = sizes.task.numerics, ScreeningCost(sizes)
        size = size or self._screening.size
        self.sizes, self.algorithm, self.size, self._low = sizes, numerics.algorithm, size, numerics.low_poles
        self.stack = self._screening.stack(size)
        (holes, particles), occupied = sizes.task.settings.window, max(sizes.occupied)
        self.levels = min(holes, occupied) + min(particles, sizes.functions - occupied)
        """Of each spin, like `near`."""
        self.near = min(sizes.functions, self.levels + NEAR_PER_OCCUPIED * occupied)
        if not 0 < numerics.far_sum <= self.levels * (sizes.functions - self.near):
            self.near = sizes.functions
        self._word, self._count = word_size(sizes), point_count(sizes.ri_functions, numerics.separable)

    @property
    def _far_times(self) -> int:
        return halved_points(self.sizes.points) if self.sizes.task.settings.continuation == "w" else self.sizes.points

    @property
    def elements(self) -> float:
        """The doubles of the result, which every rank holds."""
        return self.sizes.spins * self.levels * self.near * (self.sizes.points + POLES_PER_TRANSITION * self._low)

    def demand(self) -> Demand:
        sizes, least, has_far = self.sizes, least_demand(self.sizes), self.near < self.sizes.functions
        matrices, kept = least.matrices, 0.0
        if has_far and self.algorithm == "sparse":
            matrices += 4 * sizes.functions**2
        if has_far and self.algorithm == "separable":
            matrices += self._word * self._count * sizes.functions
            kept = self._word * self._count * self._screening.y_width(self.size)
        own = least.own + self.elements + 4 * self._low * sizes.ri_functions
        return Demand(matrices, own, kept, self._far_times if has_far else None)

    def layout(self) -> Layout:
        return Layout(self.sizes.task.resources, self.demand())

    def _far(self, on: Layout) -> Work:
        """Of one spin."""
        sizes, size, count = self.sizes, self.size, self._count
        work, times = on.verified(self.stack) + on.moved(self.stack, on.ranks), on.turns(self._far_times)
        if self.algorithm == "sparse":
            half = float(sizes.pattern.aux.sizes @ sizes.pattern.near_sizes)
            point = Work(SPARSE_FLOPS * self.levels * half * (size / 2 + 2 * sizes.functions) / on.members)
            point += on.factorisation(size, 2 * TRIANGULAR) + on.moved(size**2)
            return work + point * times + on.loaded(size**2, sizes.triangle)
        height, far = min(count, BLOCK * panels_per_band(on.members)), sizes.functions - self.near
        fit, width = self._screening.fit, self._screening.y_width(size, on.members)
        pair = on.product(height, height, width + far) + on.product(height, self.levels, 2 * height)
        point = (on.product(height, width, size) + pair * ((count / height + 1) / 2)) * (count / height)
        point += on.factorisation(size, CONGRUENCE) * fit.is_local
        by_pairs = flops_by_pairs(count, width, size, self.levels * far, times)
        share = min(1.0, by_pairs / flops_in_space(count, width, size, far, times))
        work += on.loaded(fit.stored) + self._projection(on, count) * (not fit.is_local)
        return work + point * (self._word * times * share)

    def _projection(self, on: Layout, rows: float) -> Work:
        full = self.sizes.ri_functions
        return (on.product(rows, self.size, full) + on.loaded(self.size * full)) * (self.size < full)

    def _own_charges(self, on: Layout) -> Work:
        """Of the audit of `green_filter`, for the levels of one spin."""
        sizes, numerics = self.sizes, self.sizes.task.numerics
        if not (numerics.separable and numerics.green_filter):
            return Work()
        products = [on.product(n, sizes.functions - n, self._count / on.groups) for n in sizes.occupied]
        audited = min(self.levels, 2 * AT_THE_GAP + SPREAD_OUT)
        return sum(products, Work()) * (self._word * audited)

    def cost(self) -> StageCost:
        sizes, size, on, stored = self.sizes, self.size, self.layout(), stored_integrals(self.sizes)
        full, pairs = sizes.ri_functions, self.levels * (self.near - (self.levels - 1) / 2) / on.groups
        z = self._screening.fit.stored if self.algorithm == "separable" else 0.0
        each, buffers = sizes.transform(on, self.levels + EXTRA_ROWS, self.near, bool(stored))
        each += on.product(pairs, size, size, TRIANGULAR) * (size == full) + self._projection(on, pairs)
        each += on.product(pairs, size, size, FORM_FLOPS) * (self._word * sizes.points)
        each += on.shared(self.levels * FLOPS_PER_LEVEL[sizes.task.settings.continuation], self.levels) + on.verified(z)
        if self.near < sizes.functions:
            each += self._far(on)
        each += self._own_charges(on)
        frequency = on.product(self._low / on.groups, size, size) + Work(written=self._low * size / on.ranks)
        frequency += Work(sent=2 * self._low * size * (1 - 1 / on.ranks), read=self._low * size / on.ranks)
        work = each * sizes.spins + frequency * sizes.points + on.loaded(sizes.points * size**2, self.stack)
        work += on.loaded(full**2, sizes.triangle)
        work += on.verified(sizes.orbitals + self.stack + sizes.triangle + stored + z) + on.loaded(sizes.orbitals)
        rows = self._word * sizes.spins * pairs * size / on.members
        working = max(buffers, (size**2 * (self._word < 1) / 2 + min(ROWS, pairs) * size) / on.members)
        doubles = rows + working + (full**2 + sizes.orbitals) / on.members + on.demand.own
        if self.near < sizes.functions:
            far = (
                on.demand.per_rank(on.members)
                + (on.demand.kept + self._word * on.turns(self._far_times) * size**2) / on.members
            )
            doubles = max(doubles, far + BUFFERS)
        spilled = max(0.0, rows + on.demand.per_rank(on.members) - on.room) * on.ranks
        work += Work(written=1.0, read=sizes.points + 1.0) * (spilled / on.ranks)
        return on.cost(work, doubles, spilled + sizes.points * self._low * size, self.elements)


def cost(sizes: Sizes) -> StageCost:
    return SelfEnergyCost(sizes).cost()
