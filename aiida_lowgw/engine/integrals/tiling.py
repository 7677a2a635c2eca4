"""Basis functions grouped into spatial tiles, and which triples of tiles have integrals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from ..basis.shells import Shells, concatenated_ranges
from ..linalg.stored import Panels
from ..runtime.arrays import Array
from ..system import Basis, System

# Stored integrals are laid out by these numbers and by the code below: a change needs a new format.
AO_TILE, AO_DIFFUSE = 48, 0.3
AUX_TILE, AUX_DIFFUSE = 160, 0.6
COMPACT_ATOMS, COMPACT_AUX_TILE = 40, 256  # few atoms have no sparsity to lose to larger tiles


def bisect(points: Array, weights: Array, limit: float) -> Iterator[Array]:
    """Indices of compact groups of points, of about equal weight and at most about `limit`."""
    stack, columns = [np.arange(len(points))], np.ascontiguousarray(points.T)
    while stack:
        group = stack.pop()
        total = weights[group].sum()
        if total <= limit or len(group) == 1:
            yield group
            continue
        own = columns.take(group, axis=1)
        group = group[np.argsort(own[np.ptp(own, axis=1).round(6).argmax()], kind="stable")]
        parts = -(-total // limit)
        cut = np.abs(np.cumsum(weights[group])[:-1] - total * (parts // 2) / parts).argmin() + 1
        stack += [group[cut:], group[:cut]]


def even_blocks(points: Array, limit: int) -> Iterator[Array]:
    """As `bisect` with equal weights, for millions of points: a median needs no sorting."""
    stack = [(np.arange(len(points)), np.ascontiguousarray(points.T))]
    while stack:
        group, own = stack.pop()
        if len(group) <= limit:
            yield group
            continue
        along, parts = own[np.ptp(own, axis=1).round(6).argmax()], -(-len(group) // limit)
        cut = round(len(group) * (parts // 2) / parts)
        is_low = along < (median := np.partition(along, cut)[cut])
        is_low[np.flatnonzero(along == median)[: cut - np.count_nonzero(is_low)]] = True
        stack += [(group[side], own.compress(side, axis=1)) for side in (~is_low, is_low)]


@dataclass(frozen=True, eq=False)
class Tiling:
    """Shells in tile order. A site is an atom's diffuse or tight shells; a tile is nearby sites."""

    shells: Shells
    site_starts: Array
    """The first shell of each site, and the end."""
    tile_starts: Array
    """The first site of each tile, and the end."""

    @classmethod
    def build(cls, shells: Shells, size: int, diffuse_below: float) -> Tiling:
        by_atom = np.lexsort((shells.decay, shells.atoms))
        diffuse = shells.decay < diffuse_below
        sites: list[list[int]] = []
        key, filled = None, 0
        for shell in by_atom:
            if key != (shells.atoms[shell], diffuse[shell]) or filled + shells.sizes[shell] > size:
                sites.append([])
                key, filled = (shells.atoms[shell], diffuse[shell]), 0
            sites[-1].append(shell)
            filled += shells.sizes[shell]
        first = np.array([site[0] for site in sites])
        centers, weights = shells.centers[first], np.array([shells.sizes[site].sum() for site in sites])
        classes = [np.flatnonzero(diffuse[first] == kind) for kind in np.unique(diffuse)]
        tiles = [own[group] for own in classes for group in bisect(centers[own], weights[own], size)]
        axis = np.ptp(centers, axis=0).round(6).argmax()
        tiles.sort(key=lambda tile: centers[tile, axis].mean().round(6))
        ordered = [sites[site] for tile in tiles for site in tile]
        site_starts, tile_starts = (np.cumsum([0, *map(len, parts)]) for parts in (ordered, tiles))
        return cls(shells.take(np.concatenate(ordered)), site_starts, tile_starts)

    def __len__(self) -> int:
        return len(self.tile_starts) - 1

    def shell_range(self, tile: int) -> range:
        return range(*self.site_starts[self.tile_starts[tile : tile + 2]])

    @cached_property
    def site_offsets(self) -> Array:
        return self.shells.offsets[self.site_starts]

    @cached_property
    def offsets(self) -> Array:
        return self.site_offsets[self.tile_starts]

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(int(start), int(stop)) for start, stop in pairwise(self.offsets)]

    @cached_property
    def panels(self) -> Panels:
        """How a symmetric or triangular matrix between these functions is stored."""
        return Panels((self.shells.size,) * 2, self.slices, is_upper=True)

    def functions(self, tiles: Array) -> Array:
        return concatenated_ranges(self.offsets[tiles], self.sizes[tiles])

    def functions_of_sites(self, sites: Array) -> Array:
        return concatenated_ranges(self.site_offsets[sites], self.site_offsets[sites + 1] - self.site_offsets[sites])

    def shells_of_sites(self, sites: Array) -> Array:
        return concatenated_ranges(self.site_starts[sites], self.site_starts[sites + 1] - self.site_starts[sites])

    @cached_property
    def gaussians(self) -> tuple[Array, Array]:
        """Centre and exponent of the s Gaussian that stands for each site: its most diffuse."""
        first = self.site_starts[:-1]
        return self.shells.centers[first], self.shells.decay[first]


def ao_tiling(system: System) -> Tiling:
    return Tiling.build(Shells.place(system.basis, system.kinds, system.positions), AO_TILE, AO_DIFFUSE)


