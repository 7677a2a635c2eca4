"""What the DFT stage costs."""

from __future__ import annotations

from functools import cached_property

from ..basis.fitting import fitting_basis, small_basis
from ..integrals.orbital_pairs import FEWEST_PER_PASS
from ..integrals.sizes import FLOPS_PER_HALF_TRANSFORM, FLOPS_PER_INTEGRAL, Sizes
from ..integrals.tiling import COMPACT_AUX_TILE
from ..linalg.algebra import Demand
from ..linalg.cost import CHOLESKY, EIGENVECTORS, TRIANGULAR, Layout, StageCost, Work
from ..runtime.units import CHUNK
from .functional import functional
from .terms.held_fit import held_size

PROCESS = 170e6  # bytes of a rank with PySCF loaded
MATRICES = 32  # N_AO × N_AO matrices that the SCF holds for each spin, half of them for DIIS
DISTRIBUTED_FROM = 1500  # AOs; for fewer, each rank diagonalises as fast as all together
HELD_SHARE = 0.5  # of the spare memory, that a hybrid's small fit may take
CYCLES = 11
# What all cycles together cost, in accurate ones: with rough cycles, and without.
GRID_PASSES, COULOMB_PASSES, EXCHANGE_PASSES = {True: 3.5, False: 10}, {True: 4.5, False: 10}, {True: 1, False: 10}
PRODUCTS_PER_CYCLE = 4
GRID_BLOCK, GRID_ARRAYS = 768, 6  # points that a thread works on at a time, and its arrays of AO values there
GRID_POINTS, HYDROGEN_POINTS, POINTS_PER_LEVEL = 14000, 0.7, 1.8  # per atom at level 3, and factors on that
XC_FLOPS_PER_PAIR, XC_FLOPS_PER_AO = 4, 500  # at one point of the grid
LEAST_LOCAL, LOCAL_PER_PARTNER = 100, 1.3  # the AOs that reach a block of the grid, from those that overlap an AO
HELD_FLOPS = 3  # per held integral and orbital
COULOMB_FLOPS = 9  # per primitive integral, of both passes of a fitted J
SCREENED = 0.4  # the share of the fit's primitive integrals that the kernel computes
FOUR_CENTRE_FLOPS = 400  # per N_AO⁴
START_FLOPS = 2e10


class MeanFieldCost:
    def __init__(self, sizes: Sizes) -> None:
        self.sizes = sizes

    @cached_property
    def fit_functions(self) -> float:
        system, numerics = self.sizes.task.system, self.sizes.task.numerics
        return float(system.size(fitting_basis(system.basis, numerics.ri_exchange))) * (numerics.exchange != "exact")

    def demand(self) -> Demand:
        """The rough potential's fit is half as large as the accurate one."""
        sizes = self.sizes
        matrices = MATRICES * sizes.orbitals + (1 + 1 / 2**2) * self.fit_functions**2
        own = min(CHUNK, matrices) + 2 * COMPACT_AUX_TILE * sizes.functions
        return Demand(matrices, own, tasks=1 if sizes.functions >= DISTRIBUTED_FROM else None)

    def layout(self) -> Layout:
        return Layout(self.sizes.task.resources, self.demand(), PROCESS)

    @property
    def _points(self) -> float:
        task = self.sizes.task
        atoms = sum(HYDROGEN_POINTS if kind == "H" else 1.0 for kind in task.system.kinds)
        return GRID_POINTS * atoms * POINTS_PER_LEVEL ** (task.settings.grid_level - 3)

    def _held(self, on: Layout) -> float:
        """The doubles of a rank's share of a hybrid's small fit; 0 if there is none, or no room for it."""
        sizes = self.sizes
        size = held_size(sizes.functions, self._small_functions, on.ranks)
        fits = size < HELD_SHARE * (on.room - 2 * on.demand.per_rank(on.members))
        return size * (self._is_hybrid and fits and sizes.task.numerics.rough_scf)

    @cached_property
    def _small_functions(self) -> float:
        return float(self.sizes.task.system.size(small_basis(self.sizes.task.system.basis)))

    @property
    def _is_hybrid(self) -> bool:
        return any(functional(self.sizes.task.settings.xc).exact_exchange)

    def _exchange(self, on: Layout, left: float, right: float) -> tuple[Work, float]:
        """Of one pass of the accurate fit, with so many orbitals on each side; and the doubles of a rank."""
        sizes, fit = self.sizes, self.fit_functions
        integrals = float(sizes.pattern.areas.sum()) * fit
        each = SCREENED * FLOPS_PER_INTEGRAL * sizes.primitive_pairs + FLOPS_PER_HALF_TRANSFORM * left
        second = 2 * left * right * fit * sizes.functions * (right < sizes.functions)
        work = on.shared(integrals * each + second, products=4 * left * integrals + second)
        work += on.product(left * right / on.groups, fit, fit, TRIANGULAR) + on.moved(left * right * fit, on.ranks)
        halves = on.threads * max(FEWEST_PER_PASS, left) * COMPACT_AUX_TILE * sizes.functions
        return work * sizes.spins, left * right * fit / on.ranks + halves

    def cost(self) -> StageCost:
        sizes, on, fit, n, spins = self.sizes, self.layout(), self.fit_functions, self.sizes.functions, self.sizes.spins
        pairs, points = float(sizes.pattern.areas.sum()), self._points
        local, levels = (
            min(n, LOCAL_PER_PARTNER * pairs / n + LEAST_LOCAL),
            min(n, sum(sizes.task.settings.exchange_window)),
        )
        held, occupied = self._held(on), max(sizes.occupied)
        has_rough = sizes.task.numerics.rough_scf
        on_grid = points * local * XC_FLOPS_PER_PAIR * spins * local
        work = on.shared(on_grid + points * local * XC_FLOPS_PER_AO, products=on_grid) * GRID_PASSES[has_rough]
        work += on.shared(COULOMB_FLOPS * sizes.primitive_pairs * pairs * fit) * COULOMB_PASSES[has_rough]
        cycle = (on.product(n, n, n) * PRODUCTS_PER_CYCLE + on.factorisation(n, EIGENVECTORS)) * spins
        cycle += on.summed(n**2) * (1 + spins) + on.moved(3 * (1 + spins) * n**2)
        work += cycle * CYCLES + Work(START_FLOPS)
        work += on.factorisation(fit, CHOLESKY) + on.summed(fit**2) + on.moved(fit**2 / 2) + on.saved(sizes.orbitals)
        doubles = on.threads * GRID_ARRAYS * GRID_BLOCK * local
        if not fit:
            work, doubles = work + Work(FOUR_CENTRE_FLOPS * n**4), doubles + n**4 / 8
        elif self._is_hybrid:
            accurate, needed = self._exchange(on, occupied, n)
            small = n**2 * self._small_functions * (self._small_functions / 2 + HELD_FLOPS * occupied * spins * CYCLES)
            work += accurate * EXCHANGE_PASSES[has_rough] + on.shared(small, products=small) * bool(held)
            work += accurate * (CYCLES * self._small_functions / fit) * (has_rough and not held)
            doubles = max(doubles, needed) + held
        elif not sizes.task.numerics.ri_exchange:
            accurate, needed = self._exchange(on, *sorted((levels, occupied)))
            work, doubles = work + accurate, max(doubles, needed)
        return on.cost(work, on.demand.per_rank(on.members) + doubles, 0, sizes.orbitals)


def least_memory(sizes: Sizes) -> float:
    return MeanFieldCost(sizes).layout().least_memory


def cost(sizes: Sizes) -> StageCost:
    return MeanFieldCost(sizes).cost()
