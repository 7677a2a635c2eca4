"""Groups of RI functions that are fitted apart, each on the points around it.

U magnifies whatever differs between the fits of nearly dependent functions. So a region does not fit its own functions
P, but the combinations A P that are orthonormal to its neighbours, as U P are to all. B = U A⁻¹ then magnifies
little, if there are enough neighbours.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..integrals.tiling import Tiling
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, add_to_diagonal, diagonal, dot, invert_triangular, row_factor
from ..linalg.triangles import divide_upper
from ..runtime.arrays import Array
from ..runtime.log import log
from .clusters import clusters
from .factorised import atoms_of_blocks

NEIGHBOURLY = 1.4  # functions are neighbours if their effective Gaussians overlap by more than exp(−NEIGHBOURLY)
WIDER = 3.0  # times that, each time that there are too few
MOST_MAGNIFICATION = 4.0  # by B, as a root mean square; levels move by a few meV at 2, and by 0.8 eV at 18
REACH = 5.0  # a potential ends r_c beyond where its effective Gaussian is exp(−REACH)
LEAST_CUTOFF = 5.6  # bohr; with a smaller r_c a potential is no longer faint there, and needs the margin


@dataclass(frozen=True, eq=False)
class Region:
    own: Array
    """The RI functions of its atoms."""
    sites: Array
    """Those of its atoms, and their neighbours that U combines them with: the ones that come later."""
    functions: Array
    """Of these sites."""
    centers: Array
    radii: Array
    """Of the spheres that their potentials fill."""

    def reaches(self, points: Array) -> Array:
        return (scipy.spatial.distance.cdist(points, self.centers) < self.radii).any(axis=1)


def split(aux: Tiling, cutoff: float, parts: int, neighbourly: float = NEIGHBOURLY) -> list[Region]:
    """Into about so many parts."""
    (centers, exponents), regions = aux.gaussians, []
    atoms, numbers = aux.shells.atoms[aux.site_starts[:-1]], np.arange(len(centers))
    radii = max(cutoff, LEAST_CUTOFF) + np.sqrt(REACH / exponents)
    for group in clusters(aux.shells, parts) if parts else [np.unique(atoms)]:
        own = np.flatnonzero(np.isin(atoms, group))
        squares = scipy.spatial.distance.cdist(centers, centers[own], "sqeuclidean")
        apart = squares / np.add.outer(1 / exponents, 1 / exponents[own])
        sites = np.flatnonzero(((apart < neighbourly) & (numbers[:, None] >= own)).any(axis=1))
        own_functions, functions = aux.functions_of_sites(own), aux.functions_of_sites(sites)
        regions.append(Region(own_functions, sites, functions, centers[sites], radii[sites]))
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
    def _reached(self) -> Array:
        """As [region, atom]."""
        return np.array([region.reaches(self.aux.shells.atom_positions) for region in self.regions])

    @cached_property
    def rows(self) -> Array:
        """The points of each region."""
        return self._reached @ quotas(self.aux, self.points)

    @cached_property
    def columns(self) -> Array:
        return np.array([float(len(region.functions)) for region in self.regions])

    @property
    def transformed(self) -> float:
        """The RI functions whose integrals are computed, for each region anew."""
        return float(self.columns.sum())

    @property
    def largest(self) -> int:
        return round(self.rows.max())

    @cached_property
    def _own(self) -> Array:
        return np.array([len(region.own) for region in self.regions])

    @property
    def entries(self) -> float:
        """Of Y, that do not vanish."""
        return float(self.rows @ self._own)

    @cached_property
    def _block_width(self) -> float:
        """The columns of Y that do not vanish in a block of points, on average."""
        of_atoms, blocks = quotas(self.aux, self.points), atoms_of_blocks(self.aux, self.points)
        reached = np.array([self._reached[:, own].any(axis=1) for own in blocks])
        return float(np.array([of_atoms[own].sum() for own in blocks]) @ reached @ self._own / self.points)

    def width(self, members: int = 1) -> float:
        """The columns that `SparseY` has at a point, in a group of so many ranks."""
        return self.entries / self.points if members == 1 else self._block_width

    def flops(self, left: int, right: int) -> float:
        """Of the normal equations and their solution, for the products of so many orbitals."""
        rows = self.rows
        return float(rows @ (2.5 * self.columns * (left * right + rows) + rows * (rows / 3 + left + right)))


def local_factor(algebra: Algebra, regions: Sequence[Region], factor: Matrix) -> Matrix:
    """The upper triangular A, from U, which is destroyed.

    In a region, A is the inverse of R, where R Q is those rows of U⁻¹. A QR decomposition gives it in reversed order.
    """
    inverse = invert_triangular(add_to_diagonal(factor, diagonal(factor) == 0))  # a dependent function may have no row
    result = algebra.zeros(inverse.shape)
    for region in algebra.across.share(regions, [len(region.functions) ** 2 for region in regions]):
        backwards, own = region.functions[::-1], region.own
        rows = algebra.select(inverse, backwards, np.arange(backwards[-1], len(inverse)))
        places = len(backwards) - 1 - np.searchsorted(region.functions, own)
        algebra.copy_into(
            result, (own, backwards), invert_triangular(row_factor(rows)).T, (places, np.arange(len(rows)))
        )
    return algebra.complete(result)


def harmless_factors(
    algebra: Algebra, regions_with: Callable[[float], list[Region]], factor: Callable[[], Matrix]
) -> tuple[float, Matrix, Matrix]:
    """The least `neighbourly` of `split` at which B magnifies little, with A and B. `factor` gives a copy of U.

    Where diffuse functions lie close together, as in a sheet, their near dependence reaches beyond the next atoms. What
    A misses of it piles up from region to region. Once all functions are neighbours, B only changes signs.
    """
    neighbourly = NEIGHBOURLY
    while True:
        local = local_factor(algebra, regions_with(neighbourly), factor())
        remainder = divide_upper(factor(), local)
        magnification = algebra.team.broadcast((dot(remainder, remainder) / len(remainder)) ** 0.5)
        if not magnification > MOST_MAGNIFICATION:
            return neighbourly, local, remainder
        log(f"The regions take more neighbours, since their errors would be magnified {magnification:.0f} times")
        del local, remainder
        neighbourly *= WIDER
