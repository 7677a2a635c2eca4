"""(σP|n) = Σ_μ (σμ|P) C_μn: the step in which most work on three-centre integrals is spent. It calls half.h, which
releases the GIL."""

from __future__ import annotations

import ctypes
import math

import numpy as np

from ..basis.shells import Shells
from ..runtime.arrays import Array
from .kernel import Metric, basis_pointers, load, pointer, usable_builds
from .tensor import Tensor
from .tiling import Pattern, Tiling

CACHE_LINE = 8  # doubles
WIDEST_CHUNK = 24  # orbitals that half.h takes at a time


def _integers(numbers: Array) -> Array:
    return np.ascontiguousarray(numbers, dtype=np.int32)


def _structure(*fields: Array | int) -> ctypes.Array:
    return (ctypes.c_int64 * len(fields))(*(one.ctypes.data if isinstance(one, np.ndarray) else one for one in fields))


def _aligned_zeros(*shape: int) -> Array:
    """At the start of a cache line, and with a spare one after them."""
    flat = np.zeros(math.prod(shape) + 2 * CACHE_LINE)
    return flat[-flat.ctypes.data // flat.itemsize % CACHE_LINE :][: math.prod(shape)].reshape(shape)


class Half:
    """A sum over blocks of integrals, for `orbitals` as [AO in tile order, n], the AOs σ that are `wanted`, and so
    many functions P."""

    def __init__(self, ao: Tiling, orbitals: Array, wanted: Array, functions: int, build: str = "") -> None:
        self._ao, self._library = ao, load(build or usable_builds()[-1])
        (aos, count), chunk = orbitals.shape, self._library.lowgw_chunk()
        self._chunks = _aligned_zeros(-(-count // chunk), aos, chunk)
        for own, start in zip(self._chunks, range(0, count, chunk), strict=True):
            own[:, : count - start] = orbitals[:, start : start + chunk]
        self._rows = np.full(aos, -1, np.int32)
        self._rows[wanted] = np.arange(len(wanted))
        self.values = _aligned_zeros(len(wanted), functions, count)
        """As [σ, P, n]."""
        self._target = _structure(self.values, self._chunks, self._rows, aos, functions, count)

    def add_block(self, tiles: Array, functions: Array, block: Array) -> None:
        """That of two AO `tiles`, as [P, μ, ν]."""
        box, functions = _integers(np.column_stack([self._ao.offsets[tiles], block.shape[1:]])), _integers(functions)
        arrays = map(pointer, (block, box, functions))
        if not self._library.lowgw_half_of_block(self._target, *arrays, len(functions)):
            raise MemoryError

    def compute(
        self,
        pairs: Array,
        aux: Shells,
        shells: Array,
        metric: Metric,
        active: Array | None = None,
        sizes: Array | None = None,
    ) -> None:
        """Add the blocks of some `pairs` of AO tiles, with those of the `shells` that are `active`, as [pair, shell].

        With `sizes` of the AOs, the metric's tolerance holds for a product times the larger size of its two.
        """
        ao, widths = self._ao, aux.sizes[shells]
        starts = ao.site_starts[ao.tile_starts]
        ranges = _integers(np.stack([starts[pairs], starts[pairs + 1]], axis=2))
        sizes = None if sizes is None else np.ascontiguousarray(sizes)
        bra = basis_pointers(ao.shells), pointer(ranges), len(ranges), int(ao.sizes.max())
        mask = 0 if active is None else np.ascontiguousarray(active)
        kets = _integers(shells), _integers(np.cumsum(widths) - widths), mask, len(shells)
        ket = basis_pointers(aux), _structure(*kets), metric.packed()
        if not self._library.lowgw_half(self._target, *bra, None if sizes is None else pointer(sizes), *ket):
            raise MemoryError


def half_transform_size(pattern: Pattern, orbitals: int) -> float:
    """The doubles that `half_transform` needs."""
    coefficients = pattern.ao.shells.size * (2 * orbitals + WIDEST_CHUNK)  # as given, and in chunks
    return float((pattern.aux.sizes * (orbitals * pattern.near_sizes + pattern.areas.max())).max() + coefficients)


def half_transform(tensor: Tensor, tile: int, orbitals: Array) -> Array:
    """As [σ, P, n], for the P of an RI tile and the AOs σ near it. `orbitals` are coefficients as [σ, n]."""
    pattern, aux, near = tensor.pattern, tensor.aux, tensor.near_functions(tile)
    everywhere = np.zeros((tensor.ao.shells.size, orbitals.shape[1]))
    everywhere[near] = orbitals
    half, pairs = Half(tensor.ao, everywhere, near, int(aux.sizes[tile])), np.flatnonzero(pattern.counts[:, tile])
    if tensor.stored:
        for pair in pairs.tolist():
            functions, block = tensor.block(pair, tile, tile + 1)
            half.add_block(pattern.pairs[pair], functions - aux.offsets[tile], block)
    else:
        first, last = aux.tile_starts[tile : tile + 2]
        active = np.repeat(pattern.active[pairs, first:last], np.diff(aux.site_starts[first : last + 1]), axis=1)
        half.compute(pattern.pairs[pairs], aux.shells, np.array(aux.shell_range(tile)), tensor.metric, active)
    return half.values
