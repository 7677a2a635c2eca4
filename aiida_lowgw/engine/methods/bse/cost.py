"""What the BSE stage costs."""

from __future__ import annotations

from dataclasses import replace

from ...integrals import cost as integrals
from ...integrals.sizes import Sizes
from ...linalg.algebra import Demand
from ...linalg.cost import INVERSE, TRIANGULAR, Layout, StageCost, Work, peak_disk
from ...screening.cost import ALIVE, least_demand, word_size
from ...separable.factorised import point_count
from . import spins_of
from .coulomb_metric import in_coulomb_metric, repeated_stages
from .davidson import SPARE_ROOTS, VECTORS_PER_ROOT

PRODUCTS_PER_ROOT = 12
SUBSPACE_COPIES = 4  # of each vector: itself, its two products, and what is in passing


class KernelCost:
    """Of the static W and of Davidson's method."""

    def __init__(self, sizes: Sizes) -> None:
        self.sizes, self.is_separable = sizes, bool(sizes.task.numerics.separable)
        self._occupied, self._empty = sizes.occupied[0], sizes.functions - sizes.occupied[0]
        self._roots = sizes.task.settings.bse + SPARE_ROOTS
        self._points = point_count(sizes.ri_functions, sizes.task.numerics.separable)

    def demand(self) -> Demand:
        sizes, least, transitions = (
            self.sizes,
            least_demand(self.sizes),
            self.sizes.spins * self._occupied * self._empty,
        )
        matrices = least.matrices + SUBSPACE_COPIES * VECTORS_PER_ROOT * self._roots * transitions
        if self.is_separable:
            kept = word_size(sizes) * self._points * sizes.ri_functions
            return Demand(matrices + word_size(sizes) * self._points * sizes.functions, least.own, kept)
        rows = self._occupied * sizes.functions * sizes.ri_functions
        return Demand(matrices + 2 * rows, least.own + 3 * sizes.spins * rows / sizes.task.resources.ranks)

    def cost(self) -> StageCost:
        sizes, size, count, occupied, empty = (
            self.sizes,
            self.sizes.ri_functions,
            self._points,
            self._occupied,
            self._empty,
        )
        on, vectors = Layout(sizes.task.resources, self.demand()), PRODUCTS_PER_ROOT * self._roots
        vectors *= max(sizes.spins, len(spins_of(sizes.task.settings.bse_spin)))
        work, terms = on.factorisation(size, INVERSE + 2 * TRIANGULAR), 1 if sizes.task.settings.tda else 2
        if self.is_separable:
            own = count / on.groups
            once = on.product(own, count, 2 * size + ALIVE * sizes.points * sizes.functions / 2) + on.product(
                own, size, 2 * size
            )
            each = on.product(own, count, 2 * terms * occupied) + on.product(count, empty, (1 + terms) * occupied)
            work, kept = work + (once + each * vectors) * word_size(sizes), word_size(sizes) * count**2 / on.ranks
        else:
            stored = bool(integrals.stored_integrals(sizes))
            work += sizes.transform(on, occupied + sizes.functions, sizes.functions, stored)[0]
            work += on.product(occupied * sizes.functions, size, size, 5)
            flops = 2 * size * occupied * empty * (empty + (2 * terms - 1) * occupied) * vectors
            work, kept = work + on.shared(flops, len(sizes.pattern.aux), flops), size * empty**2 / on.ranks
        spilled = max(0.0, kept + on.demand.per_rank(on.members) - on.room)
        work += on.verified(sizes.points * sizes.triangle) + Work(written=spilled, read=spilled * PRODUCTS_PER_ROOT)
        return on.cost(work, on.demand.per_rank(on.members) + on.demand.kept / on.members + kept, spilled * on.ranks, 0)


def cost(sizes: Sizes) -> StageCost:
    """GW in the Coulomb metric, unless the earlier stages have that, and then the kernel."""
    if (task := in_coulomb_metric(sizes.task)) is sizes.task:
        return KernelCost(sizes).cost()
    sizes = Sizes(task)
    parts = [*(stage.module("cost").cost(sizes) for stage in repeated_stages(task)), KernelCost(sizes).cost()]
    return replace(
        parts[-1],
        work=sum((part.work for part in parts), Work()),
        least_memory=max(part.least_memory for part in parts),
        memory=max(part.memory for part in parts),
        disk=peak_disk(parts),
    )
