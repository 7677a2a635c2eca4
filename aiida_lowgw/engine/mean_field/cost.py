"""What the DFT stage costs."""

from __future__ import annotations

from functools import cached_property

import scipy

from ..basis.fitting import fitting_basis, small_basis
from ..integrals.cavity import expected_points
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
XC_FLOPS_PER_PAIR, XC_FLOPS_PER_AO, FLOPS_PER_POINT = 4, 500, 2e5  # at one point of the grid
AO_DECAY, ROUGH_AO_DECAY = 15.0, 10.0  # an AO is left out of a block where a r² of its effective Gaussian exceeds this
BLOCK_RADIUS, SAMPLED_ATOMS = 4.0, 100  # bohr; and the atoms at which the AOs of a block are counted
LEAST_LOCAL, LOCAL_PER_PARTNER = 100, 1.3  # the AOs that reach a localised orbital, from those that overlap an AO
HELD_FLOPS = 3  # per held integral and orbital
COULOMB_FLOPS = 9  # per primitive integral, of both passes of a fitted J
SCREENED = 0.4  # the share of the fit's primitive integrals that the kernel computes
FOUR_CENTRE_FLOPS = 400  # per N_AO⁴
START_FLOPS = 2e10
HISTORY, SHORT_HISTORY = 8, 5  # cycles that DIIS remembers
FIT_BLOCK = 200  # functions of an iterative fit that are made orthogonal to their neighbours together
FIT_NEIGHBOURS, AT_EXPONENT, MOST_NEIGHBOURS = 800, 0.24, 2400  # a more diffuse fit needs more
EXCHANGE_TILE = 320  # functions per call for a local Σx
LARGEST_DOMAIN = 20_000  # functions
TWO_CENTRE_FLOPS = 1500  # per integral
LARGE_MATRICES, LARGE_EIGENPROBLEMS = 22, 4  # with `settled_orbitals`: in the place of MATRICES, and of CYCLES
ITERATED_PRODUCTS, FLOPS_PER_FIT_PAIR = 40, 25  # V times a vector, in all cycles; and its cost for two functions
DOMAIN_SHARE, PER_DOMAIN = 0.5, 16  # of the fit's functions whose AOs overlap one AO; and orbitals
LOCAL_PASSES = 3.0  # what a hybrid's K of all cycles costs, in accurate ones
LARGE_FLOPS = 6  # in the place of COULOMB_FLOPS, since most of a large fit acts as multipoles


def fit_neighbours(least_exponent: float) -> float:
    return min(MOST_NEIGHBOURS, FIT_NEIGHBOURS * max(1.0, AT_EXPONENT / least_exponent) ** 0.5)


def domain_flops(functions: float, rows: float) -> float:
    """Of fitting so many products of orbitals with so many functions."""
    return float(functions) ** 2 * (TWO_CENTRE_FLOPS / 2 + CHOLESKY * functions + TRIANGULAR * rows)


