"""(nm|P): the three-centre tensor between two sets of orbitals, as matrices [pair, P].

Each rank transforms some RI tiles, and sends the rows to the groups that they are dealt to.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, count

import numpy as np

from ..linalg.algebra import FILLED, Algebra, Piece
from ..linalg.matrix import Matrix, plain, row_dots
from ..runtime.arrays import Array
from ..runtime.log import log_if_quiet
from .half_transform import half_transform, half_transform_size
from .tensor import Tensor
from .tiling import Pattern

FEWEST_PER_PASS, MOST_PER_PASS = 16, 256  # orbitals per pass over the integrals; with more, their cost no longer shows
ENOUGH_ROOM, ENOUGH_PER_PASS = (
    2**25,
    48,
)  # doubles and orbitals; with stored integrals, more gains nothing
LARGEST_ROUND = 2**24  # doubles that a rank sends at a time
COPIES_IN_TRANSIT = 3  # of what is sent: as computed, as packed, and as received


def pass_size(pattern: Pattern, left: int, right: int, columns: float, ranks: int, workers: int = 1) -> float:
    """The doubles that each rank needs for a pass with so many orbitals on each side."""
    of_tile, near = float(left * right * pattern.aux.sizes.max()), float(pattern.near_sizes.max())
    per_worker = half_transform_size(pattern, left) + near * (left + right) + 2 * of_tile
    return left * right * columns / ranks + workers * (per_worker + COPIES_IN_TRANSIT * of_tile * (ranks > 1))


def orbitals_per_pass(
    pattern: Pattern, left: int, right: int, columns: float, ranks: int, workers: int, room: float
) -> int:
    """Of `left`, so that passes are equal and fit into the room."""
    counts = chain(range(MOST_PER_PASS, FEWEST_PER_PASS, -8), range(FEWEST_PER_PASS, 0, -1))
    most = next((n for n in counts if pass_size(pattern, min(n, left), right, columns, ranks, workers) < room), 1)
    return -(-left // -(-left // most))


@dataclass
class OrbitalPairs:
    """Yields, for one batch of n after the other, the pairs n × count + m that this group gets, and their matrix."""

    algebra: Algebra
    tensor: Tensor
    left: Matrix
    """MO coefficients as [AO in PySCF's order, n]."""
    right: Matrix | None
    """The same for m. With None, m runs over the AOs in tile order, and each group gets whole n."""
    chosen: Callable[[range], Array] | None = None
    """The pairs that are wanted of some n, in the order wanted; by default all."""
    reserve: float = 0.0
    """Doubles that the caller needs while it works on a batch."""
    share: float = 1.0
    """Of the rest of the room, that a batch may take."""

    def __post_init__(self) -> None:
        self.count: int = len(self.left) if self.right is None else self.right.shape[1]

    def __iter__(self) -> Iterator[tuple[Array, Matrix]]:
        team, pattern, total, start = self.algebra.team, self.tensor.pattern, self.left.shape[1], 0
        sizes = self.count, pattern.aux.shells.size, team.size
        self.left, self.right = plain(self.left), plain(self.right)
        while start < total and self.count:
            team.room(pass_size(pattern, 1, *sizes), "Transforming the integrals")
            room, few = self.share * FILLED * (team.common_room() - self.reserve), min(total - start, FEWEST_PER_PASS)
            workers = next((k for k in range(team.threads, 0, -1) if pass_size(pattern, few, *sizes, k) < room), 1)
            if self.tensor.stored:
                room = min(room, max(ENOUGH_ROOM, pass_size(pattern, ENOUGH_PER_PASS, *sizes, workers)))
            batch = range(start, start + orbitals_per_pass(pattern, total - start, *sizes, workers, room))
            spare = (room - pass_size(pattern, len(batch), *sizes, workers)) / COPIES_IN_TRANSIT
            yield self._batch(batch, workers, min(spare, LARGEST_ROUND))
            start = batch.stop

    def _batch(self, batch: range, workers: int, spare: float) -> tuple[Array, Matrix]:
        algebra, team, pattern = self.algebra, self.algebra.team, self.tensor.pattern
        pairs = self.chosen(batch) if self.chosen else np.arange(batch.start * self.count, batch.stop * self.count)
        runs = pairs.reshape(-1, self.count if self.right is None else 1)
        dealt = [runs[group :: algebra.groups].ravel() for group in range(algebra.groups)]
        matrix = algebra.zeros((len(dealt[algebra.across.rank]), pattern.aux.shells.size))
        is_all = self.chosen is None and algebra.groups == 1
        rows = [slice(None)] if is_all else [own - batch.start * self.count for own in dealt]
        fetched = pattern.near_sizes.max() * (len(batch) + self.count) * (algebra.group.size > 1)
        per_round = workers + max(0, spare) // (len(pairs) * pattern.aux.sizes.max() + fetched + 1)
        own = team.share(range(len(pattern.aux)), pattern.tile_sizes)
        done, orbitals = count(1), f"orbitals {batch.start + 1} to {batch.stop} of {self.left.shape[1]}"

        def pieces(turn: list[int]) -> Iterator[Piece]:
            for columns, values in self._transformed(batch, turn, workers):
                log_if_quiet(f"Integrals of {orbitals}: RI tile {next(done)} of {len(own)}")
                for group, index in enumerate(rows):
                    yield Piece(slice(len(dealt[group])), columns, values[index], group=group)

        for turn in team.rounds(own, 1, per_round if team.size > 1 else np.inf):
            algebra.deliver([matrix], pieces(list(turn)))
        return dealt[algebra.across.rank], matrix

    def _transformed(self, batch: range, tiles: list[int], workers: int) -> Iterator[tuple[slice, Array]]:
        """For each RI tile, its columns and all pairs of the batch."""
        algebra, tensor, order = self.algebra, self.tensor, self.tensor.ao.shells.order
        near = [tensor.near_functions(tile) for tile in tiles]
        left = algebra.fetch(self.left, [(order[own], slice(batch.start, batch.stop)) for own in near])
        right = (
            None if self.right is None else algebra.fetch(self.right, [(order[own], slice(self.count)) for own in near])
        )

        def transform(k: int) -> tuple[slice, Array]:
            half = half_transform(tensor, tiles[k], left(k))
            if right:
                values = np.tensordot(right(k).T, half, 1).transpose(2, 0, 1)
            else:
                values = np.zeros((len(batch), self.count, half.shape[1]))
                values[:, near[k]] = half.transpose(2, 0, 1)
            return tensor.aux.slices[tiles[k]], values.reshape(-1, half.shape[1])

        return algebra.team.map(transform, range(len(tiles)), workers)

    def squared_norms(self, transform: Callable[[Matrix], Matrix]) -> Array:
        """Σ_m |b_nm|² for each n, of the rows b that `transform` makes of (nm|P)."""
        sums, is_swapped = (
            np.zeros(self.left.shape[1]),
            self.count < self.left.shape[1],
        )  # the first side is the dear one
        ordered = replace(self, left=self.right, right=self.left) if is_swapped else self
        for pairs, matrix in ordered:
            matrix = transform(matrix)
            sums += np.bincount(np.divmod(pairs, ordered.count)[is_swapped], row_dots(matrix, matrix), len(sums))
            del matrix
        return self.algebra.across.sum(sums)
