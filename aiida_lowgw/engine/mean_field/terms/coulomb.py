"""Coulomb and exchange matrices: exact from libcint, or density-fitted with the project's kernel."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import ao2mo

from ...basis.shells import Shells
from ...integrals.kernel import Kernel, Metric
from ...integrals.orbital_pairs import OrbitalPairs
from ...integrals.tensor import Tensor
from ...integrals.tiling import Pattern, ao_tiling, aux_tiling
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, add_gram, column_dots, divide, mirror, outer_square
from ...pyscf_internals import integral_source
from ...runtime.arrays import Array
from ...system import Basis, System
from .fit_metric import FitMetric, IterativeMetric
from .held_fit import HeldFit
from .products import PAIR_THRESHOLD, Products

ACCURATE, COARSE = Metric(tolerance=1e-10), Metric(tolerance=1e-7)
ROUGH_RESIDUAL = 1e-3
STEP = 2e-3  # bohr, of finite differences


class Exact:
    """Four-centre integrals. `scf` is a PySCF object, which keeps them in memory if they fit."""

    def __init__(self, algebra: Algebra, scf: Any, metric: Metric = ACCURATE) -> None:
        self._algebra, self._scf, self._metric = algebra, scf, metric

    def roughly(self) -> Exact:
        return self

    def coulomb(self, density: Matrix) -> Matrix:
        return self._algebra.distributed(self._scf.get_j(dm=self._algebra.whole(density)))

    def exchange(self, occupied: Matrix) -> Matrix:
        density = self._algebra.whole(outer_square(occupied))
        metric = self._metric
        parts = ((metric.plain, None), (metric.attenuated, metric.omega)) if metric.omega else ((1.0, None),)
        return self._algebra.distributed(np.sum([w * self._scf.get_k(dm=density, omega=o) for w, o in parts if w], 0))

    def exchange_diagonal(self, occupied: Matrix, orbitals: Matrix) -> Array:
        return column_dots(orbitals, self.exchange(occupied) @ orbitals)

    def pair_integrals(self, occupied: Array, empty: Array) -> tuple[Array, Array]:
        """(ij|ab) and (ia|jb) of a few orbitals, without any attenuation."""
        both, count = np.hstack([occupied, empty]), occupied.shape[1]
        four = ao2mo.general(integral_source(self._scf), (occupied, both, both, empty), compact=False)
        four = four.reshape(count, both.shape[1], both.shape[1], -1)
        return four[:, :count, count:], four[:, count:, :count]


class Fitted:
    """A fit with a generated basis, in the metric of the interaction. It stores no three-centre integrals.

    With a `residual`, that of J is solved iteratively down to it. The matrix J keeps the products of AOs above the
    `coarsest` tolerance, whatever that of the metric.
    """

    def __init__(
        self,
        algebra: Algebra,
        system: System,
        basis: Basis,
        metric: Metric = ACCURATE,
        residual: float = 0.0,
        coarsest: float = np.inf,
    ) -> None:
        self._algebra, self._team, self._residual = algebra, algebra.team, residual
        self._coarsest = coarsest
        pattern = Pattern.build(ao_tiling(system), aux_tiling(system, basis), np.inf, PAIR_THRESHOLD)
        self._tensor, self._products, self._is_rough = Tensor(pattern, metric), Products(algebra, pattern.ao), False

    @cached_property
    def _metric(self) -> FitMetric:
        return FitMetric(self._algebra, self._tensor.aux, replace(self._tensor.metric, tolerance=Metric().tolerance))

    @cached_property
    def solver(self) -> FitMetric | IterativeMetric:
        return IterativeMetric(self._algebra, self._tensor.aux, self._residual) if self._residual else self._metric

    def roughly(self) -> Fitted:
        """The same fit, with fewer products of primitives and fewer iterations."""
        other = copy(self)
        other.solver, other._tensor, other._is_rough = self.solver, Tensor(self._tensor.pattern, COARSE), True
        return other

    def held(self) -> HeldFit:
        return HeldFit(self._algebra, self._tensor, self._algebra.whole(self._metric.factor))

    def coefficients(self, density: Matrix) -> Array:
        """The fit of a density."""
        projections = self._products.project(self._tensor.kernel, density)
        if isinstance(self.solver, IterativeMetric) and self._is_rough:
            return self.solver.solve(projections, ROUGH_RESIDUAL)
        return self.solver.solve(projections)

    def coulomb(self, density: Matrix) -> Matrix:
        metric = replace(self._tensor.metric, tolerance=min(self._tensor.metric.tolerance, self._coarsest))
        return self._products.potential(Tensor(self._tensor.pattern, metric).kernel, self.coefficients(density))

    def gradient(self, density: Matrix, atoms: list[int]) -> Array:
        """Of the Hartree energy cᵀ(P|ρ) − ½ cᵀVc, which is stationary in c, as [atom, direction].
        The kernel has no derivatives, so each atom's shells are displaced to both sides."""
        ao, aux, fit = self._tensor.ao.shells, self._tensor.aux.shells, self.coefficients(density)
        metric, steps = Metric(tolerance=1e-7 * STEP), STEP * np.vstack([np.eye(3), -np.eye(3)])
        energies, whole = np.zeros((ao.atoms.max() + 1, len(steps))), self._algebra.whole(density)

        def copies(shells: Shells, own: Array, first: int = 0) -> Shells:
            """So many `first` shells, and then the `own` at each step."""
            taken = shells.take(np.concatenate([np.arange(first), np.tile(own, len(steps))]))
            taken.centers[first:] += np.repeat(steps, len(own), axis=0)
            return taken

        def orbital_part(atom: int) -> None:
            both = copies(ao, np.flatnonzero(ao.atoms == atom), len(ao))
            block = Kernel(both, both, aux, metric).potential(range(len(ao), len(both)), range(len(ao)), fit)
            energies[atom] = (block * whole[np.ix_(both.order[ao.size :], ao.order)]).reshape(len(steps), -1).sum(1)

        list(self._team.map(orbital_part, self._team.share(atoms)))
        self._team.sum(energies)
        moved = copies(aux, np.flatnonzero(np.isin(aux.atoms, atoms)))
        fitted = Kernel(aux, Shells.unit(), moved, metric).block(range(len(aux)), range(1), np.arange(len(moved)))
        parts = (self._products.project(Kernel(ao, ao, moved, metric), density) - fitted[:, :, 0] @ fit).reshape(
            len(steps), -1
        )
        functions = slice(parts.shape[1])
        weights = fit[np.argsort(aux.order)][moved.order[functions]]
        np.add.at(energies, np.repeat(moved.atoms, moved.sizes)[functions], (parts * weights).T)
        return (energies[atoms, :3] - energies[atoms, 3:]) / (2 * STEP)

    def exchange(self, occupied: Matrix) -> Matrix:
        """K_μν = Σ_i (μi|iν)."""
        algebra, size = self._algebra, len(occupied)
        matrix, places = algebra.zeros((size, size)), np.argsort(self._tensor.ao.shells.order)
        factor = self._metric.factor
        for _, rows in OrbitalPairs(algebra, self._tensor, occupied, None):
            rows = divide(rows, factor)
            for start in range(0, len(rows), size):
                add_gram(matrix, rows[start : start + size].T)
            del rows
        return algebra.select(mirror(algebra.complete(matrix)), places, places)

    def exchange_diagonal(self, occupied: Matrix, orbitals: Matrix) -> Array:
        """Σ_i (ni|in) for the given orbitals n."""
        factor, pairs = self._metric.factor, OrbitalPairs(self._algebra, self._tensor, orbitals, occupied)
        return pairs.squared_norms(lambda rows: divide(rows, factor))

    def pair_integrals(self, occupied: Array, empty: Array) -> tuple[Array, Array]:
        """(ij|ab) and (ia|jb) of a few orbitals."""
        algebra, i, a = self._algebra, slice(occupied.shape[1]), slice(occupied.shape[1], None)
        both = algebra.distributed(np.hstack([occupied, empty]))
        pairs = np.zeros((both.shape[1], both.shape[1], len(self._metric.factor)))
        for own, rows in OrbitalPairs(algebra, self._tensor, both, both):
            pairs.reshape(-1, len(self._metric.factor))[own] = algebra.whole(divide(rows, self._metric.factor))
        algebra.across.sum(pairs)
        return np.tensordot(pairs[i, i], pairs[a, a], (2, 2)), np.tensordot(pairs[i, a], pairs[i, a], (2, 2))