class MeanFieldCost:
    def __init__(self, sizes: Sizes) -> None:
        self.sizes = sizes

    @cached_property
    def fit_functions(self) -> float:
        system, numerics = self.sizes.task.system, self.sizes.task.numerics
        return float(system.size(fitting_basis(system.basis, numerics.ri_exchange))) * (numerics.exchange != "exact")

    def demand(self) -> Demand:
        """The rough potential's fit is half as large as the accurate one."""
        sizes, numerics, fit = self.sizes, self.sizes.task.numerics, self.fit_functions
        factor = fit * (FIT_NEIGHBOURS + FIT_BLOCK if numerics.iterative_fit else fit)
        matrices = (LARGE_MATRICES if numerics.settled_orbitals else MATRICES) * sizes.orbitals + (
            1 + 1 / 2**2
        ) * factor
        matrices += 1.5 * expected_points(sizes.task.system) ** 2  # its factor, in both precisions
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
        numerics = sizes.task.numerics
        return size * (self._is_hybrid and fits and numerics.rough_scf and not numerics.local_exchange)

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

    @property
    def _levels(self) -> float:
        return min(self.sizes.functions, sum(self.sizes.task.settings.exchange_window))

    @cached_property
    def _pairs(self) -> float:
        """Of AOs that overlap."""
        return float(self.sizes.pattern.areas.sum())

    @property
    def _local(self) -> float:
        """The AOs that reach a localised orbital."""
        return min(self.sizes.functions, LOCAL_PER_PARTNER * self._pairs / self.sizes.functions + LEAST_LOCAL)

    @property
    def _on_grid(self) -> float:
        """The AOs that a block of the grid evaluates, on average."""
        shells = self.sizes.pattern.ao.shells
        places = shells.atom_positions[:: 1 + len(shells.atom_positions) // SAMPLED_ATOMS]
        is_near = scipy.spatial.distance.cdist(places, shells.centers) < BLOCK_RADIUS + (AO_DECAY / shells.decay) ** 0.5
        return float((is_near @ shells.sizes).mean())

    def _local_exchange(self, on: Layout) -> tuple[Work, float]:
        """Of Σx and a hybrid's K in domains; and the doubles of a rank."""
        sizes, local, occupied = self.sizes, self._local, sum(self.sizes.occupied)
        domain = min(LARGEST_DOMAIN, DOMAIN_SHARE * self.fit_functions * local / sizes.functions)
        integrals = SCREENED * FLOPS_PER_INTEGRAL * domain * local**2 / 2
        of_sigma = domain_flops(domain, PER_DOMAIN * self._levels)
        of_k = LOCAL_PASSES * (domain_flops(domain, PER_DOMAIN * local) + integrals) * self._is_hybrid
        work = on.shared(SCREENED * FLOPS_PER_INTEGRAL * self._pairs * domain * sizes.spins)
        work += on.shared((of_sigma + of_k) * occupied / PER_DOMAIN, occupied / PER_DOMAIN)
        return work, domain**2 + occupied * self._levels * domain / on.ranks

    def _all_exchange(self, on: Layout) -> tuple[Work, float]:
        """Of Σx and a hybrid's K; and the doubles of a rank."""
        sizes, n, numerics, fit = self.sizes, self.sizes.functions, self.sizes.task.numerics, self.fit_functions
        if not fit:
            return Work(FOUR_CENTRE_FLOPS * n**4), n**4 / 8
        if numerics.local_exchange:
            return self._local_exchange(on)
        occupied = max(sizes.occupied)
        if not self._is_hybrid:
            return (Work(), 0.0) if numerics.ri_exchange else self._exchange(on, *sorted((self._levels, occupied)))
        (accurate, needed), held, small = self._exchange(on, occupied, n), self._held(on), self._small_functions
        from_held = n**2 * small * (small / 2 + HELD_FLOPS * occupied * sizes.spins * CYCLES) * bool(held)
        passes = EXCHANGE_PASSES[numerics.rough_scf] + CYCLES * small / fit * (numerics.rough_scf and not held)
        return accurate * passes + on.shared(from_held, products=from_held), needed + held

    def _coulomb(self, on: Layout) -> Work:
        sizes, numerics, fit = self.sizes, self.sizes.task.numerics, self.fit_functions
        each = LARGE_FLOPS if numerics.iterative_fit else COULOMB_FLOPS
        work = on.shared(each * sizes.primitive_pairs * self._pairs * fit) * COULOMB_PASSES[numerics.rough_scf]
        if not numerics.iterative_fit:
            return work + on.factorisation(fit, CHOLESKY) + on.summed(fit**2) + on.moved(fit**2 / 2)
        blocks = fit / FIT_BLOCK * domain_flops(FIT_NEIGHBOURS + FIT_BLOCK, FIT_BLOCK)
        return work + on.shared(blocks + ITERATED_PRODUCTS * FLOPS_PER_FIT_PAIR * fit**2)

    def _environment(self, on: Layout) -> Work:
        """Of a solvent's passes in the SCF and for its Σ, and of the point charges."""
        sizes, points = self.sizes, expected_points(self.sizes.task.system)
        passes = COULOMB_FLOPS * COULOMB_PASSES[sizes.task.numerics.rough_scf] + SCREENED * FLOPS_PER_INTEGRAL
        sources = points * passes + COULOMB_FLOPS * len(sizes.task.system.point_charges)
        work = on.shared(sizes.primitive_pairs * self._pairs * sources) + on.factorisation(points, CHOLESKY)
        return work + on.product(self._levels * sizes.orbitals / sizes.functions, points, points / 2 + sizes.functions)

    def cost(self) -> StageCost:
        sizes, on, numerics, local = self.sizes, self.layout(), self.sizes.task.numerics, self._on_grid
        n, spins = sizes.functions, sizes.spins
        on_grid = self._points * local * XC_FLOPS_PER_PAIR * spins * local
        grid = on.shared(on_grid + self._points * (local * XC_FLOPS_PER_AO + FLOPS_PER_POINT), products=on_grid)
        solving = (on.product(n, n, n) * PRODUCTS_PER_CYCLE + on.factorisation(n, EIGENVECTORS)) * spins
        exchange, needed = self._all_exchange(on)
        work = grid * GRID_PASSES[numerics.rough_scf] + self._coulomb(on) + exchange + self._environment(on)
        work += solving * (LARGE_EIGENPROBLEMS if numerics.settled_orbitals else CYCLES)
        work += (on.summed(n**2) * (1 + spins) + on.moved(3 * (1 + spins) * n**2)) * CYCLES
        work += Work(START_FLOPS) + on.saved(sizes.orbitals)
        doubles = max(needed, on.threads * GRID_ARRAYS * GRID_BLOCK * local)
        return on.cost(work, on.demand.per_rank(on.members) + doubles, 0, sizes.orbitals)


def least_memory(sizes: Sizes) -> float:
    return MeanFieldCost(sizes).layout().least_memory


def cost(sizes: Sizes) -> StageCost:
    return MeanFieldCost(sizes).cost()
