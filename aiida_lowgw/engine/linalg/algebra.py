"""Which ranks hold a matrix, and the way of numbers into and out of it.

The ranks of a stage form equal groups. The ranks of one group hold a matrix together, and each group has its own. A
group of one rank holds a NumPy array. ScaLAPACK moves only rectangles, so `take` and `add`, which move any rows and
columns, are an exchange among all.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import OverBudgetError
from ..runtime.arrays import Array
from ..runtime.team import Team
from . import scalapack
from .block_cyclic import BlockCyclic, ProcessGrid
from .eigen import distributed_eigh
from .matrix import Matrix, own_part, plain

T = TypeVar("T")
ROUND = int(os.environ.get("LOWGW_ROUND", 2**21))  # numbers that a rank moves at a time, where any amount would do
BUFFERS = 5 * ROUND  # doubles that such a round needs
BALANCED = 0.85  # the least share of the time in which the groups must be busy
FILLED = 0.85  # the share of its room that a rank plans to use

Index = slice | Array


class Piece(NamedTuple):
    """Numbers to add to some rows and columns of a matrix. No index occurs twice."""

    rows: Index
    columns: Index
    values: Array
    matrix: int = 0
    """Which of several."""
    group: int = 0
    """Whose, for `deliver`."""


class Demand(NamedTuple):
    """What a stage asks of memory, in doubles."""

    matrices: float
    """What the ranks of a group must hold together."""
    own: float = 0
    """What each rank needs beside its share of those."""
    kept: float = 0
    """Further matrices of a group, which can wait on disk."""
    tasks: int | None = None
    """So many equal tasks are dealt out to the groups; None if any number of groups stays busy."""

    def joined(self, other: Demand) -> Demand:
        """For two steps that take turns."""
        matrices, own, kept = map(max, self[:3], other[:3])
        return Demand(matrices, own, kept, self.tasks or other.tasks)

    def per_rank(self, members: int) -> float:
        """The least, in a group of so many ranks."""
        return self.matrices / members + self.own + min(BUFFERS, self.matrices) * (members > 1)

    def groups(self, ranks: int, room: float, most: int | None = None) -> int:
        def suits(groups: int) -> bool:
            is_busy = self.tasks is None or self.tasks >= BALANCED * groups * -(-self.tasks // groups)
            members, rest = divmod(ranks, groups)
            return not rest and is_busy and self.per_rank(members) + self.kept / members <= FILLED * room

        return next(filter(suits, range(min(ranks, most or ranks), 0, -1)), 1)


def _numbers(index: Index) -> Array:
    return np.arange(index.start or 0, index.stop) if isinstance(index, slice) else index


def _compact(index: Index) -> Index:
    """A slice if it is one, since NumPy is much faster with those."""
    if isinstance(index, slice) or not len(index) or index[-1] - index[0] != len(index) - 1:
        return index
    return slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index


def _key(rows: Index, columns: Index) -> Any:
    return (rows, columns) if isinstance(rows, slice) or isinstance(columns, slice) else np.ix_(rows, columns)


def _count(index: Index) -> int:
    return index.stop - (index.start or 0) if isinstance(index, slice) else len(index)


class Algebra:
    """All its methods are called by all ranks of a group together; `deliver` and `complete` by those of all groups."""

    def __init__(self, team: Team, groups: int, grid: ProcessGrid | None = None) -> None:
        self.team, self.groups, members = team, groups, team.size // groups
        self.grid = grid or ProcessGrid(team.split(team.rank // members, members))
        self.group, self.across = self.grid.team, team.split(team.rank % members, groups)
        """This rank's group; and the ranks that have its place in each group."""

    @classmethod
    def fitting(cls, team: Team, demand: Demand, purpose: str) -> Algebra:
        """The most groups that the budget and the demand allow."""
        room = team.common_room()
        groups = demand.groups(team.size, room, team.most_copies)
        if groups < team.size and not all(team.gather(scalapack.library() is not None)):
            if (needed := demand.per_rank(1)) > room:
                raise OverBudgetError(
                    f"{purpose} needs {8 * needed / 2**20:.0f} MB of matrices on each rank, beyond the budget of "
                    f"{team.budget / 2**20:.0f} MB. ScaLAPACK would spread them over the ranks. {scalapack.REMEDY}"
                )
            groups = team.size
        team.limit_threads()
        team.room(demand.per_rank(team.size // groups), purpose)
        return team.kept(("algebra", groups), lambda: cls(team, groups))

    @cached_property
    def alone(self) -> Algebra:
        """This group as if there were no other."""
        return self if self.groups == 1 else Algebra(self.group, 1, self.grid)

    def share(self, doubles: float) -> float:
        """What one rank holds of matrices with so many numbers."""
        return doubles / self.group.size

    def zeros(self, shape: tuple[int, int], dtype: Any = float) -> Matrix:
        return np.zeros(shape, dtype) if self.group.size == 1 else BlockCyclic.zeros(self.grid, shape, dtype)

    def filled(self, shape: tuple[int, int], function: Callable[[Array, Array], Array]) -> Matrix:
        """Each rank computes the rows and columns that it holds."""
        rows, columns, local = own_part(matrix := self.zeros(shape))
        local[:] = function(rows, columns)
        return matrix

    def random(self, shape: tuple[int, int], generator: np.random.Generator) -> Matrix:
        """Normal numbers, the same for any number of ranks."""
        rows, columns, local = own_part(matrix := self.zeros(shape))
        places = dict(zip(rows, local, strict=True))
        for row in range(shape[0]):
            values = generator.standard_normal(shape[1])
            if row in places:
                places[row][:] = values[columns]
        return matrix

    def distributed(self, array: Array) -> Matrix:
        """From an array that every rank has."""
        return array if self.group.size == 1 else self.filled(array.shape, lambda *own: array[np.ix_(*own)])

    def whole(self, matrix: Matrix) -> Array:
        """A matrix that is small enough, as an array on every rank."""
        if not isinstance(matrix, BlockCyclic):
            return matrix
        if matrix.size > ROUND:
            self.team.room(2 * matrix.size, "A step that takes a whole matrix")
        return matrix.whole()

    def eigh(self, symmetric: Matrix) -> tuple[Array, Matrix]:
        """All groups get the first one's solution: rounding alone can flip a sign, or turn a degenerate space."""
        if not isinstance(symmetric, BlockCyclic):
            values, vectors = self.team.agreed(np.linalg.eigh, symmetric)
            return values, vectors

        def solve() -> tuple[Array, Array]:
            values, vectors = distributed_eigh(symmetric)
            return values, vectors.local

        values, local = self.across.agreed(solve)
        return values, replace(symmetric.plain(), local=local)

    def _parts(self, rows: Index, columns: Index) -> Iterator[tuple[int, Any, tuple[Index, Index]]]:
        """Each rank of a group that holds some of these numbers, where they are among them, and where it has them."""
        if self.group.size == 1:
            yield 0, (slice(None), slice(None)), (rows, columns)
            return
        sides = []
        for axis, index in enumerate((rows, columns)):
            owners, places = self.grid.locate(_numbers(index), axis)
            chosen = {int(owner): np.flatnonzero(owners == owner) for owner in np.unique(owners)}
            sides.append([(owner, _compact(own), _compact(places[own])) for owner, own in chosen.items()])
        for row, row_key, row_places in sides[0]:
            for column, column_key, column_places in sides[1]:
                yield row * self.grid.shape[1] + column, _key(row_key, column_key), (row_places, column_places)

    def take(self, matrix: Matrix, wanted: Sequence[tuple[Index, Index]]) -> list[Array]:
        """The rows and columns that this rank wants, as arrays that must not be written to."""
        if not isinstance(matrix, BlockCyclic):
            return [matrix[_key(_compact(rows), _compact(columns))] for rows, columns in wanted]
        local, results = own_part(matrix)[2], [np.empty(tuple(map(_count, one)), matrix.dtype) for one in wanted]
        orders: list[list[Any]] = [[] for _ in range(self.group.size)]
        targets: list[list[Any]] = [[] for _ in range(self.group.size)]
        for result, one in zip(results, wanted, strict=True):
            for owner, key, places in self._parts(*one):
                orders[owner].append(places)
                targets[owner].append((result, key))
        answers = [[local[_key(*places)] for places in asked] for asked in self.group.swap(orders)]
        for own, arrays in zip(targets, self.group.exchange(answers, matrix.dtype), strict=True):
            for (result, key), values in zip(own, arrays, strict=True):
                result[key] = values
        return results

    def fetch(self, matrix: Matrix, wanted: Sequence[tuple[Index, Index]]) -> Callable[[int], Array]:
        """As `take`, by number. What is on this rank anyway is copied only when it is asked for."""
        if isinstance(matrix, BlockCyclic):
            return self.take(matrix, wanted).__getitem__
        return lambda k: self.take(matrix, [wanted[k]])[0]

    def _scatter(self, team: Team, matrices: Sequence[Matrix], pieces: Iterable[Piece], to_groups: bool) -> None:
        locals_ = [own_part(matrix)[2] for matrix in matrices]
        addresses: list[list[Any]] = [[] for _ in range(team.size)]
        arrays: list[list[Array]] = [[] for _ in range(team.size)]
        for piece in pieces:
            for owner, key, places in self._parts(_compact(piece.rows), _compact(piece.columns)):
                owner += piece.group * self.group.size * to_groups
                if owner == team.rank:
                    locals_[piece.matrix][_key(*places)] += piece.values[key]
                else:
                    addresses[owner].append((piece.matrix, places))
                    arrays[owner].append(piece.values[key])
        if team.size > 1:
            for own, received in zip(team.swap(addresses), team.exchange(arrays, float), strict=True):
                for (matrix, places), values in zip(own, received, strict=True):
                    locals_[matrix][_key(*places)] += values

    def add(self, matrices: Sequence[Matrix], pieces: Iterable[Piece]) -> None:
        """Add this rank's pieces to its group's matrices."""
        self._scatter(self.group, matrices, pieces, to_groups=False)

    def deliver(self, matrices: Sequence[Matrix], pieces: Iterable[Piece]) -> None:
        """Add this rank's pieces to the matrices of the groups that they name."""
        self._scatter(self.team, matrices, pieces, to_groups=True)

    def complete(self, matrix: Matrix) -> Matrix:
        """Give each group the sum of all groups' matrices, in place."""
        self.across.sum(own_part(matrix)[2])
        return matrix

    def assemble(
        self, shape: tuple[int, int], make: Callable[[T], Piece], tasks: Sequence[T], sizes: Any, dtype: Any = float
    ) -> Matrix:
        """The same matrix for every group, from this rank's tasks, which each give a piece of about its size."""
        matrix = self.zeros(shape, dtype)
        for own in self.rounds(tasks, sizes):
            self.add([matrix], self.team.map(make, own))
        return self.complete(matrix)

    def rounds(self, tasks: Sequence[T], sizes: Any) -> list[Sequence[T]]:
        """This rank's tasks in as many lists as every rank of its group has, each with a bounded amount to move."""
        return [tasks] if self.group.size == 1 else self.group.rounds(tasks, sizes, ROUND)

    def select(self, matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        """A new matrix of any rows and columns; by default all."""
        rows, columns = (
            np.arange(n) if own is None else own for own, n in zip((rows, columns), matrix.shape, strict=True)
        )
        result = self.zeros((len(rows), len(columns)), matrix.dtype)
        self.copy_into(result, (np.arange(len(rows)), np.arange(len(columns))), matrix, (rows, columns))
        return result

    def joined(self, parts: Sequence[Matrix]) -> Matrix:
        """Matrices side by side."""
        rows, starts = np.arange(len(parts[0])), np.cumsum([0, *(part.shape[1] for part in parts)])
        result = self.zeros((len(rows), starts[-1]))
        for part, start in zip(parts, starts, strict=False):
            self.copy_into(result, (rows, start + (columns := np.arange(part.shape[1]))), part, (rows, columns))
        return result

    def copy_into(
        self, target: Matrix, places: tuple[Array, Array], source: Matrix, origins: tuple[Array, Array]
    ) -> None:
        """target[places] = source[origins], for rows and columns."""
        source = plain(source)
        *owned, local = own_part(target)
        (_, rows, from_rows), (_, columns, from_columns) = (
            np.intersect1d(own, place, assume_unique=True, return_indices=True)
            for own, place in zip(owned, places, strict=True)
        )
        step = max(1, ROUND // max(1, len(columns)))
        for start in range(0, max(self.group.gather(len(rows))), step):
            part = slice(start, start + step)
            (values,) = self.take(source, [(origins[0][from_rows[part]], origins[1][from_columns])])
            local[_key(_compact(rows[part]), _compact(columns))] = values
