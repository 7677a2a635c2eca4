"""The block-sparse three-centre tensor (μν|P), read from a file or computed when asked for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..arrays import Array
from ..storage import Units
from ..team import Team
from .kernel import Kernel, Metric
from .shells import concatenated_ranges
from .tiling import Pattern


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
        sums = {i: np.zeros((width, len(orbitals), ao.sizes[i])) for i in pattern.near(tile)}
        for pair in np.flatnonzero(pattern.counts[:, tile]).tolist():
            (i, j), (functions, block) = pattern.pairs[pair], self.block(pair, tile, tile + 1)
            rows = slice(None) if len(functions) == width else functions - self.aux.offsets[tile]
            sums[j][rows] += np.ascontiguousarray(orbitals[:, ao.slices[i]]) @ block
            if i != j:
                sums[i][rows] += np.ascontiguousarray(orbitals[:, ao.slices[j]]) @ block.transpose(0, 2, 1)
        for n in range(len(orbitals)):
            yield np.concatenate([part[:, n] for part in sums.values()], axis=1)
