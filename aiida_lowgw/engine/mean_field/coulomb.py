"""Coulomb and exchange matrices: exact from libcint, or density-fitted with the project's kernel."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import ao2mo
from scipy.linalg import blas
from scipy.spatial.distance import cdist

from ..basis.fitting import fitting_basis
from ..basis.shells import Shells, concatenated_ranges
from ..integrals.kernel import Kernel, Metric
from ..integrals.orbital_pairs import OrbitalPairs
from ..integrals.tensor import Tensor
from ..integrals.tiling import Pattern, ao_tiling, aux_tiling
from ..integrals.two_centre import DEPENDENT, two_centre_rows
from ..linalg.triangles import pivoted_cholesky
from ..runtime.arrays import Array
from ..runtime.storage import WorkFile
from ..runtime.team import Team
from ..system import System

PAIR_THRESHOLD = 1e-10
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

    def __init__(self, scf: Any, omega: float = 0.0) -> None:
        self._scf, self._omega = scf, omega or None

    def coulomb(self, density: Array) -> Array:
        return self._scf.get_j(dm=density)

    def exchange(self, occupied: Array) -> Array:
        return self._scf.get_k(dm=occupied @ occupied.T, omega=self._omega)

    def exchange_diagonal(self, occupied: Array, orbitals: Array) -> Array:
        return np.einsum("un,un->n", orbitals, self.exchange(occupied) @ orbitals)

    def pair_integrals(self, occupied: Array, empty: Array) -> tuple[Array, Array]:
        """(ij|ab) and (ia|jb) of a few orbitals, without any attenuation."""
        both, count = np.hstack([occupied, empty]), occupied.shape[1]
        source = self._scf.mol if self._scf._eri is None else self._scf._eri
        four = ao2mo.general(source, (occupied, both, both, empty), compact=False)
        four = four.reshape(count, both.shape[1], both.shape[1], -1)
        return four[:, :count, count:], four[:, count:, :count]


class Fitted:
    """A Coulomb-metric fit with a generated basis. Three-centre integrals are never stored."""

    def __init__(self, team: Team, system: System, folder: Path, omega: float = 0.0, compact: bool = False) -> None:
        self._team, self._folder = team, folder
        aux = aux_tiling(system, fitting_basis(system.basis, compact))
        pattern = Pattern.build(ao_tiling(system), aux, np.inf, PAIR_THRESHOLD)
        self._tensor = Tensor(pattern, Metric(omega=omega, tolerance=1e-7 if compact else 1e-10))
        self._pairs = team.share(pattern.pairs.tolist(), _primitive_pairs(pattern))
        size = aux.shells.size
        team.room(size**2, "The density fit of the DFT stage")
        matrix, kept = np.zeros((size if team.rank == 0 else 0, size)), np.zeros(0, dtype=int)
        if team.rank == 0:
            parts = team.map(lambda tile: two_centre_rows(aux, Metric(omega=omega), tile), range(len(aux)))
            for rows, values in zip(aux.slices, parts, strict=True):
                matrix[rows, rows.start :] = values
            kept, matrix = pivoted_cholesky(matrix, DEPENDENT)
        self._kept = team.broadcast(kept)
        self._factor = self._shared(matrix) if team.size > 1 else matrix

    def _shared(self, factor: Array) -> Array:
        """Rank 0's matrix, as one mapping for all ranks of a machine."""
        size = len(self._kept)
        file = WorkFile(self._team, self._folder / f"fit_{size}.h5", None, {"factor": [size**2]})
        if self._team.rank == 0:
            file.units("factor").write(0, factor.T)
        self._team.gather(None)
        return file.units("factor").view(0, (size, size)).T

    def _project(self, kernel: Kernel, density: Array) -> Array:
        """(P|ρ) for the kernel's functions P."""
        ao = self._tensor.ao
        density = density[np.ix_(ao.shells.order, ao.shells.order)]

        def project(pair: list[int]) -> Array:
            i, j = pair
            return kernel.project(ao.shell_range(i), ao.shell_range(j), density[ao.slices[i], ao.slices[j]])

        return self._team.sum(sum(self._team.map(project, self._pairs), np.zeros(kernel.aux.size)))

    def coefficients(self, density: Array) -> Array:
        """The fit of a density."""
        vector = self._project(self._tensor.kernel, density)
        result = np.zeros(len(vector))
        half = blas.dtrsv(self._factor, vector[self._kept], lower=1)
        result[self._kept] = blas.dtrsv(self._factor, half, lower=1, trans=1)
        return result

    def coulomb(self, density: Array) -> Array:
        ao, kernel, fit = self._tensor.ao, self._tensor.kernel, self.coefficients(density)
        matrix, order = np.zeros(density.shape), ao.shells.order
        blocks = self._team.map(
            lambda pair: kernel.potential(ao.shell_range(pair[0]), ao.shell_range(pair[1]), fit), self._pairs
        )
        for (i, j), block in zip(self._pairs, blocks, strict=True):
            matrix[np.ix_(order[ao.slices[i]], order[ao.slices[j]])] = block
        return self._team.sum(matrix + matrix.T) / 2

    def gradient(self, density: Array, atoms: list[int]) -> Array:
        """Of the Hartree energy cᵀ(P|ρ) − ½ cᵀVc, which is stationary in c, as [atom, direction].
        The kernel has no derivatives, so each atom's shells are displaced to both sides."""
        ao, aux, fit = self._tensor.ao.shells, self._tensor.aux.shells, self.coefficients(density)
        metric, steps = Metric(tolerance=1e-7 * STEP), STEP * np.vstack([np.eye(3), -np.eye(3)])
        energies = np.zeros((ao.atoms.max() + 1, len(steps)))

        def copies(shells: Shells, own: Array, first: int = 0) -> Shells:
            """So many `first` shells, and then the `own` at each step."""
            taken = shells.take(np.concatenate([np.arange(first), np.tile(own, len(steps))]))
            taken.centers[first:] += np.repeat(steps, len(own), axis=0)
            return taken

        def orbital_part(atom: int) -> None:
            both = copies(ao, np.flatnonzero(ao.atoms == atom), len(ao))
            block = Kernel(both, both, aux, metric).potential(range(len(ao), len(both)), range(len(ao)), fit)
            energies[atom] = (block * density[np.ix_(both.order[ao.size :], ao.order)]).reshape(len(steps), -1).sum(1)

        list(self._team.map(orbital_part, self._team.share(atoms)))
        self._team.sum(energies)
        moved = copies(aux, np.flatnonzero(np.isin(aux.atoms, atoms)))
        fitted = Kernel(aux, Shells.unit(), moved, metric).block(range(len(aux)), range(1), np.arange(len(moved)))
        parts = (self._project(Kernel(ao, ao, moved, metric), density) - fitted[:, :, 0] @ fit).reshape(len(steps), -1)
        functions = slice(parts.shape[1])
        weights = fit[np.argsort(aux.order)][moved.order[functions]]
        np.add.at(energies, np.repeat(moved.atoms, moved.sizes)[functions], (parts * weights).T)
        return (energies[atoms, :3] - energies[atoms, 3:]) / (2 * STEP)

    def exchange(self, occupied: Array) -> Array:
        """K_μν = Σ_i (μi|iν)."""
        size = len(occupied)
        matrix = np.zeros((size, size))
        for fitted in self._fitted_pairs(occupied, np.eye(size)):
            matrix += fitted @ fitted.T
        return self._team.sum(matrix)

    def exchange_diagonal(self, occupied: Array, orbitals: Array) -> Array:
        """Σ_i (ni|in) for the given orbitals n."""
        diagonal = np.zeros(orbitals.shape[1])
        rows = self._team.share(range(len(diagonal)))
        diagonal[rows] = [np.vdot(fitted, fitted) for fitted in self._fitted_pairs(orbitals, occupied)]
        return self._team.sum(diagonal)

    def pair_integrals(self, occupied: Array, empty: Array) -> tuple[Array, Array]:
        """(ij|ab) and (ia|jb) of a few orbitals."""
        both, i, a = np.hstack([occupied, empty]), slice(occupied.shape[1]), slice(occupied.shape[1], None)
        pairs = np.zeros((both.shape[1], both.shape[1], len(self._kept)))
        for fitted, n in zip(list(self._fitted_pairs(both, both)), self._team.share(range(len(pairs))), strict=True):
            pairs[n] = fitted
        self._team.sum(pairs)
        return np.tensordot(pairs[i, i], pairs[a, a], (2, 2)), np.tensordot(pairs[i, a], pairs[i, a], (2, 2))

    def _fitted_pairs(self, left: Array, right: Array) -> Iterator[Array]:
        """L⁻¹ (P|nm) as [m, P], for each of this rank's n."""
        pairs = OrbitalPairs(self._team, self._tensor, left, right, self._folder / "exchange.h5", None)
        rows, group = self._team.share(range(left.shape[1])), max(1, 512 // max(1, right.shape[1]))
        for start in range(0, len(rows), group):
            values = np.empty((len(rows[start : start + group]), *pairs.shape[1:]))
            for n, out in zip(rows[start:], values, strict=False):
                pairs.read(n, out)
            flat = values.reshape(-1, pairs.shape[2]).take(self._kept, axis=1)
            flat = blas.dtrsm(1.0, self._factor, flat.T, lower=1, overwrite_b=1).T
            yield from flat.reshape(len(values), pairs.shape[1], len(self._kept))
        pairs.discard()
