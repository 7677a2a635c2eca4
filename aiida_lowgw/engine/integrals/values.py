"""Basis functions at points in space: the calls into values.h, which release the GIL."""

from __future__ import annotations

import numpy as np

from ..basis.shells import Shells
from ..runtime.arrays import Array
from .kernel import basis_pointers, load, pointer, usable_builds

WIDEST = 8  # lanes of a vector


def padded(points: Array) -> Array:
    """With the last one repeated, until they fill whole vectors."""
    return np.concatenate([points, points[-1:].repeat(-len(points) % WIDEST, axis=0)])


def ao_values(shells: Shells, near: Array, points: Array, with_gradient: bool = False, build: str = "") -> Array:
    """Of the functions of the shells `near`, as [derivative, function, point]."""
    chosen, columns = np.ascontiguousarray(near, dtype=np.int32), np.ascontiguousarray(padded(points).T)
    out = np.empty((1 + 3 * with_gradient, int(shells.sizes[near].sum()), columns.shape[1]))
    library, basis = load(build or usable_builds()[-1]), basis_pointers(shells)
    library.lowgw_values(
        basis, pointer(chosen), len(chosen), pointer(columns), out.shape[2], *out.shape[:2], pointer(out)
    )
    return out[:, :, : len(points)]


def values_at(shells: Shells, points: Array, near: Array) -> Array:
    """As [point, function]."""
    return ao_values(shells, near, points)[0].T


def _summed(routine: str, values: Array, other: Array, out: Array) -> Array:
    values, other = np.ascontiguousarray(values), np.ascontiguousarray(other)
    getattr(load(usable_builds()[-1]), routine)(pointer(values), pointer(other), *values.shape, pointer(out))
    return out


def sum_over_functions(values: Array, other: Array) -> Array:
    """Σ_u values[d, u, p] other[u, p]."""
    return _summed("lowgw_sum_functions", values, other, np.zeros(values.shape[::2]))


def sum_over_derivatives(values: Array, weights: Array) -> Array:
    """Σ_d values[d, u, p] weights[d, p]."""
    return _summed("lowgw_sum_derivatives", values, weights, np.empty(values.shape[1:]))
