"""The integrals of one RI tile, rearranged so that a product with G is a few large BLAS calls."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..basis.shells import concatenated_ranges
from ..runtime.arrays import Array
from .tensor import Tensor


@dataclass(frozen=True)
class Panel:
    """(σλ|P) as [σ, P, λ], for σ in one AO tile and P in one RI tile."""

    rows: slice
    """Where σ is among the AOs near the RI tile."""
    columns: Array
    """Where λ is among them."""
    values: Array


def panels(tensor: Tensor, tile: int) -> Iterator[Panel]:
    pattern, sizes, width = tensor.pattern, tensor.ao.sizes, tensor.aux.sizes[tile]
    pairs = np.flatnonzero(pattern.counts[:, tile])
    ends, local = pattern.pairs[pairs], pattern.near_starts(tile)
    for row in pattern.near(tile):
        own = (ends == row).any(axis=1)
        partners = ends[own].sum(axis=1) - row
        values = np.zeros((sizes[row], width, sizes[partners].sum()))
        for pair, partner, stop in zip(pairs[own], partners, np.cumsum(sizes[partners]), strict=True):
            functions, block = tensor.block(pair, tile, tile + 1)
            block = block.transpose(1, 0, 2) if partner <= row else block.transpose(2, 0, 1)
            values[:, functions - tensor.aux.offsets[tile], stop - sizes[partner] : stop] = block
        rows = slice(local[row], local[row] + sizes[row])
        yield Panel(rows, concatenated_ranges(local[partners], sizes[partners]), values)


def contract(left: Array, parts: Iterable[Panel], out: Array) -> None:
    """out[μ, σ, P] = Σ_λ left[μ, λ] (σλ|P), with σ and λ among the AOs near the RI tile."""
    for panel in parts:
        target = out[:, panel.rows].reshape(len(left), -1)
        np.matmul(left[:, panel.columns], panel.values.reshape(-1, len(panel.columns)).T, out=target)
