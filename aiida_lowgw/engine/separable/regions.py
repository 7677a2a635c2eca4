"""Groups of RI functions that are fitted apart, each on the points around it.

U magnifies whatever differs between the fits of nearly dependent functions. So a region does not fit its own functions
P, but the combinations A P that are orthonormal to its neighbours, as U P are to all. U A⁻¹ then magnifies little.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..integrals.tiling import Tiling, bisect
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, add_to_diagonal, diagonal, invert_triangular, row_factor
from ..runtime.arrays import Array
from .factorised import BLOCK

NEIGHBOURLY = 3.0  # functions are neighbours if their effective Gaussians overlap by more than exp(−NEIGHBOURLY)
REACH = 5.0  # a potential ends r_c beyond where its effective Gaussian is exp(−REACH)
LEAST_CUTOFF = 5.6  # bohr; with a smaller r_c a potential is no longer faint there, and needs the margin


@dataclass(frozen=True, eq=False)
class Region:
    tiles: Array
    """Its own RI tiles."""
    functions: Array
    """Theirs, and their neighbours that U combines them with: those that come later."""
    atoms: Array
    """Those that the potential of these functions reaches."""


def split(aux: Tiling, cutoff: float, parts: int) -> list[Region]:
    shells, (centers, exponents) = aux.shells, aux.gaussians
    atoms, sizes = shells.atom_positions, np.diff(aux.site_offsets)
    tile_of = np.repeat(np.arange(len(aux)), np.diff(aux.tile_starts))
    middles = np.add.reduceat(centers, aux.tile_starts[:-1]) / np.diff(aux.tile_starts)[:, None]
    regions = []
    for tiles in map(np.sort, bisect(middles, aux.sizes, shells.size / max(1, parts))):
        own = np.isin(tile_of, tiles)
        overlaps = scipy.spatial.distance.cdist(centers, centers[own], "sqeuclidean") / np.add.outer(
            1 / exponents, 1 / exponents[own]
        )
        sites = ((overlaps < NEIGHBOURLY) & (tile_of[:, None] >= tile_of[own])).any(axis=1)
        reached = scipy.spatial.distance.cdist(atoms, centers[sites]) < max(cutoff, LEAST_CUTOFF) + np.sqrt(
            REACH / exponents[sites]
        )
        regions.append(Region(tiles, np.flatnonzero(np.repeat(sites, sizes)), np.flatnonzero(reached.any(axis=1))))
    return regions


def quotas(aux: Tiling, points: int) -> Array:
    """The points that each atom is expected to get."""
    return np.bincount(aux.shells.atoms, aux.shells.sizes) * points / aux.shells.size


@dataclass(frozen=True, eq=False)
class FitSizes:
    """Of a fit on so many `points`, as far as they are known before those are chosen."""

    aux: Tiling
    regions: list[Region]
    points: int

    @cached_property
    def rows(self) -> Array:
        """The points of each region."""
        of_atoms = quotas(self.aux, self.points)
        return np.array([of_atoms[region.atoms].sum() for region in self.regions])

    @cached_property
    def columns(self) -> Array:
        return np.array([float(len(region.functions)) for region in self.regions])

    @property
    def transformed(self) -> int:
        """The RI functions whose integrals are computed: whole tiles, for each region anew."""
        tile_of = np.repeat(np.arange(len(self.aux)), self.aux.sizes)
        return sum(self.aux.sizes[np.unique(tile_of[region.functions])].sum() for region in self.regions)

    @property
    def largest(self) -> int:
        return round(self.rows.max())

    @cached_property
    def _own(self) -> Array:
        return np.array([self.aux.sizes[region.tiles].sum() for region in self.regions])

    @property
    def entries(self) -> float:
        """Of Y, that do not vanish."""
        return float(self.rows @ self._own)

    @cached_property
    def width(self) -> float:
        """The columns of Y that do not vanish in a block of points, on average."""
        of_atoms = quotas(self.aux, self.points)
        blocks = list(bisect(self.aux.shells.atom_positions, of_atoms, BLOCK))
        reached = np.array([np.isin(np.arange(len(of_atoms)), region.atoms) for region in self.regions])
        return float(sum(of_atoms[own].sum() * self._own @ reached[:, own].any(axis=1) for own in blocks) / self.points)

    def flops(self, left: int, right: int) -> float:
        """Of the normal equations and their solution, for the products of so many orbitals."""
        rows = self.rows
        return float(rows @ (2.5 * self.columns * (left * right + rows) + rows * (rows / 3 + left + right)))


def local_factor(algebra: Algebra, aux: Tiling, regions: Sequence[Region], factor: Matrix) -> Matrix:
    """The upper triangular A, from U, which is destroyed.

    In a region, A is the inverse of R, where R Q is those rows of U⁻¹. A QR decomposition gives it in reversed order.
    """
    inverse = invert_triangular(add_to_diagonal(factor, diagonal(factor) == 0))  # a dependent function may have no row
    result = algebra.zeros(inverse.shape)
    for region in algebra.across.share(regions, [len(region.functions) ** 2 for region in regions]):
        backwards, own = region.functions[::-1], aux.functions(region.tiles)
        rows = algebra.select(inverse, backwards, np.arange(backwards[-1], len(inverse)))
        places = len(backwards) - 1 - np.searchsorted(region.functions, own)
        algebra.copy_into(
            result, (own, backwards), invert_triangular(row_factor(rows)).T, (places, np.arange(len(rows)))
        )
    return algebra.complete(result)
