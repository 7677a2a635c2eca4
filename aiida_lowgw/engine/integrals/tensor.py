"""The block-sparse three-centre tensor (μν|P), read from a file or computed when asked for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..basis.shells import concatenated_ranges
from ..runtime.arrays import Array
from ..runtime.team import Team
from ..runtime.units import Units
from ..runtime.windows import Readable, in_memory, spread_size
from .kernel import Kernel, Metric
from .tiling import Pattern


class Tensor:
    """AO and RI indices are in tile order; `pattern.ao.shells.order` maps to PySCF's."""

    def __init__(self, pattern: Pattern, metric: Metric, stored: Readable | None = None) -> None:
        self.pattern, self.metric, self.stored = pattern, metric, stored
        self.ao, self.aux = pattern.ao, pattern.aux
        self.kernel = Kernel(self.ao.shells, self.ao.shells, self.aux.shells, metric)

    def block(self, pair: int, first: int, last: int) -> tuple[Array, Array]:
        """The kept RI functions P of the RI tiles first ≤ t < last, and (μν|P) as [P, μ, ν]."""
        aux, (i, j) = self.aux, self.pattern.pairs[pair]
        start, stop = aux.tile_starts[first], aux.tile_starts[last]
        sites = start + np.flatnonzero(self.pattern.active[pair, start:stop])
        functions = concatenated_ranges(aux.site_offsets[sites], aux.site_offsets[sites + 1] - aux.site_offsets[sites])
        if self.stored:
            at = self.pattern.counts[pair, :first].sum() * self.pattern.areas[pair]
            return functions, self.stored.read(pair, np.empty((len(functions), *self.ao.sizes[[i, j]])), at)
        shells = concatenated_ranges(aux.site_starts[sites], aux.site_starts[sites + 1] - aux.site_starts[sites])
        return functions, self.kernel.block(self.ao.shell_range(i), self.ao.shell_range(j), shells)

    def spans(self, pair: int, first: int = 0, limit: int = 2**21) -> Iterator[tuple[int, int]]:
        """Runs of RI tiles, from `first` on, in which a pair's block has about `limit` numbers."""
        counts = self.pattern.counts[pair]
        tiles = first + np.flatnonzero(counts[first:])
        runs = np.cumsum(counts[tiles]) * self.pattern.areas[pair] // limit
        for run in np.unique(runs):
            own = tiles[runs == run]
            yield own[0], own[-1] + 1

    def _pieces(self, pair: int) -> Iterator[tuple[int, Array]]:
        """A pair's block, piece by piece, each with where it starts."""
        at = 0
        for span in self.spans(pair):
            values = self.block(pair, *span)[1]
            yield at, values
            at += values.size

    def store(self, team: Team, units: Units) -> None:
        """Compute what is pending in `units`, whose sizes are `pattern.block_sizes`."""

        def write(pair: int) -> None:
            for at, values in self._pieces(pair):
                units.write(pair, values, at)

        pending = units.pending(team)
        team.run(write, team.share(pending, units.sizes[pending]))

    @contextmanager
    def held(self, team: Team, room: float) -> Iterator[Tensor]:
        """The same tensor in the memory of the ranks, if it fits into so many doubles on each."""

        def fill(pair: int, out: Array) -> None:
            for at, values in self._pieces(pair):
                out[at : at + values.size] = values.ravel()

        if spread_size(team, self.pattern.block_sizes) > room:
            yield self
            return
        with in_memory(team, self.pattern.block_sizes, fill, room) as units:
            yield Tensor(self.pattern, self.metric, units)

    def near_functions(self, tile: int) -> Array:
        """The AOs that have integrals with an RI tile."""
        return self.ao.functions(self.pattern.near(tile))

    def half_transform(self, tile: int, orbitals: Array) -> Iterator[Array]:
        """For each orbital n: (nσ|P) as [P, σ], with P in an RI tile and σ in the AOs near it.

        `orbitals` are coefficients as [n, σ].
        """
        ao, pattern, width = self.ao, self.pattern, self.aux.sizes[tile]
        starts = pattern.near_starts(tile)
        sums = {i: np.zeros((len(orbitals), width * ao.sizes[i])) for i in pattern.near(tile)}
        pairs = np.flatnonzero(pattern.counts[:, tile])
        squares = pattern.pairs[pairs] // _tiles_per_product(len(orbitals)) @ [len(ao), 1]
        for group in (pairs[squares == square] for square in np.unique(squares)):
            blocks = {(i, j): self._whole_block(pair, tile) for pair in group for i, j in [pattern.pairs[pair]]}
            for i in {i for i, _ in blocks}:
                partners = np.array([j for row, j in blocks if row == i])
                values = _joined([blocks[i, j] for j in partners], axis=2).reshape(width * ao.sizes[i], -1)
                sums[i] += orbitals[:, concatenated_ranges(starts[partners], ao.sizes[partners])] @ values.T
            for j in {j for i, j in blocks if i != j}:
                partners = np.array([i for i, column in blocks if column == j != i])
                values = _joined([blocks[i, j].transpose(1, 0, 2) for i in partners], axis=0)
                sums[j] += orbitals[:, concatenated_ranges(starts[partners], ao.sizes[partners])] @ values.reshape(
                    len(values), -1
                )
        for n in range(len(orbitals)):
            yield np.concatenate([part[n].reshape(width, -1) for part in sums.values()], axis=1)

    def _whole_block(self, pair: int, tile: int) -> Array:
        """With zeros for the tile's RI functions that are not kept."""
        functions, block = self.block(pair, tile, tile + 1)
        if len(functions) == self.aux.sizes[tile]:
            return block
        whole = np.zeros((self.aux.sizes[tile], *block.shape[1:]))
        whole[functions - self.aux.offsets[tile]] = block
        return whole


def half_transform_size(pattern: Pattern, orbitals: int) -> float:
    """The doubles that `Tensor.half_transform` needs."""
    side, depth = pattern.ao.sizes.max(), _tiles_per_product(orbitals)
    per_function = (orbitals + 3) * (pattern.near_sizes + side) + (depth + 1) ** 2 * side**2
    return float((pattern.aux.sizes * per_function).max())


def _tiles_per_product(orbitals: int) -> int:
    """With many orbitals, adding up the products of single tiles would take as long as computing them."""
    return min(1 + orbitals // 32, 5)


def _joined(parts: list[Array], axis: int) -> Array:
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis, out=np.empty(shape))
