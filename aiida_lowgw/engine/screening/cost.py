"""What the screening stage costs with each algorithm, and which is the cheapest."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..integrals.cost import stored_integrals
from ..integrals.sizes import FLOPS_PER_COPY, Sizes
from ..linalg.algebra import BUFFERS, FILLED, Demand
from ..linalg.cost import CHOLESKY, EIGENVECTORS, INVERSE, TRIANGULAR, Layout, StageCost, Work
from ..linalg.stored import panels_per_band
from ..runtime.arrays import Array
from ..separable.cost import FitCost
from ..separable.factorised import BLOCK
from . import dense, sparse

ALIVE = 0.8  # share of the transitions that have not decayed, averaged over the times
SYRK_FLOPS = 1.25  # per transition and element of χ⁰
FLOPS_PER_SCALING = 200  # of a number that is multiplied on its own
FLOPS_PER_TILE = 1e8  # of the bookkeeping of one RI tile at one time
SPARSE_EFFICIENCY = 0.65
SEPARABLE_EFFICIENCY = 0.85
TRANSPOSES = 7  # of a distributed matrix, that the inverse and the congruence send as much as
KEPT_SHARE, LOCAL_SHARE = 0.65, 0.75  # of the RI functions, in the static subspace and in that of regions
CONGRUENCE = 1.5  # flops per N³
HELD_BY_REGIONS = 3  # matrices beside χ⁰, while W is made in their subspace
STATIC_TIMES = 4  # time points that the G of the static response cost as much as
SINGLE_UP_TO = 16  # minimax points with which a large system's grid allows single precision


def least_demand(sizes: Sizes) -> Demand:
    """Of any algorithm: U and one χ⁰, beside the orbitals."""
    square = sizes.ri_functions**2
    return Demand(2 * square + sizes.orbitals, min(BUFFERS / 2, square), tasks=sizes.points)


def word_size(sizes: Sizes) -> float:
    """Of the large products of `separable`, in doubles."""
    return 0.5 if sizes.task.numerics.single_precision and sizes.points <= SINGLE_UP_TO else 1.0


class ScreeningCost:
    def __init__(self, sizes: Sizes) -> None:
        self.sizes, self.fit = sizes, FitCost(sizes)
        self.algorithm, self.threshold = sizes.task.numerics.algorithm, sizes.task.numerics.subspace
        self._transitions = sum(count * (sizes.functions - count) for count in sizes.occupied)

    @cached_property
    def sparse_tile_flops(self) -> Array:
        return sparse.tile_flops(self.sizes.pattern) * self.sizes.spins

    def _point_flops(self, algorithm: str) -> float:
        sizes, size = self.sizes, self.sizes.ri_functions
        if algorithm == "sparse":
            return float(self.sparse_tile_flops.sum()) / SPARSE_EFFICIENCY + FLOPS_PER_TILE * len(sizes.pattern.aux)
        if algorithm == "separable":
            count, width = self.fit.points, self.fit.fit.width()
            greens = ALIVE * sizes.functions * sizes.spins + FLOPS_PER_SCALING
            return count * (count * (width + greens) + 2 * width * size) / SEPARABLE_EFFICIENCY
        return ALIVE * self._transitions * size * (SYRK_FLOPS * size + FLOPS_PER_SCALING)

    def chi0_choices(self) -> dict[str, float]:
        """The flops of χ⁰ by each algorithm."""
        sizes = self.sizes
        transforms = sum(sizes.kernel_flops + sizes.transform_flops(n, sizes.functions - n) for n in sizes.occupied)
        once = {"dense": transforms, "sparse": sizes.kernel_flops, "separable": self.fit.flops}
        return {name: flops + sizes.points * self._point_flops(name) for name, flops in once.items()}

    @property
    def _is_local(self) -> bool:
        return self.algorithm == "separable" and self.fit.is_local

    @property
    def size(self) -> float:
        """Of W. The share of a static subspace is known only when it has been found."""
        return self.sizes.ri_functions * ((LOCAL_SHARE if self._is_local else KEPT_SHARE) if self.threshold else 1.0)

    def y_width(self, size: float, members: int = 1) -> float:
        """The columns of Y at a point, in the space of a W of that size."""
        return self.fit.fit.width(members) * size / self.sizes.ri_functions

    def stack(self, size: float) -> float:
        """The doubles of χ⁰ or W on disk."""
        return word_size(self.sizes) * self.sizes.points * self.sizes.triangle * (size / self.sizes.ri_functions) ** 2

    def _subspace(self, on: Layout, rows: float) -> Work:
        """Of finding it, and of taking so many rows into it."""
        sizes, full = self.sizes, self.sizes.ri_functions
        together = Layout(sizes.task.resources, Demand(2 * full**2, tasks=1))
        work = on.saved(sizes.triangle + self.size * full) + on.loaded(self.size * full + sizes.triangle)
        if self._is_local:
            regression = together.product(self.size, self.size, full, 4 * TRIANGULAR + CHOLESKY)
            return work + (regression + together.product(self.size, full, full, TRIANGULAR)) * word_size(sizes)
        work += together.factorisation(full, EIGENVECTORS / 2) + on.factorisation(full, 2 * TRIANGULAR)
        return work + on.product(rows, self.size, full)

    @property
    def _separable_point(self) -> float:
        """The doubles of a group at one time: χ⁰ twice, and the orbitals at the points."""
        sizes = self.sizes
        return word_size(sizes) * 2 * (sizes.ri_functions**2 + self.fit.points * sizes.functions * sizes.spins / 2)

    def demand(self) -> Demand:
        sizes, least = self.sizes, least_demand(self.sizes)
        if self.algorithm == "separable":
            matrices = max(least.matrices, sizes.orbitals + max(self.fit.matrices, self._separable_point))
            y = word_size(sizes) * self.fit.points * self.y_width(self.size)
            return least._replace(matrices=matrices, own=max(least.own, self.fit.own), kept=y)
        if self.algorithm == "sparse":
            matrices = max(least.matrices, 4 * sizes.orbitals)
            return least._replace(matrices=matrices, own=max(least.own, sparse.task_size(sizes.pattern)))
        return least

    def layout(self) -> Layout:
        return Layout(self.sizes.task.resources, self.demand())

    def _dense(self, on: Layout, stored: bool) -> tuple[Work, float]:
        sizes, size, full = self.sizes, self.size, self.sizes.ri_functions
        parts = [sizes.transform(on, n, sizes.functions - n, stored) for n in sizes.occupied if n]
        point = on.product(size, size, ALIVE * self._transitions / on.groups, SYRK_FLOPS + FLOPS_PER_SCALING / size)
        point += on.summed(size**2) + on.moved(ALIVE * self._transitions * size / on.groups)
        working = max(size * (size + min(dense.ROWS, self._transitions)) / on.members, *(part[1] for part in parts))
        work, rows = sum((part[0] for part in parts), point * sizes.points), self._transitions / on.groups
        if self.threshold:
            work += on.product(full, full, rows, SYRK_FLOPS) + on.summed(full**2) + self._subspace(on, rows)
        return work, self._transitions * full / on.ranks + working

    def _sparse(self, on: Layout, stored: bool) -> tuple[Work, float]:
        sizes, pattern = self.sizes, self.sizes.pattern
        greens = on.product(sizes.functions, sizes.functions, sizes.functions, sizes.spins)
        greens += on.moved(2 * sizes.spins * float(pattern.near_sizes.sum()) * sizes.functions / on.groups)
        work = (greens + on.shared(self._point_flops("sparse"))) * sizes.points
        work += on.verified(sizes.integrals) if stored else on.shared(sizes.kernel_flops)
        is_whole = sizes.integrals < sparse.TENSOR_SHARE * on.room
        if not is_whole:
            work += on.moved(sizes.points * float(pattern.areas @ pattern.counts_from.sum(axis=1)), on.ranks)
        per_thread = sparse.task_size(pattern) / 2 + pattern.panel_volume(int(pattern.tile_sizes.argmax()))
        held = sizes.integrals / (1 if is_whole else on.ranks) + 2 * sizes.points * sizes.orbitals / on.members
        return work, held + on.threads * per_thread

    def _separable(self, on: Layout, stored: bool) -> tuple[Work, float]:
        sizes, size, count, word = self.sizes, self.sizes.ri_functions, self.fit.points, word_size(self.sizes)
        (work, fitting), columns = self.fit.work(on, stored), self.y_width(self.size, on.members)
        height = min(count, BLOCK * panels_per_band(on.members))

        def point(width: float, order: float, times: float = 1.0) -> Work:
            pair = on.product(height, height, times * ALIVE * sizes.functions * sizes.spins)
            pair += on.product(width, height, height)
            whole = (pair * ((count / height + 1) / 2) + on.product(width, order, height)) * (count / height)
            return whole * word + Work(whole.flops * word * (1 / SEPARABLE_EFFICIENCY - 1)) + on.moved(order**2)

        if self.threshold:
            work += point(self.y_width(size, on.members), size, STATIC_TIMES) * (1 / on.groups) + on.summed(size**2)
            work += self._subspace(on, count) + on.loaded(self.fit.stored)
        work += point(columns, self.size) * on.turns(sizes.points) + on.loaded(self.fit.stored)
        work += on.product(
            count, sizes.functions * sizes.spins, min(sizes.functions, 2 * sizes.pattern.near_sizes.max())
        )
        return work, max(fitting, (self._separable_point + word * (count * columns + 3 * height * size)) / on.members)

    def cost(self) -> StageCost:
        sizes, size, on = self.sizes, self.size, self.layout()
        stack, stored = self.stack(size), stored_integrals(sizes)
        is_separable = self.algorithm == "separable"
        work, doubles = getattr(self, f"_{self.algorithm}")(on, bool(stored))
        work += on.verified(sizes.orbitals + sizes.triangle + stored) + on.loaded(sizes.orbitals) + on.saved(stack) * 2
        has_factor = not self.threshold and (self._is_local or not is_separable)
        held = has_factor + HELD_BY_REGIONS * word_size(sizes) * (self._is_local and bool(self.threshold))
        frequency = on.factorisation(size, (INVERSE + CONGRUENCE * has_factor) * word_size(sizes))
        frequency += on.moved(size**2) * TRANSPOSES
        fitting = max(1, int((FILLED * on.room - BUFFERS) * on.members / size**2) - 1)
        at_once = min(on.turns(sizes.points), fitting)
        work += frequency * on.turns(sizes.points) + on.loaded(size**2, sizes.triangle) * has_factor
        work += on.verified(stack * np.ceil(on.turns(sizes.points) / at_once)) + on.moved(stack, on.ranks)
        work += on.shared(stack * (2 * sizes.points + 2 * FLOPS_PER_COPY))
        doubles = max(doubles, (at_once + held) * size**2 / on.members + min(BUFFERS, 2 * stack))
        subspace = size * (sizes.ri_functions + self._is_local * size / 2) * bool(self.threshold)
        kept = stack + subspace + (self.fit.stored if is_separable else 0.0)
        return on.cost(work, doubles + sizes.orbitals / on.members, stack, kept)


def least_memory(sizes: Sizes) -> float:
    return Layout(sizes.task.resources, least_demand(sizes)).least_memory


def cost(sizes: Sizes) -> StageCost:
    return ScreeningCost(sizes).cost()
