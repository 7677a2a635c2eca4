"""Coulomb and exchange matrices: exact from libcint, or density-fitted with the project's kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyscf import ao2mo
from scipy.spatial.distance import cdist

from ...basis.shells import Shells, concatenated_ranges
from ...integrals.kernel import Kernel, Metric
from ...integrals.orbital_pairs import OrbitalPairs
from ...integrals.tensor import Tensor
from ...integrals.tiling import Pattern, Tiling, ao_tiling, aux_tiling
from ...integrals.two_centre import metric_factor
from ...linalg.algebra import Algebra, Piece
from ...linalg.matrix import Matrix, add_gram, column_dots, divide, mirror, outer_square, solve_positive
from ...pyscf_internals import integral_source
from ...runtime.arrays import Array
from ...system import Basis, System
from .held_fit import HeldFit

PAIR_THRESHOLD = 1e-10
ACCURATE, COARSE = Metric(tolerance=1e-10), Metric(tolerance=1e-7)
STEP = 2e-3  # bohr, of finite differences


def _primitive_pairs(pattern: Pattern) -> Array:
    """How many products of primitives overlap in each pair of AO tiles: what its integrals cost."""
    shells, tiles = pattern.ao.shells, []
    for own in map(pattern.ao.shell_range, range(len(pattern.ao))):
        l, counts, _, starts = shells.table[own, :4].T
        exponents = shells.data[concatenated_ranges(starts, counts)]
        tiles.append((np.repeat(shells.centers[own], counts, axis=0), 1 / exponents, np.repeat(2 * l + 1, counts)))

    def count(i: int, j: int) -> float:
        (a, a_widths, a_sizes), (b, b_widths, b_sizes) = tiles[i], tiles[j]
        overlap = cdist(a, b, "sqeuclidean") < -np.log(PAIR_THRESHOLD) * np.add.outer(a_widths, b_widths)
        return float(a_sizes @ overlap @ b_sizes) / (1 + (i == j))

    return np.array([count(i, j) for i, j in pattern.pairs])


class Exact:
    """Four-centre integrals. `scf` is a PySCF object, which keeps them in memory if they fit."""

    def __init__(self, algebra: Algebra, scf: Any, metric: Metric = ACCURATE) -> None:
        self._algebra, self._scf, self._metric = algebra, scf, metric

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


class FitMetric:
    """The two-centre integrals V of a density fit, as their Cholesky `factor`."""

    def __init__(self, algebra: Algebra, aux: Tiling, metric: Metric) -> None:
        algebra.team.room(algebra.share(aux.shells.size**2), "The density fit of the DFT stage")
        self._algebra, self.factor = algebra, metric_factor(algebra, aux, metric)[0]

    def solve(self, projections: Array) -> Array:
        """The coefficients V⁻¹ (P|ρ)."""
        vector = self._algebra.distributed(projections[None].copy())
        return self._algebra.whole(solve_positive(vector, self.factor))[0]


class Fitted:
    """A fit with a generated basis, in the metric of the interaction. It stores no three-centre integrals."""

    def __init__(self, algebra: Algebra, system: System, basis: Basis, metric: Metric = ACCURATE) -> None:
        self._algebra, self._team = algebra, algebra.team
        aux = aux_tiling(system, basis)
        pattern = Pattern.build(ao_tiling(system), aux, np.inf, PAIR_THRESHOLD)
        self._tensor = Tensor(pattern, metric)
        self._pairs = self._team.share(pattern.pairs.tolist(), _primitive_pairs(pattern))
        self._metric = FitMetric(algebra, aux, replace(metric, tolerance=Metric().tolerance))

    def held(self) -> HeldFit:
        return HeldFit(self._algebra, self._tensor, self._algebra.whole(self._metric.factor))

    def _places(self, pair: Sequence[int]) -> tuple[Array, Array]:
        """Of a pair of AO tiles, in PySCF's order."""
        ao = self._tensor.ao
        return ao.shells.order[ao.slices[pair[0]]], ao.shells.order[ao.slices[pair[1]]]

    def _project(self, kernel: Kernel, density: Matrix) -> Array:
        """(P|ρ) for the kernel's functions P."""
        ao, total = self._tensor.ao, np.zeros(kernel.aux.size)

        def project(pairs: Sequence[list[int]], blocks: Callable[[int], Array], k: int) -> Array:
            if not (block := blocks(k)).any():  # as between free atoms
                return np.zeros(len(total))
            return kernel.project(ao.shell_range(pairs[k][0]), ao.shell_range(pairs[k][1]), block)

        for pairs in self._algebra.rounds(self._pairs, ao.sizes.max() ** 2):
            blocks = self._algebra.fetch(density, list(map(self._places, pairs)))
            total += sum(self._team.map(partial(project, pairs, blocks), range(len(pairs))))
        return self._team.sum(total)

    def coefficients(self, density: Matrix) -> Array:
        """The fit of a density."""
        return self._metric.solve(self._project(self._tensor.kernel, density))

    def coulomb(self, density: Matrix) -> Matrix:
        ao, kernel, fit = self._tensor.ao, self._tensor.kernel, self.coefficients(density)

        def block(pair: list[int]) -> Piece:
            return Piece(*self._places(pair), kernel.potential(ao.shell_range(pair[0]), ao.shell_range(pair[1]), fit))

        matrix = self._algebra.assemble(density.shape, block, self._pairs, ao.sizes.max() ** 2)
        return (matrix + matrix.T) / 2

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
        parts = (self._project(Kernel(ao, ao, moved, metric), density) - fitted[:, :, 0] @ fit).reshape(len(steps), -1)
        functions = slice(parts.shape[1])
        weights = fit[np.argsort(aux.order)][moved.order[functions]]
        np.add.at(energies, np.repeat(moved.atoms, moved.sizes)[functions], (parts * weights).T)
        return (energies[atoms, :3] - energies[atoms, 3:]) / (2 * STEP)

    def exchange(self, occupied: Matrix) -> Matrix:
        """K_μν = Σ_i (μi|iν)."""
        algebra, size = self._algebra, len(occupied)
        matrix, places = algebra.zeros((size, size)), np.argsort(self._tensor.ao.shells.order)
        for _, rows in OrbitalPairs(algebra, self._tensor, occupied, None):
            rows = divide(rows, self._metric.factor)
            for start in range(0, len(rows), size):
                add_gram(matrix, rows[start : start + size].T)
            del rows
        return algebra.select(mirror(algebra.complete(matrix)), places, places)

    def exchange_diagonal(self, occupied: Matrix, orbitals: Matrix) -> Array:
        """Σ_i (ni|in) for the given orbitals n."""
        pairs = OrbitalPairs(self._algebra, self._tensor, orbitals, occupied)
        return pairs.squared_norms(lambda rows: divide(rows, self._metric.factor))

    def pair_integrals(self, occupied: Array, empty: Array) -> tuple[Array, Array]:
        """(ij|ab) and (ia|jb) of a few orbitals."""
        algebra, i, a = self._algebra, slice(occupied.shape[1]), slice(occupied.shape[1], None)
        both = algebra.distributed(np.hstack([occupied, empty]))
        pairs = np.zeros((both.shape[1], both.shape[1], len(self._metric.factor)))
        for own, rows in OrbitalPairs(algebra, self._tensor, both, both):
            pairs.reshape(-1, len(self._metric.factor))[own] = algebra.whole(divide(rows, self._metric.factor))
        algebra.across.sum(pairs)
        return np.tensordot(pairs[i, i], pairs[a, a], (2, 2)), np.tensordot(pairs[i, a], pairs[i, a], (2, 2))
