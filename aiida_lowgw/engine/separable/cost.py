"""What the points and the fit cost."""

from __future__ import annotations

import math
from functools import cached_property

from ..integrals import in_bohr
from ..integrals.sizes import Sizes
from ..linalg.cost import CHOLESKY, EIGENVECTORS, QR, TRIANGULAR, Layout, Work
from .factorised import point_count
from .fit import PRODUCTS_AT_ONCE
from .orbital_products import fitted_orbitals
from .regions import FitSizes, split

FLOPS_PER_FUNCTION = 1.5e8  # of the integrals that one RI function is fitted to
LOCAL_MARGIN = 1.2  # times their flops, for what else several regions cost
SMALLEST_REGION = 500  # RI functions; smaller ones leave more in the subspace
FEWEST_REGIONS, REGIONS_STEP = 4, 2**0.5  # and the ratio between the numbers that are tried
FLOPS_PER_POINT = 1.5e8  # of choosing the points


class FitCost:
    def __init__(self, sizes: Sizes) -> None:
        self.sizes, self.points = sizes, point_count(sizes.ri_functions, sizes.task.numerics.separable)

    def _in_regions(self, parts: int) -> FitSizes:
        aux = self.sizes.pattern.aux
        return FitSizes(aux, split(aux, in_bohr(self.sizes.task.settings.cutoff), parts), self.points)

    def cheapest_regions(self) -> int:
        """Into how many parts the RI functions are best cut; 0 for none.

        The fit decides: what a sparser Y saves in χ⁰, the larger subspace of small regions costs in W and Σ.
        """

        def flops(parts: int) -> float:
            fit, size = self._in_regions(parts), int(self.sizes.ri_functions)
            orbitals = fitted_orbitals(size, size, fit.largest, self.sizes.task.numerics.sketch)
            return (fit.flops(*orbitals) + FLOPS_PER_FUNCTION * fit.transformed) * (LOCAL_MARGIN if parts else 1)

        steps = int(math.log(max(1, self.sizes.ri_functions / SMALLEST_REGION / FEWEST_REGIONS), REGIONS_STEP))
        best = min((0, *(round(FEWEST_REGIONS * REGIONS_STEP**k) for k in range(steps + 1))), key=flops)
        return best * (len(self._in_regions(best).regions) > 1)

    @cached_property
    def fit(self) -> FitSizes:
        return self._in_regions(self.sizes.task.numerics.regions)

    @property
    def is_local(self) -> bool:
        return len(self.fit.regions) > 1

    @property
    def orbitals(self) -> tuple[int, int]:
        """The combinations on each side of the fitted products."""
        sides = int(2 * sum(self.sizes.occupied)), int(self.sizes.functions)
        return fitted_orbitals(*sides, self.fit.largest, self.sizes.task.numerics.sketch)

    @property
    def flops(self) -> float:
        sizes, fit = self.sizes, self.fit
        transforms = (sizes.kernel_flops + sizes.transform_flops(*self.orbitals)) * fit.transformed / sizes.ri_functions
        return self.points * FLOPS_PER_POINT + transforms + fit.flops(*self.orbitals)

    @property
    def matrices(self) -> float:
        """The doubles of a group: the normal equations of a region and their solution, beside A or U."""
        rows, columns = self.fit.largest, self.fit.columns.max()
        return max(rows * (rows + columns), 2 * rows * columns) + self.is_local * self.sizes.ri_functions**2

    @property
    def own(self) -> float:
        """The doubles of each rank: the combined orbitals, as coefficients and at the points, and a part of K."""
        return sum(self.orbitals) * (self.sizes.functions + 2 * self.fit.largest) + PRODUCTS_AT_ONCE

    @property
    def stored(self) -> float:
        """The doubles of Y and B on disk."""
        return self.fit.entries + self.is_local * self.sizes.triangle

    def work(self, on: Layout, stored: bool) -> tuple[Work, float]:
        """With the most doubles that a rank uses."""
        sizes, fit, size, (left, right) = self.sizes, self.fit, self.sizes.ri_functions, self.orbitals
        count, rows, columns = len(fit.regions), float((fit.rows**2).mean() ** 0.5), float(fit.columns.mean())
        apart = count >= on.groups  # each group takes whole regions; otherwise a share of the functions of each
        own_columns = columns / (1 if apart else on.groups)
        region = on.product(rows, own_columns, left * right) + on.product(rows, own_columns, rows, 2 * TRIANGULAR)
        region += on.factorisation(rows, CHOLESKY) + Work(rows**2 * (left + right) / on.members)
        region += on.moved(rows * own_columns) + on.summed(rows * columns) * (not apart)
        transform, buffers = sizes.transform(on, left, right, stored)
        if on.members == 1:
            transform = Work(transform.flops, read=transform.read)
        work = region * (on.turns(count) if apart else count) + transform * (fit.transformed / size)
        work += on.shared(self.points * FLOPS_PER_POINT, len(sizes.task.system.kinds))
        work += on.factorisation(sizes.functions, EIGENVECTORS) * sizes.spins
        work += on.saved(self.stored)
        work += on.loaded(size**2, sizes.triangle) * (4 if self.is_local else 1)
        if self.is_local:
            work += on.factorisation(size, 2 * CHOLESKY) + on.saved(sizes.triangle)
            work += on.product(columns, columns, size / 2, QR) * on.turns(count) + on.verified(sizes.triangle)
        batch = left * right * own_columns / on.members
        return work, self.matrices / on.members + self.own + batch + buffers
