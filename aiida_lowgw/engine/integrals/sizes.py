"""How large a task is, and what its three-centre integrals cost: what every stage's `cost.py` starts from."""

from __future__ import annotations

import math
from functools import cached_property

from ..linalg.algebra import FILLED
from ..linalg.cost import Layout, Work
from ..task import Task
from . import in_bohr
from .orbital_pairs import orbitals_per_pass, pass_size
from .tiling import Pattern, ao_tiling, aux_tiling

FILTER_MARGIN = 100  # U and the large coefficients of orbitals in a diffuse basis magnify what is dropped
ROUNDING = 1e-16  # what is smaller is dropped even without a filter
FLOPS_PER_INTEGRAL = 300  # what the kernel's time per primitive integral would buy in a matrix product
MOST_PRIMITIVE_PAIRS = 5.0  # that count for one integral; the kernel skips the others
CLOSE_AOS = 150  # with which an AO has all those pairs; with the others it has one
FLOPS_PER_HALF_TRANSFORM = 4.5  # per integral and orbital, for both triangles
FLOPS_PER_COPY = 300  # of a number that is rearranged into fresh memory


class Sizes:
    """All but the `pattern`, and what needs it, is known at once for a system of any size."""

    def __init__(self, task: Task, pattern: Pattern | None = None) -> None:
        self.task, self._pattern, system = task, pattern, task.system
        self.functions = float(system.size(system.basis))
        primitives = {kind: sum(s.size * len(s.exponents) for s in shells) for kind, shells in system.basis.items()}
        per_function = sum(primitives[kind] for kind in system.kinds) / self.functions
        self.primitive_pairs = min(MOST_PRIMITIVE_PAIRS, per_function**2)

    @cached_property
    def ri_functions(self) -> float:
        return float(self.task.system.size(self.task.system.ri_basis))

    @property
    def spins(self) -> int:
        """The number of spin channels."""
        up, down = self.task.system.electrons
        return 2 if up != down or self.task.settings.broken_symmetry else 1

    @property
    def occupied(self) -> list[float]:
        return [float(count) for count in self.task.system.electrons[: self.spins]]

    @property
    def points(self) -> int:
        return self.task.settings.points

    @cached_property
    def pattern(self) -> Pattern:
        return self._pattern or self.pattern_for(self.task.numerics.filter)

    def pattern_for(self, filter_: float) -> Pattern:
        system, cutoff = self.task.system, in_bohr(self.task.settings.cutoff)
        ao, aux = ao_tiling(system), aux_tiling(system, system.ri_basis)
        return Pattern.build(ao, aux, cutoff, max(filter_ / FILTER_MARGIN, ROUNDING))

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
        close = min(1.0, CLOSE_AOS / self.pattern.near_sizes.mean())
        return FLOPS_PER_INTEGRAL * (1 + (self.primitive_pairs - 1) * close) * self.integrals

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