def aux_tiling(system: System, basis: Basis) -> Tiling:
    single = {
        kind: [shell.model_copy(update={"coefficients": (row,)}) for shell in shells for row in shell.coefficients]
        for kind, shells in basis.items()
    }
    size = COMPACT_AUX_TILE if len(system.kinds) <= COMPACT_ATOMS else AUX_TILE
    return Tiling.build(Shells.place(single, system.kinds, system.positions), size, AUX_DIFFUSE)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The blocks (μν|P) that are kept: pairs I ≥ J of AO tiles, each with some RI sites."""

    ao: Tiling
    aux: Tiling
    pairs: Array
    active: Array
    """[pair, RI site]"""

    @classmethod
    def build(cls, ao: Tiling, aux: Tiling, cutoff: float, threshold: float) -> Pattern:
        """Keep a block where S_ab exp(−α d²) > threshold for the s Gaussians of some of its sites.

        S_ab is their overlap, d what the distance from their product to P exceeds r_c by, and α
        the reduced exponent of the product and P.
        """
        centers, exponents = ao.gaussians
        aux_centers, aux_exponents = aux.gaussians
        budget, cdist = -np.log(threshold), scipy.spatial.distance.cdist
        i, j = scipy.spatial.KDTree(centers).query_pairs(np.sqrt(2 * budget / exponents.min()), output_type="ndarray").T
        i, j = np.concatenate([j, np.arange(len(centers))]), np.concatenate([i, np.arange(len(centers))])
        a, b = exponents[i], exponents[j]
        left = (
            budget + 0.75 * np.log(4 * a * b / (a + b) ** 2) - a * b / (a + b) * ((centers[i] - centers[j]) ** 2).sum(1)
        )
        i, j, a, b, left = (values[left > 0] for values in (i, j, a, b, left))
        products = (a[:, None] * centers[i] + b[:, None] * centers[j]) / (a + b)[:, None]
        tile = np.repeat(np.arange(len(ao)), np.diff(ao.tile_starts))
        key = tile[i] * len(ao) + tile[j]
        order = np.argsort(key, kind="stable")
        keys, starts = np.unique(key[order], return_index=True)
        active = np.ones((len(keys), len(aux_centers)), dtype=bool)
        if np.isfinite(cutoff):
            for row, own in zip(active, np.split(order, starts[1:]), strict=True):
                inverse, middle = 1 / (a[own] + b[own]), products[own].mean(axis=0, keepdims=True)
                bound = cutoff + np.sqrt(left[own].max() * (inverse.max() + 1 / aux_exponents))
                row[:] = cdist(middle, aux_centers)[0] < bound + cdist(middle, products[own]).max()
                reach = cutoff + np.sqrt(left[own, None] * (inverse[:, None] + 1 / aux_exponents[row]))
                row[row] = (cdist(products[own], aux_centers[row]) < reach).any(axis=0)
        kept = active.any(axis=1)
        return cls(ao, aux, np.column_stack(np.divmod(keys, len(ao)))[kept], active[kept])

    def of_sites(self, sites: Array) -> tuple[Pattern, Array]:
        """With only some RI sites, in new tiles; and the number that each of their functions had."""
        aux, (centers, exponents) = self.aux, self.aux.gaussians
        sizes, lengths, is_diffuse = np.diff(aux.site_offsets), np.diff(aux.site_starts), exponents[sites] < AUX_DIFFUSE
        classes = (sites[is_diffuse == kind] for kind in np.unique(is_diffuse))
        tiles = [own[group] for own in classes for group in bisect(centers[own], sizes[own], aux.sizes.max())]
        sites = np.concatenate(tiles)
        shells = aux.shells.take(aux.shells_of_sites(sites))
        tiling = Tiling(shells, np.cumsum([0, *lengths[sites]]), np.cumsum([0, *map(len, tiles)]))
        kept = (active := self.active[:, sites]).any(axis=1)
        return Pattern(self.ao, tiling, self.pairs[kept], active[kept]), aux.functions_of_sites(sites)

    @cached_property
    def counts(self) -> Array:
        """[pair, RI tile]: the RI functions kept."""
        sizes = np.diff(self.aux.site_offsets).astype(np.int32)
        return np.stack([self.active[:, a:b] @ sizes[a:b] for a, b in pairwise(self.aux.tile_starts)], axis=1)

    @cached_property
    def counts_from(self) -> Array:
        """[pair, RI tile]: those kept in that tile and in all later ones."""
        return np.cumsum(self.counts[:, ::-1], axis=1, dtype=np.int32)[:, ::-1]

    @cached_property
    def areas(self) -> Array:
        return self.ao.sizes[self.pairs].prod(axis=1)

    @cached_property
    def block_sizes(self) -> Array:
        return self.areas * self.counts.sum(axis=1)

    @property
    def occupancy(self) -> float:
        """The share of all integrals that is kept."""
        every = (self.ao.shells.size**2 + float(self.ao.sizes @ self.ao.sizes)) / 2 * self.aux.shells.size
        return float(self.block_sizes.sum() / every)

    @cached_property
    def tile_sizes(self) -> Array:
        """The integrals kept for each RI tile."""
        return self.areas @ self.counts

    def near(self, tile: int) -> Array:
        """The AO tiles that have integrals with an RI tile."""
        return np.unique(self.pairs[self.counts[:, tile] > 0])

    def near_starts(self, tile: int) -> Array:
        """For each of those AO tiles, where it starts among them."""
        near, starts = self.near(tile), np.zeros(len(self.ao), dtype=int)
        starts[near] = np.cumsum(self.ao.sizes[near]) - self.ao.sizes[near]
        return starts

    @cached_property
    def near_sizes(self) -> Array:
        return np.array([self.ao.sizes[self.near(tile)].sum() for tile in range(len(self.aux))])

    def panel_volume(self, tile: int) -> float:
        """The numbers in an RI tile's integrals with both triangles, and no RI function left out."""
        both = self.areas * (1 + (self.pairs[:, 0] != self.pairs[:, 1]))
        return float(both @ (self.counts[:, tile] > 0)) * self.aux.sizes[tile]
