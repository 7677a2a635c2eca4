"""Solving V c = (P|ρ) for the coefficients of a density fit: by a dense factor, or iteratively in linear memory."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...basis.shells import Shells
from ...errors import ConvergenceError
from ...integrals.kernel import Kernel, Metric
from ...integrals.tiling import AUX_TILE, Tiling, bisect
from ...integrals.two_centre import metric_factor
from ...linalg.algebra import Algebra
from ...linalg.matrix import SHIFTS, damped_cholesky, divide, solve_positive
from ...runtime.arrays import Array
from ..cost import FIT_BLOCK, fit_neighbours
from .products import TASKS_PER_THREAD

GRADES = 0.2, 0.6, 1.5  # exponents at which a new pass over the atoms starts, from diffuse functions to tight ones
TIGHT_IS_FAR = 0.2  # a neighbour's distance counts times this power of its exponent
OUT_OF_SIGHT = 10.0  # widths of a function, from which on it is no neighbour
MOST_ITERATIONS = 400
KERNEL_MARGIN = 1e-6  # times the accuracy of a fit, for its integrals: small eigenvalues of V magnify their errors


def in_strips(shells: Shells) -> Tiling:
    """Tiles that keep the order of the shells."""
    starts = np.unique([*np.searchsorted(shells.offsets, np.arange(0, shells.size, AUX_TILE)), len(shells)])
    return Tiling(shells, starts, np.arange(len(starts)))


def small_factor(shells: Shells, metric: Metric) -> Array:
    """The upper triangular F with FᵀF = (P|Q), by one thread alone."""
    strips, kernel = in_strips(shells), Kernel(shells, Shells.unit(), shells, metric)

    def upper_triangle() -> Array:
        matrix = np.zeros((shells.size,) * 2)
        for rows, own in zip(strips.slices, map(strips.shell_range, range(len(strips))), strict=True):
            later = np.arange(own.start, len(shells))
            kernel.add_block(own, range(1), later, shells.offsets[later], matrix[rows, None])
        return matrix

    return damped_cholesky(upper_triangle)[0]


class FitMetric:
    """The two-centre integrals V of a density fit, as their Cholesky `factor`."""

    def __init__(self, algebra: Algebra, aux: Tiling, metric: Metric) -> None:
        algebra.team.room(algebra.share(aux.shells.size**2), "The density fit of the DFT stage")
        self._algebra, self.factor = algebra, metric_factor(algebra, aux, metric)[0]

    def solve(self, projections: Array) -> Array:
        """The coefficients V⁻¹ (P|ρ)."""
        vector = self._algebra.distributed(projections[None].copy())
        return self._algebra.whole(solve_positive(vector, self.factor))[0]


class Block(NamedTuple):
    """Some shells, and the earlier ones nearby to which they are made orthogonal."""

    neighbours: Array
    own: Array


def _blocks(shells: Shells, is_coarse: Array) -> Iterator[Block]:
    exponents, positions, is_earlier = shells.exponents, shells.atom_positions, is_coarse.copy()
    grades, most = np.where(is_coarse, -1, np.searchsorted(GRADES, exponents)), fit_neighbours(exponents.min())
    for grade in np.unique(grades[~is_coarse]):
        sizes = np.bincount(shells.atoms, shells.sizes * (grades == grade))
        atoms = np.flatnonzero(sizes)
        for group in bisect(positions[atoms], sizes[atoms], FIT_BLOCK):
            own = np.flatnonzero((grades == grade) & np.isin(shells.atoms, atoms[group]))
            distances = cdist(positions, positions[atoms[group]]).min(axis=1)[shells.atoms]
            near = np.flatnonzero(is_earlier & (distances * np.sqrt(exponents) < OUT_OF_SIGHT))
            near = near[np.argsort((distances * exponents**TIGHT_IS_FAR)[near].round(6), kind="stable")]
            yield Block(near[np.cumsum(shells.sizes[near]) <= most], own)
            is_earlier[own] = True


class IterativeMetric:
    """Conjugate gradients in the Coulomb metric, from the last solution. V is never formed.

    The preconditioner G Gᵀ ≈ V⁻¹ is a sparse inverse Cholesky factor: the columns of G are the functions, each made
    orthogonal to the more diffuse ones nearby. So rᵀ G Gᵀ r of a residual r is the square of the Coulomb norm of what
    is missing from the fit. That norm falls below the `tolerance`, or else by the factor `gain`.
    """

    def __init__(self, algebra: Algebra, aux: Tiling, tolerance: float, gain: float = 0.0) -> None:
        team, shells = algebra.team, aux.shells
        self._team, self._aux, self._tolerance, self._gain = team, aux, tolerance, gain
        self._kernel = Kernel(shells, Shells.unit(), shells, Metric(tolerance=KERNEL_MARGIN * max(tolerance, gain**2)))
        edges = np.linspace(0, len(shells), TASKS_PER_THREAD * team.size * team.threads + 1).astype(int)
        self._tasks = team.share([range(*ends) for ends in pairwise(np.unique(edges))])
        by_atom = np.lexsort((shells.exponents, shells.table[:, 0], shells.atoms))
        coarse = by_atom[np.unique(shells.atoms[by_atom], return_index=True)[1]]  # each atom's most diffuse s function
        self._coarse = shells.functions_of(coarse), FitMetric(algebra, in_strips(shells.take(coarse)), Metric())
        blocks = team.share(list(_blocks(shells, np.isin(np.arange(len(shells)), coarse))))
        sizes = [shells.sizes[np.concatenate(block)].sum() * shells.sizes[block.own].sum() for block in blocks]
        team.room(sum(sizes), "The density fit of the DFT stage")
        self._columns = list(team.map(self._orthonormal, blocks))
        self._damping = SHIFTS[0] * 4 * np.pi / np.repeat(shells.exponents * shells.sizes, shells.sizes)
        """As in the dense factor, a small share of V's diagonal."""
        self._fit, self._fitted = np.zeros((2, shells.size))
        """The last c, and V c."""
        self.error = 0.0
        """The Coulomb norm of what that c misses."""

    def _orthonormal(self, block: Block) -> tuple[Array, Array]:
        """The functions of a block, and the rows of Gᵀ for its own."""
        shells, both = self._aux.shells, np.concatenate(block)
        count, size = shells.sizes[block.own].sum(), shells.sizes[both].sum()
        rows = divide(np.eye(count, size, size - count), small_factor(shells.take(both), Metric()), transposed=True)
        return shells.functions_of(both), rows

    def _preconditioned(self, residual: Array) -> Array:
        result, (functions, coarse) = np.zeros(len(residual)), self._coarse
        for own, rows in self._columns:
            result[own] += rows @ residual[own] @ rows
        self._team.sum(result)[functions] += coarse.solve(residual[functions])
        return self._team.agreed(lambda: [result])[0]

    def _product(self, vector: Array) -> Array:
        """V times it."""
        offsets, result = self._aux.shells.offsets, np.zeros(len(vector))

        def fill(shells: range) -> None:
            result[offsets[shells.start] : offsets[shells.stop]] = self._kernel.potential(
                shells, range(1), vector
            ).ravel()

        list(self._team.map(fill, self._tasks))
        return self._team.sum(result) + self._damping * vector

    def solve(self, projections: Array, tolerance: float = 0.0) -> Array:
        """The coefficients V⁻¹ (P|ρ), scaled so that the error of the energy is of second order."""
        fit, fitted = self._fit, self._fitted
        direction = self._preconditioned(projections - fitted)
        square = self._team.broadcast(float((projections - fitted) @ direction))
        target = max(tolerance**2, self._tolerance**2, self._gain**2 * square)
        for _ in range(MOST_ITERATIONS):
            if square <= target:
                self.error = abs(square) ** 0.5
                return fit * (fit @ projections / (fit @ fitted) if fit.any() else 0.0)
            product = self._product(direction)
            step = square / (direction @ product)
            fit += step * direction
            fitted += step * product
            descent = self._preconditioned(projections - fitted)
            before, square = square, self._team.broadcast(float((projections - fitted) @ descent))
            direction = descent + square / before * direction
        raise ConvergenceError(
            "The iterative fit of the density did not converge. Use a less diffuse --basis, or --numerics exact."
        )
