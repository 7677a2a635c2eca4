"""(nσ|P) for a few orbitals n, with only the products of AOs that count."""

from __future__ import annotations

import math

import numpy as np
import scipy

from ..basis.shells import Shells
from ..runtime.arrays import Array
from .half_transform import Half
from .kernel import Metric
from .tiling import Tiling

AT_ONCE, FEWEST = 8, 4  # orbitals: the fewest that are worth a pass, and those that fill a vector of the kernel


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
    """The `levels` n are coefficients as [AO in tile order, n].

    A call takes `pairs` of AO tiles, and the `sizes` of the AOs. The metric's tolerance holds for a product times the
    larger size of its two AOs.
    """

    def __init__(self, ao: Tiling, aux: Shells, metric: Metric, levels: Array, build: str = "") -> None:
        self._ao, self._aux, self._metric, self._levels, self._build = ao, aux, metric, levels, build

    def _half(self, pairs: Array, sizes: Array, is_wanted: Array, shells: Array) -> Array:
        """As [wanted σ, P, n]."""
        wanted = np.flatnonzero(np.repeat(is_wanted, self._ao.shells.sizes))
        half = Half(self._ao, self._levels, wanted, int(self._aux.sizes[shells].sum()), self._build)
        half.compute(pairs, self._aux, shells, self._metric, sizes=sizes)
        return half.values

    def with_aos(self, pairs: Array, sizes: Array, is_wanted: Array, shells: Array) -> Array:
        """As [P, n, σ], for the P of some `shells` and the σ of the shells that are wanted."""
        return np.ascontiguousarray(self._half(pairs, sizes, is_wanted, shells).transpose(1, 2, 0))

    def with_orbitals(self, pairs: Array, orbitals: Array, shells: Array) -> Array:
        """As [i, n, P], for `orbitals` as [i, AO]. AOs that none of them has cost nothing."""
        ao, sizes = self._ao.shells, np.abs(orbitals).max(axis=0)
        is_wanted = np.maximum.reduceat(sizes, ao.offsets[:-1]) > 0
        half = self._half(pairs, sizes, is_wanted, shells)
        return np.tensordot(orbitals[:, np.repeat(is_wanted, ao.sizes)], half, 1).transpose(0, 2, 1)
