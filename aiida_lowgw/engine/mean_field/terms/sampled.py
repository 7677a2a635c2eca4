"""J + v_xc of the rough cycles, both from one coarse grid, without a three-centre integral.

    J[ρ] ≈ J[ρ₀] + Σ_g w_g φ_μ(g) φ_ν(g) v(g)

ρ₀ is the first density, whose J comes from the integrals. v is the potential of a fit to the point charges
w_g [ρ(g) − ρ₀(g)]. That difference is small and neutral, so a coarse grid does it justice.
"""

from __future__ import annotations

import numpy as np

from ...basis.fitting import fitting_basis
from ...integrals.kernel import Metric
from ...integrals.points import PointIntegrals
from ...integrals.tiling import aux_tiling
from ...linalg.matrix import Matrix, dot
from ...runtime.arrays import Array
from ..field import Field
from .fit_metric import FitMetric, IterativeMetric
from .grid import XcGrid
from .term import Density, Setup, Term

HIGHEST_L = 2  # of the fit; what it misses of the change is made up by the corrections
ITERATED = 1e-8, 1e-2  # the tolerance and the gain of an iterative fit; the grid is no better than that gain


class Sampled(Term):
    """It stands in for two terms, of which only one is v_xc."""

    def __init__(self, setup: Setup, grid: XcGrid) -> None:
        algebra, system, coulomb = setup.algebra, setup.task.system, setup.coulomb.roughly().coulomb
        fits = fitting_basis(system.basis, compact=True)
        aux = aux_tiling(system, {kind: tuple(s for s in own if s.l <= HIGHEST_L) for kind, own in fits.items()})
        self._algebra, self.grid, self._coulomb = algebra, grid, coulomb
        self._integrals, is_iterative = PointIntegrals(aux.shells), setup.task.numerics.iterative_fit
        self._metric = IterativeMetric(algebra, aux, *ITERATED) if is_iterative else FitMetric(algebra, aux, Metric())
        self._first: tuple[list[Array], Matrix, float] | None = None

    def _hartree_of(self, charges: list[Array]) -> tuple[float, list[Array]]:
        """The energy of the fit to the charges of each block, and w_g v(g)."""
        algebra, blocks, integrals = self._algebra, self.grid.blocks, self._integrals
        parts = algebra.team.map(lambda k: integrals.project(blocks[k].points, charges[k]), range(len(blocks)))
        projections = algebra.team.sum(sum(parts, np.zeros(integrals.aux.size)))
        fit = self._metric.solve(projections)
        values = algebra.team.map(lambda block: block.weights * integrals.potential(block.points, fit), blocks)
        return float(fit @ projections) / 2, list(values)

    def field(self, density: Density) -> Field:
        grid, variables = self.grid, self.grid.variables(density.factors, density.matrices)
        charges = [own[:, 0].sum(axis=0) * block.weights for block, own in zip(grid.blocks, variables, strict=True)]
        if self._first is None:
            self._first = charges, (matrix := self._coulomb(density.total)), dot(density.total, matrix) / 2
        first_charges, first_matrix, first_energy = self._first
        of_change, values = self._hartree_of([now - then for now, then in zip(charges, first_charges, strict=True)])
        potentials = dict(zip(grid.blocks, map(grid.derivatives, grid.blocks, variables), strict=True))
        for (_, potential), own in zip(potentials.values(), values, strict=True):
            potential[:, 0] += own
        xc_energy, matrices = grid.matrices_of(potentials, len(density.factors))
        rows = [potential.shape[1] for _, potential in potentials.values()]

        def hartree() -> Matrix:
            alone = [(0.0, np.pad(own[None], ((0, n - 1), (0, 0)))[None]) for own, n in zip(values, rows, strict=True)]
            return first_matrix + grid.matrices_of(dict(zip(grid.blocks, alone, strict=True)), 1)[1][0]

        energy = dot(density.total, first_matrix) - first_energy + of_change + xc_energy
        return Field(energy, [first_matrix + matrix for matrix in matrices], hartree)
