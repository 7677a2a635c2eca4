"""What the DFT stage costs."""

from __future__ import annotations

from functools import cached_property

from ..basis.fitting import fitting_basis
from ..integrals.orbital_pairs import FEWEST_PER_PASS
from ..integrals.sizes import FLOPS_PER_HALF_TRANSFORM, FLOPS_PER_INTEGRAL, Sizes
from ..integrals.tiling import COMPACT_AUX_TILE
from ..linalg.algebra import Demand
from ..linalg.cost import CHOLESKY, EIGENVECTORS, TRIANGULAR, Layout, StageCost, Work
from ..runtime.units import CHUNK
from .methods import exchange_method

PROCESS = 170e6  # bytes of a rank with PySCF loaded
MATRICES = 32  # N_AO × N_AO matrices that the SCF holds for each spin, half of them for DIIS
DISTRIBUTED_FROM = 1500  # AOs; for fewer, each rank diagonalises as fast as all together
ROUGH_FROM = 150  # AOs; for fewer, the rough cycles save less than setting them up costs
HELD_SHARE = 0.5  # of the spare memory, that a hybrid's small fit may take
CYCLES = 16
ACCURATE_CYCLES = {True: 3, False: 7}  # that all cycles together cost as much as, with and without rough ones
PRODUCTS_PER_CYCLE = 4
GRID_BLOCK, GRID_ARRAYS = 768, 6  # points that a thread works on at a time, and its arrays of AO values there
GRID_POINTS = 11000  # per atom
XC_FLOPS_PER_PAIR, XC_FLOPS_PER_AO = 5, 1800  # at one point of the grid
LEAST_LOCAL, LOCAL_PER_PARTNER = 100, 1.3  # the AOs that reach a block of the grid, from those that overlap an AO
COULOMB_FLOPS = 22  # per primitive integral, of both passes of a fitted J
SCREENED = 0.4  # the share of the fit's primitive integrals that the kernel computes
FOUR_CENTRE_FLOPS = 400  # per N_AO⁴
START_FLOPS = 2e10


class MeanFieldCost:
    def __init__(self, sizes: Sizes) -> None:
        self.sizes = sizes

    @cached_property
    def fit_functions(self) -> float:
        system = self.sizes.job.system
        method = exchange_method(system, self.sizes.job.settings)
        return 0.0 if method == "exact" else float(system.size(fitting_basis(system.basis, compact=method == "ri")))

    def demand(self) -> Demand:
        """The rough potential's fit is a third as large as the accurate one."""
        sizes = self.sizes
        matrices = MATRICES * sizes.orbitals + (1 + 1 / 3**2) * self.fit_functions**2
        own = min(CHUNK, matrices) + 2 * COMPACT_AUX_TILE * sizes.functions
        return Demand(matrices, own, tasks=1 if sizes.functions >= DISTRIBUTED_FROM else None)

    def layout(self) -> Layout:
        return Layout(self.sizes.job.resources, self.demand(), PROCESS)

    def cost(self) -> StageCost:
        sizes, on, fit, n, spins = self.sizes, self.layout(), self.fit_functions, self.sizes.functions, self.sizes.spins
        pairs, points = float(sizes.pattern.areas.sum()), GRID_POINTS * len(sizes.job.system.kinds)
        local, levels = min(n, LOCAL_PER_PARTNER * pairs / n + LEAST_LOCAL), min(n, sum(sizes.job.exchange_window))
        potential = points * local * (XC_FLOPS_PER_PAIR * spins * local + XC_FLOPS_PER_AO)
        potential += COULOMB_FLOPS * sizes.primitive_pairs * pairs * fit
        cycle = (on.product(n, n, n) * PRODUCTS_PER_CYCLE + on.factorisation(n, EIGENVECTORS)) * spins
        cycle += on.summed(n**2) * (1 + spins) + on.moved(3 * (1 + spins) * n**2)
        work = on.shared(ACCURATE_CYCLES[n >= ROUGH_FROM] * potential) + cycle * CYCLES + Work(START_FLOPS)
        work += on.factorisation(fit, CHOLESKY) + on.summed(fit**2) + on.moved(fit**2 / 2) + on.saved(sizes.orbitals)
        doubles = on.demand.per_rank(on.members) + on.threads * GRID_ARRAYS * GRID_BLOCK * local
        if not fit:
            return on.cost(work + Work(FOUR_CENTRE_FLOPS * n**4), doubles + n**4 / 8, 0, sizes.orbitals)
        if exchange_method(sizes.job.system, sizes.job.settings) == "fitted":
            per_integral = SCREENED * FLOPS_PER_INTEGRAL * sizes.primitive_pairs + FLOPS_PER_HALF_TRANSFORM * levels
            rows = levels * max(sizes.occupied)
            exchange = on.shared(pairs * fit * per_integral) + on.product(rows / on.groups, fit, fit, TRIANGULAR)
            work += (exchange + on.moved(rows * fit, on.ranks)) * spins
            halves = on.threads * max(FEWEST_PER_PASS, levels) * COMPACT_AUX_TILE * n
            doubles = max(doubles, on.demand.per_rank(on.members) + rows * fit / on.ranks + halves)
        return on.cost(work, doubles, 0, sizes.orbitals)
