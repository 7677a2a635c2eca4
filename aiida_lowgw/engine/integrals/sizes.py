"""How large a job is, and what its three-centre integrals cost: what every stage's `cost.py` starts from."""

from __future__ import annotations

import math
from functools import cached_property

from ..job import Job
from ..linalg.algebra import FILLED
from ..linalg.cost import Layout, Work
from .orbital_pairs import orbitals_per_pass, pass_size
from .tiling import Pattern, ao_tiling, aux_tiling

FILTER_MARGIN = 100  # U and the large coefficients of orbitals in a diffuse basis magnify what is dropped
FLOPS_PER_INTEGRAL = 300  # what the kernel's time per primitive integral would buy in a matrix product
MOST_PRIMITIVE_PAIRS = 5.0  # that count for one integral; the kernel skips the others
FLOPS_PER_HALF_TRANSFORM = 6  # per integral and orbital: both triangles, in thin products
FLOPS_PER_COPY = 300  # of a number that is rearranged into fresh memory


class Sizes:
    """All but the `pattern`, and what needs it, is known at once for a job of any size."""

    def __init__(self, job: Job, pattern: Pattern | None = None) -> None:
        self.job, self._pattern, system = job, pattern, job.system
        self.functions, self.ri_functions = float(system.size(system.basis)), float(system.size(system.ri_basis))
        self.occupied = [float(count) for count in system.electrons[: job.spins]]
        self.spins, self.points = job.spins, job.settings.points
        primitives = {kind: sum(s.size * len(s.exponents) for s in shells) for kind, shells in system.basis.items()}
        per_function = sum(primitives[kind] for kind in system.kinds) / self.functions
        self.primitive_pairs = min(MOST_PRIMITIVE_PAIRS, per_function**2)

    @cached_property
    def pattern(self) -> Pattern:
        if self._pattern:
            return self._pattern
        system, settings = self.job.system, self.job.settings
        ao, aux = ao_tiling(system), aux_tiling(system, system.ri_basis)
        return Pattern.build(ao, aux, settings.cutoff_bohr, settings.filter / FILTER_MARGIN)

    @cached_property
    def integrals(self) -> float:
        return float(self.pattern.block_sizes.sum())

    @cached_property
    def triangle(self) -> float:
        """The doubles of a stored N_RI × N_RI matrix."""
        return float(self.pattern.aux.panels.sizes().sum())

    @property
    def orbitals(self) -> float:
        """The doubles of the MO coefficients."""
        return self.spins * self.functions**2

    @property
    def kernel_flops(self) -> float:
        """Of computing all integrals once."""
        return FLOPS_PER_INTEGRAL * self.primitive_pairs * self.integrals

    def transform_flops(self, left: float, right: float) -> float:
        """Of (nm|P) from given integrals, for so many orbitals on each side."""
        second = 2 * float(self.pattern.aux.sizes @ self.pattern.near_sizes) + 2 * FLOPS_PER_COPY * self.ri_functions
        return left * (FLOPS_PER_HALF_TRANSFORM * self.integrals + right * second)

    def transform(self, layout: Layout, left: float, right: float, stored: bool) -> tuple[Work, float]:
        """The work of `OrbitalPairs`, and the doubles that a rank needs for it beside the result."""
        pattern, shape = self.pattern, (int(right), self.ri_functions, layout.ranks, layout.threads)
        room = FILLED * (layout.room - layout.demand.matrices / layout.members)
        batch = orbitals_per_pass(pattern, max(1, int(left)), *shape, room)
        passes = math.ceil(left / batch)
        products = left * (4 * self.integrals + 2 * right * float(pattern.aux.sizes @ pattern.near_sizes))
        work = layout.shared(
            self.transform_flops(left, right) + passes * self.kernel_flops * (not stored), len(pattern.aux), products
        )
        fetched = float(pattern.near_sizes.sum()) * (left + passes * right) / layout.groups
        work += layout.moved(left * right * self.ri_functions, layout.ranks) + layout.moved(fetched)
        return work + layout.verified(passes * self.integrals * stored), pass_size(
            pattern, batch, shape[0], 0, *shape[2:]
        )
