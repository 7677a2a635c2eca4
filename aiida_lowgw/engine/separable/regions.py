"""Groups of RI functions that are fitted apart, each on the points around it.

U magnifies whatever differs between the fits of nearly dependent functions. So a region does not fit its own functions
P, but the combinations A P that are orthonormal to its neighbours, as U P are to all. U A⁻¹ then magnifies little.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from ..integrals.tiling import Tiling, bisect
from ..linalg.triangles import invert_triangular
from ..runtime.arrays import Array
from .orbital_products import fitted_orbitals

NEIGHBOURLY = 3.0  # functions are neighbours if their effective Gaussians overlap by more than exp(−NEIGHBOURLY)
REACH = 5.0  # a potential ends r_c beyond where its effective Gaussian is exp(−REACH)
LEAST_CUTOFF = 5.6  # bohr; with a smaller r_c a potential is no longer faint there, and needs the margin
FLOPS_PER_FUNCTION = 1.5e8  # of the integrals that one RI function is fitted to
LOCAL_MARGIN = 1.5  # several regions must save so much to be preferred to one


@dataclass(frozen=True, eq=False)
class Region:
    tiles: Array
    """Its own RI tiles."""
    functions: Array
    """Theirs, and their neighbours that U combines them with: those that come later."""
    atoms: Array
    """Those that the potential of these functions reaches."""

    def within(self, tile: slice) -> slice:
        """Where an RI tile's functions are among `functions`."""
        return slice(*np.searchsorted(self.functions, [tile.start, tile.stop]))


def split(aux: Tiling, cutoff: float, parts: int) -> list[Region]:
    shells, (centers, exponents) = aux.shells, aux.gaussians
    atoms, sizes = shells.atom_positions, np.diff(aux.site_offsets)
    tile_of = np.repeat(np.arange(len(aux)), np.diff(aux.tile_starts))
    middles = np.add.reduceat(centers, aux.tile_starts[:-1]) / np.diff(aux.tile_starts)[:, None]
    regions = []
    for tiles in map(np.sort, bisect(middles, aux.sizes, shells.size / parts)):
        own = np.isin(tile_of, tiles)
        overlaps = cdist(centers, centers[own], "sqeuclidean") / np.add.outer(1 / exponents, 1 / exponents[own])
        sites = ((overlaps < NEIGHBOURLY) & (tile_of[:, None] >= tile_of[own])).any(axis=1)
        reached = cdist(atoms, centers[sites]) < max(cutoff, LEAST_CUTOFF) + np.sqrt(REACH / exponents[sites])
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

    @classmethod
    def cheapest(cls, aux: Tiling, cutoff: float, points: int) -> FitSizes:
        """It depends on the system and the settings alone."""

        def cost(sizes: FitSizes) -> float:
            orbitals = fitted_orbitals(aux.shells.size, aux.shells.size, sizes.largest)
            flops = sizes.flops(*orbitals) + FLOPS_PER_FUNCTION * sizes.transformed
            return flops * (LOCAL_MARGIN if len(sizes.regions) > 1 else 1)

        halvings = int(np.log2(max(1, len(aux) / 2)))
        return min((cls(aux, split(aux, cutoff, 2**k), points) for k in range(halvings + 1)), key=cost)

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
    def band(self) -> float:
        """From the first RI function in whose fit a point takes part to the last, on average."""
        of_atoms = quotas(self.aux, self.points)
        first, last = np.full(len(of_atoms), np.inf), np.zeros(len(of_atoms))
        for region in self.regions:
            np.minimum.at(first, region.atoms, self.aux.offsets[region.tiles[0]])
            np.maximum.at(last, region.atoms, self.aux.offsets[region.tiles[-1] + 1])
        return float(np.average(last - first, weights=of_atoms))

    @property
    def disk(self) -> float:
        """Doubles of scratch."""
        factors = self.aux.shells.size * (self.aux.shells.size + self.columns.max()) + self.points * self.band
        return float(self.rows @ (self.rows / 2 + self.columns) + factors * (len(self.regions) > 1))

    def flops(self, left: int, right: int) -> float:
        """Of the normal equations and their solution, for the products of so many orbitals."""
        rows = self.rows
        return float(rows @ (2.5 * self.columns * (left * right + rows) + rows * (rows / 3 + left + right)))


def local_factors(aux: Tiling, regions: Sequence[Region], factor: Array) -> tuple[dict[int, Array], Array]:
    """For each RI tile, its rows of A as [P, its region's functions]; and U A⁻¹. All are upper triangular."""
    work, dropped = np.array(factor), np.flatnonzero(factor.diagonal() == 0)
    rows: dict[int, tuple[Array, Array]] = {}
    work[dropped, dropped] = 1
    invert_triangular(work)
    for region in regions:
        own = region.functions
        local = invert_triangular(linalg.rq(work[own, own[0] :], overwrite_a=True, mode="r")[:, -len(own) :].copy())
        local *= np.sign(local.diagonal())[:, None]  # unique, so that another machine can resume
        rows |= {tile: (own, local[region.within(aux.slices[tile])].copy()) for tile in region.tiles}
    for tile, (own, local) in sorted(rows.items()):  # A U⁻¹ in place: a tile's rows need no earlier ones
        work[aux.slices[tile]] = local @ work[own]
    invert_triangular(work)[dropped] = 0
    return {tile: local for tile, (_, local) in rows.items()}, work
