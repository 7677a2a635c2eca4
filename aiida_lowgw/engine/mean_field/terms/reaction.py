"""The solvent: in equilibrium with the density in the SCF, and following an added charge with its electrons alone."""

from __future__ import annotations

import numpy as np

from ...integrals.cavity import Cavity, strength
from ...integrals.kernel import Metric
from ...integrals.orbital_pairs import OrbitalPairs
from ...integrals.tensor import Tensor
from ...integrals.tiling import Pattern, ao_tiling
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, divide, row_dots, solve_positive
from ...runtime.arrays import Array
from ...system import System
from .coulomb import ACCURATE, COARSE
from .products import PAIR_THRESHOLD, Products
from .term import Density, Setup, Term

ROUGH_POINTS = 26  # on each atom, in the rough cycles


class Reaction(Term):
    """E = ½ q·φ, with the potential φ of the molecule on the cavity and the charges q = −(1 − 1/ε) S⁻¹ φ."""

    IS_VXC = False

    def __init__(self, algebra: Algebra, system: System, charges: Array, is_rough: bool = False) -> None:
        """`charges` are those of the nuclei."""
        assert system.solvent is not None
        self._algebra, self._solvent = algebra, system.solvent
        self._cavity = Cavity(algebra, system, ROUGH_POINTS if is_rough else None)
        self._nuclei = self._cavity.of_nuclei(system.positions, charges)
        pattern = Pattern.build(ao_tiling(system), self._cavity.tiling, np.inf, PAIR_THRESHOLD)
        metric: Metric = COARSE if is_rough else ACCURATE
        self._tensor, self._products = Tensor(pattern, metric), Products(algebra, pattern.ao)

    @classmethod
    def of(cls, setup: Setup, is_rough: bool = False) -> Reaction | None:
        system = setup.task.system
        return cls(setup.algebra, system, setup.mol.atom_charges(), is_rough) if system.solvent else None

    def evaluate(self, density: Density) -> tuple[float, list[Matrix]]:
        algebra, kernel = self._algebra, self._tensor.kernel
        potential = self._nuclei - self._products.project(kernel, density.total)
        solved = solve_positive(algebra.distributed(potential[None].copy()), self._cavity.factor)
        charges = -strength(self._solvent.static) * algebra.whole(solved)[0]
        return charges @ potential / 2, [self._products.potential(kernel, -charges)] * len(density.factors)

    def self_energy(self, levels: Matrix, orbitals: Matrix, occupied: int) -> Array:
        """Σ_m (nm|v_reac|mn) of the fast response, as [occupied or empty m, level n]."""
        algebra, count, sums = self._algebra, orbitals.shape[1], np.zeros((2, levels.shape[1]))
        factor = self._cavity.factor.astype(np.float32)
        for pairs, rows in OrbitalPairs(algebra, self._tensor, levels, orbitals):
            rows = divide(rows.astype(np.float32), factor)
            n, m = np.divmod(pairs, count)
            np.add.at(sums, ((m >= occupied).astype(int), n), row_dots(rows, rows))
            del rows
        return -strength(self._solvent.optical) * algebra.across.sum(sums)
