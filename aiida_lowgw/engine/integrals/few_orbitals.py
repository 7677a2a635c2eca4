"""(nσ|P) for a few orbitals n, with only the products of AOs that count: the call into few_orbitals.h, which releases
the GIL."""

from __future__ import annotations

import ctypes
import math

import numpy as np
import scipy

from ..basis.shells import Shells
from ..runtime.arrays import Array
from .kernel import Metric, basis_pointers, load, pointer, usable_builds
from .tiling import Tiling

AT_ONCE, FEWEST = 8, 4  # orbitals, as in few_orbitals.h


def tolerance_for(threshold: float, *coefficients: Array) -> float:
    """Of products of AOs. Large coefficients, as in a diffuse basis, magnify what is dropped."""
    return threshold / math.prod(max(1.0, np.abs(own).max()) for own in coefficients)


class Reach:
    """Which products of AOs an orbital has: those whose overlap, times its coefficient, is above a `threshold`.

    The overlap is that of the s Gaussians that stand for the sites of the tiling.
    """

    def __init__(self, ao: Tiling, threshold: float) -> None:
        (centers, exponents), self._ao, self.threshold = ao.gaussians, ao, threshold
        tree = scipy.spatial.KDTree(centers)
        near = tree.sparse_distance_matrix(
            tree, np.sqrt(-2 * np.log(threshold) / exponents.min()), output_type="ndarray"
        )
        a, b = exponents[near["i"]], exponents[near["j"]]
        overlaps = (4 * a * b / (a + b) ** 2) ** 0.75 * np.exp(-a * b / (a + b) * near["v"] ** 2)
        self._sites, self._overlaps = (
            np.array([near["i"], near["j"]])[:, overlaps > threshold],
            overlaps[overlaps > threshold],
        )

    def _products(self, sizes: Array) -> Array:
        """The sites of their two AOs, for an orbital whose coefficients have these `sizes`."""
        largest = np.maximum.reduceat(sizes, self._ao.site_offsets[:-1])
        return self._sites[:, np.minimum(1.0, largest[self._sites[0]]) * self._overlaps > self.threshold]

    def counts(self, sizes: Array) -> tuple[float, float]:
        """Of the products, and of the AOs σ that they reach."""
        sites, functions = self._products(sizes), np.diff(self._ao.site_offsets)
        return float(functions[sites].prod(axis=0).sum()) / 2, float(functions[np.unique(sites[1])].sum())

    def of(self, sizes: Array) -> tuple[Array, Array]:
        """The pairs of tiles that have any product, and whether each shell σ is reached."""
        ao, sites = self._ao, self._products(sizes)
        tiles = np.repeat(np.arange(len(ao)), np.diff(ao.tile_starts))[sites]
        pairs = np.column_stack(np.divmod(np.unique(tiles.max(axis=0) * len(ao) + tiles.min(axis=0)), len(ao)))
        return pairs, np.repeat(np.isin(np.arange(len(ao.site_starts) - 1), sites[1]), np.diff(ao.site_starts))


class FewOrbitals:
    """The `levels` n are coefficients as [AO in tile order, n]. The shells of `aux` have one primitive each.

    A call takes `pairs` of AO tiles, and the `sizes` of the AOs. The metric's tolerance holds for a product times the
    larger size of its two AOs.
    """

    def __init__(self, ao: Tiling, aux: Shells, metric: Metric, levels: Array, build: str = "") -> None:
        self._ao, self._aux, self._metric = ao, aux, metric
        self._library, self._count = load(build or usable_builds()[-1]), levels.shape[1]
        self._levels = np.ascontiguousarray(np.pad(levels, ((0, 0), (0, -self._count % FEWEST))))

    def _half(self, pairs: Array, sizes: Array, is_wanted: Array, shells: Array) -> tuple[Array, tuple[Array, Array]]:
        """(nσ|P) as [component, wanted σ, n, lane]; and the component and the lane of each P."""
        ao, lanes, widths = self._ao.shells, self._library.lowgw_lanes(), self._aux.sizes[shells]
        starts, has_row = self._ao.site_starts[self._ao.tile_starts], np.repeat(is_wanted, ao.sizes)
        kinds, counts = np.unique(widths, return_counts=True)
        functions = np.empty((kinds @ -(-counts // lanes), lanes), np.int32)
        half = np.zeros((len(functions), has_row.sum(), self._levels.shape[1], lanes))
        ranges, rows = (
            np.stack([starts[pairs], starts[pairs + 1]], axis=2),
            np.where(has_row, np.cumsum(has_row) - 1, -1),
        )
        ranges, rows, chosen, places = (
            np.ascontiguousarray(numbers, dtype=np.int32)
            for numbers in (ranges, rows, shells, np.cumsum(widths) - widths)
        )
        arrays = half, self._levels, np.ascontiguousarray(sizes), rows
        target = (ctypes.c_int64 * 6)(*(array.ctypes.data for array in arrays), *half.shape[1:3])
        bra = basis_pointers(ao), pointer(ranges), len(ranges)
        ket = basis_pointers(self._aux), pointer(chosen), pointer(places), len(chosen)
        if not self._library.lowgw_few_orbitals(*bra, *ket, self._metric.packed(), target, pointer(functions)):
            raise MemoryError
        return half, np.divmod(np.argsort(functions, axis=None)[(functions < 0).sum() :], lanes)

    def with_aos(self, pairs: Array, sizes: Array, is_wanted: Array, shells: Array) -> Array:
        """As [P, n, σ], for the P of some `shells` and the σ of the shells that are wanted."""
        half, (components, lanes) = self._half(pairs, sizes, is_wanted, shells)
        result, places = np.empty((len(lanes), self._count, half.shape[1])), np.argsort(components, kind="stable")
        for component, own in zip(half, np.split(places, np.cumsum(np.bincount(components))[:-1]), strict=True):
            result[own] = component.T[: len(own), : self._count]
        return result

    def with_orbitals(self, pairs: Array, orbitals: Array, shells: Array) -> Array:
        """As [i, n, P], for `orbitals` as [i, AO]. AOs that none of them has cost nothing."""
        ao, sizes = self._ao.shells, np.abs(orbitals).max(axis=0)
        is_wanted = np.maximum.reduceat(sizes, ao.offsets[:-1]) > 0
        half, (components, lanes) = self._half(pairs, sizes, is_wanted, shells)
        both = orbitals[:, np.repeat(is_wanted, ao.sizes)] @ half.reshape(*half.shape[:2], -1)
        both = both.reshape(len(half), len(orbitals), *half.shape[2:])[:, :, : self._count]
        return both[components, :, :, lanes].transpose(1, 2, 0)
