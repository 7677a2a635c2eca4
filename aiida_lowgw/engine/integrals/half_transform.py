"""(nσ|P) = Σ_μ C_μn (μσ|P) for one RI tile: the step in which most work on three-centre integrals is spent.

The kernel writes a square of AO tiles as [μ, ν, P], from which BLAS sums over μ, and then over ν, without a copy.
"""

from __future__ import annotations

import ctypes

import numpy as np

from ..linalg.gemm import address
from ..runtime.arrays import Array
from .kernel import load, pointer, usable_builds
from .tensor import Tensor
from .tiling import Pattern

ORBITALS_PER_DEPTH, DEEPEST = 40, 4


def _depth(orbitals: int) -> int:
    """The AO tiles along a square. With many orbitals, adding a product takes long unless its sum is long too."""
    return min(1 + orbitals // ORBITALS_PER_DEPTH, DEEPEST)


def half_transform_size(pattern: Pattern, orbitals: int) -> float:
    """The doubles that `half_transform` needs."""
    square = (_depth(orbitals) ** 2 + 1) * pattern.ao.sizes.max() ** 2
    return float((pattern.aux.sizes * ((orbitals + 1) * pattern.near_sizes + square)).max())


def _add_products(left: Array, right: Array, out: Array) -> None:
    """out[k] += left @ right[k], for views whose rows are contiguous. BLAS wants no step shorter than a row."""
    sizes, steps = (ctypes.c_int * 4)(*out.shape, left.shape[1]), list[int]()
    for array in (left, right, out):
        steps += [max(stride // array.itemsize, array.shape[-1]) for stride in array.strides[:-1]]
    arrays = map(pointer, (left, right, out))
    load(usable_builds()[-1]).lowgw_add_products(address("dgemm"), sizes, (ctypes.c_int * 5)(*steps), *arrays)


def half_transform(tensor: Tensor, tile: int, orbitals: Array) -> Array:
    """As [n, σ, P], with σ in the AOs near the RI tile. `orbitals` are coefficients as [n, σ]."""
    pattern, sizes, width = tensor.pattern, tensor.ao.sizes, tensor.aux.sizes[tile]
    near, starts, depth = pattern.near(tile), pattern.near_starts(tile), _depth(len(orbitals))
    orbitals, half = np.ascontiguousarray(orbitals), np.zeros((*orbitals.shape, width))
    buffer = np.empty((depth * sizes.max()) ** 2 * width)
    pairs = np.flatnonzero(pattern.counts[:, tile])
    squares = np.searchsorted(near, pattern.pairs[pairs]) // depth @ [len(near), 1]

    def span(tiles: Array, origin: int = 0) -> slice:
        return slice(starts[tiles.min()] - origin, starts[tiles.max()] + sizes[tiles.max()] - origin)

    for key in np.unique(squares):
        own, is_diagonal = pairs[squares == key], key // len(near) == key % len(near)
        ends = pattern.pairs[own]
        rows, columns = (span(ends), span(ends)) if is_diagonal else map(span, ends.T)
        shape = rows.stop - rows.start, columns.stop - columns.start, width
        square = buffer[: np.prod(shape)].reshape(shape)
        ctypes.memset(square.ctypes.data, 0, square.nbytes)  # NumPy would fill it number by number
        for pair, (i, j) in zip(own, ends, strict=True):
            first, second = span(i, rows.start), span(j, columns.start)
            tensor.fill(pair, tile, square[first, second], square[second, first] if is_diagonal else None)
        flat = half.reshape(1, len(half), -1)[:, :, columns.start * width : columns.stop * width]
        _add_products(orbitals[:, rows], square.reshape(1, len(square), -1), flat)
        if not is_diagonal:
            _add_products(orbitals[:, columns], square, half[:, rows].transpose(1, 0, 2))
    return half
