"""The block-sparse three-centre tensor (μν|P), read from a file or computed when asked for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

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

    def _kept(self, pair: int, first: int, last: int) -> tuple[Array, Array]:
        """The RI functions and shells that a pair has in the RI tiles first ≤ t < last."""
        aux, (start, stop) = self.aux, self.aux.tile_starts[[first, last]]
        sites = start + np.flatnonzero(self.pattern.active[pair, start:stop])
        return aux.functions_of_sites(sites), aux.shells_of_sites(sites)

    def block(self, pair: int, first: int, last: int) -> tuple[Array, Array]:
        """The kept RI functions P of the RI tiles first ≤ t < last, and (μν|P) as [P, μ, ν]."""
        (i, j), (functions, shells) = self.pattern.pairs[pair], self._kept(pair, first, last)
        if self.stored:
            at = self.pattern.counts[pair, :first].sum() * self.pattern.areas[pair]
            return functions, self.stored.read(pair, np.empty((len(functions), *self.ao.sizes[[i, j]])), at)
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
