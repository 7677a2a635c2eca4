"""The block-sparse three-centre tensor (μν|P), read from a file or computed when asked for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..basis.shells import concatenated_ranges
from ..runtime.arrays import Array
from ..runtime.team import Team
from ..runtime.units import Units
from .kernel import Kernel, Metric
from .tiling import Pattern

FEWEST_PER_PASS, MOST_PER_PASS = 16, 256  # orbitals per pass over the integrals; with more, their cost no longer shows


class Tensor:
    """AO and RI indices are in tile order; `pattern.ao.shells.order` maps to PySCF's."""

    def __init__(self, pattern: Pattern, metric: Metric, stored: Units | None = None) -> None:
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

    def store(self, team: Team, units: Units, pairs: Iterable[int]) -> None:
        """Compute this rank's `pairs` into `units`, whose sizes are `pattern.block_sizes`."""

        def write(pair: int) -> None:
            at = 0
            for span in self.spans(pair):
                values = self.block(pair, *span)[1]
                units.write(pair, values, at)
                at += values.size

        team.run(write, pairs)

    def near_functions(self, tile: int) -> Array:
        return self.ao.functions(self.pattern.near(tile))

    def half_transform(self, tile: int, orbitals: Array) -> Iterator[Array]:
        """For each orbital n: (nσ|P) as [P, σ], with P in an RI tile and σ in the AOs near it.

        `orbitals` are coefficients as [n, AO].
        """
        ao, pattern, width = self.ao, self.pattern, self.aux.sizes[tile]
        sums = {i: np.zeros((len(orbitals), width * ao.sizes[i])) for i in pattern.near(tile)}
        pairs = np.flatnonzero(pattern.counts[:, tile])
        squares = pattern.pairs[pairs] // _tiles_per_product(len(orbitals)) @ [len(ao), 1]
        for group in (pairs[squares == square] for square in np.unique(squares)):
            blocks = {(i, j): self._whole_block(pair, tile) for pair in group for i, j in [pattern.pairs[pair]]}
            for i in {i for i, _ in blocks}:
                partners = np.array([j for row, j in blocks if row == i])
                values = _joined([blocks[i, j] for j in partners], axis=2).reshape(width * ao.sizes[i], -1)
                sums[i] += orbitals[:, ao.functions(partners)] @ values.T
            for j in {j for i, j in blocks if i != j}:
                partners = np.array([i for i, column in blocks if column == j != i])
                values = _joined([blocks[i, j].transpose(1, 0, 2) for i in partners], axis=0)
                sums[j] += orbitals[:, ao.functions(partners)] @ values.reshape(len(values), -1)
        for n in range(len(orbitals)):
            yield np.concatenate([part[n].reshape(width, -1) for part in sums.values()], axis=1)

    def half_transform_size(self, orbitals: int) -> float:
        """The doubles that it needs."""
        side, depth = self.ao.sizes.max(), _tiles_per_product(orbitals)
        per_function = (orbitals + 3) * (self.pattern.near_sizes + side) + (depth + 1) ** 2 * side**2
        return float((self.aux.sizes * per_function).max())

    def orbitals_per_pass(self, room: float, extra: float = 0.0) -> int:
        """How many fit into so many doubles, if the caller needs `extra` for each."""
        counts = range(MOST_PER_PASS, FEWEST_PER_PASS, -8)
        return next((n for n in counts if self.half_transform_size(n) + n * extra < room), FEWEST_PER_PASS)

    def _whole_block(self, pair: int, tile: int) -> Array:
        """With zeros for the tile's RI functions that are not kept."""
        functions, block = self.block(pair, tile, tile + 1)
        if len(functions) == self.aux.sizes[tile]:
            return block
        whole = np.zeros((self.aux.sizes[tile], *block.shape[1:]))
        whole[functions - self.aux.offsets[tile]] = block
        return whole


def _tiles_per_product(orbitals: int) -> int:
    """With many orbitals, adding up the products of single tiles would take as long as computing them."""
    return min(1 + orbitals // 32, 5)


def _joined(parts: list[Array], axis: int) -> Array:
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis, out=np.empty(shape))
