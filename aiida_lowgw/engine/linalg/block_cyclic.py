"""A matrix whose blocks are dealt out over a grid of ranks, with the operators of a NumPy array.

Each rank's part is C-ordered, so Fortran sees every matrix transposed. All ranks of the grid make the same calls.
"""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..errors import OverBudgetError
from ..runtime.arrays import Array
from ..runtime.team import Team
from . import scalapack

BLOCK = int(os.environ.get("LOWGW_BLOCK", 128))  # rows and columns
LARGEST_COUNT = 2**31 - 1  # of numbers in one array; ScaLAPACK and SciPy's LAPACK count with 32 bits
ROUNDED_UP = 1.001  # a size that comes back in single precision may be a little short


def grid_shape(ranks: int) -> tuple[int, int]:
    """As nearly square as the number allows."""
    columns = max(k for k in range(1, math.isqrt(ranks) + 1) if ranks % k == 0)
    return ranks // columns, columns


def padded_workspace(asked: float, order: int, block: int = 0) -> int:
    """What a routine is given for a matrix of that order. Some builds of pdsyevd ask for too little."""
    return int(ROUNDED_UP * float(asked)) + 2 * block * order


class ProcessGrid:
    """The ranks of a team in rows and columns."""

    def __init__(self, team: Team) -> None:
        self.team, self.block, self.shape = team, BLOCK, grid_shape(team.size)
        self.place = divmod(team.rank, self.shape[1])

    @cached_property
    def context(self) -> int:
        handle = np.array(self.team.comm.py2f(), np.int32)
        scalapack.required().call("blacs_gridinit", handle, "C", *self.shape[::-1])
        return int(handle)

    def locate(self, indices: Array, axis: int) -> tuple[Array, Array]:
        """Where on the grid's axis each row or column lies, and its position there."""
        turns, owners = np.divmod(indices // self.block, self.shape[axis])
        return owners, turns * self.block + indices % self.block

    def owned(self, count: int, axis: int) -> Array:
        """This rank's rows or columns, of so many."""
        return np.flatnonzero(self.locate(np.arange(count), axis)[0] == self.place[axis])


@dataclass(frozen=True, eq=False)
class BlockCyclic(NDArrayOperatorsMixin):
    """Slices and `.T` are views, which products take as they are. Elementwise operations give a new matrix."""

    grid: ProcessGrid
    local: Array
    """This rank's part of the whole storage."""
    extent: tuple[int, int]
    """The shape of the whole storage."""
    window: tuple[range, range]
    """The rows and columns of the storage that this view shows."""
    is_transposed: bool = False

    @classmethod
    def zeros(cls, grid: ProcessGrid, shape: tuple[int, int], dtype: Any = float) -> BlockCyclic:
        rows, columns = (len(grid.owned(count, axis)) for axis, count in enumerate(shape))
        if rows * columns > LARGEST_COUNT:
            raise OverBudgetError(f"A matrix of {shape[0]:,} × {shape[1]:,} needs more ranks. Raise --ranks.")
        shape = int(shape[0]), int(shape[1])
        return cls(grid, np.zeros((rows, columns), dtype), shape, (range(shape[0]), range(shape[1])))

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = map(len, self.window)
        return (columns, rows) if self.is_transposed else (rows, columns)

    @property
    def dtype(self) -> np.dtype:
        return self.local.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_plain(self) -> bool:
        """Whether it is its whole storage, and no view."""
        return not self.is_transposed and self.shape == self.extent

    @property
    def T(self) -> BlockCyclic:  # noqa: N802
        return replace(self, is_transposed=not self.is_transposed)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice | tuple[slice, slice]) -> BlockCyclic:
        rows, columns = (key if isinstance(key, tuple) else (key, slice(None)))[:: -1 if self.is_transposed else 1]
        window = self.window[0][rows], self.window[1][columns]
        if window[0].step != 1 or window[1].step != 1:
            raise IndexError("a block-cyclic matrix has only contiguous slices")
        return replace(self, window=window)

    def _fortran(self) -> list[Any]:
        dense, block = 1, self.grid.block
        descriptor = [dense, self.grid.context, *self.extent[::-1], block, block, 0, 0, max(1, self.local.shape[1])]
        return [self.local, self.window[1].start + 1, self.window[0].start + 1, np.array(descriptor, np.int32)]

    def call(self, routine: str, *arguments: Any) -> None:
        """A routine in this matrix's precision. A matrix stands for its four arguments."""
        flat = [part for a in arguments for part in (a._fortran() if isinstance(a, BlockCyclic) else [a])]
        scalapack.required().call(("ps" if self.dtype == np.float32 else "pd") + routine, *flat, real=self.dtype)

    def workspaces(self, routine: str, *arguments: Any, integers: bool = False) -> list[Array]:
        """What a routine asks for: so many real numbers and, if it takes them, so many `integers`."""
        asked: list[Array] = [np.zeros(1, kind) for kind in (self.dtype, "i4")[: 1 + integers]]
        self.call(routine, *arguments, *(part for one in asked for part in (one, -1)), np.zeros(1, np.int32))
        return asked

    def call_with_workspace(self, routine: str, *arguments: Any, integers: bool = False) -> None:
        asked, info = self.workspaces(routine, *arguments, integers=integers), np.zeros(1, np.int32)
        spaces = [np.empty(padded_workspace(one[0], max(self.shape), self.grid.block), one.dtype) for one in asked]
        self.call(routine, *arguments, *(part for space in spaces for part in (space, len(space))), info)
        if info:
            raise np.linalg.LinAlgError(f"{routine} failed with status {info[0]}")

    def whole(self) -> Array:
        """As an array on every rank."""
        array = np.zeros(self.shape, self.dtype)
        array[self._own_places()] = self.plain().local
        return self.grid.team.sum(array)

    def like(self, array: Array) -> BlockCyclic:
        """An array of this shape that every rank has, dealt out in the same way."""
        return replace(self.plain(), local=array[self._own_places()])

    def _own_places(self) -> tuple[Array, ...]:
        return np.ix_(*(self.grid.owned(count, axis) for axis, count in enumerate(self.shape)))

    @property
    def letter(self) -> str:
        return "T" if self.is_transposed else "N"

    def copy(self) -> BlockCyclic:
        if self.is_plain:
            return replace(self, local=self.local.copy())
        result = BlockCyclic.zeros(self.grid, self.shape, self.dtype)
        if self.size:
            self.call("geadd", self.letter, *self.shape[::-1], 1.0, self, 0.0, result)
        return result

    def plain(self) -> BlockCyclic:
        return self if self.is_plain else self.copy()

    def astype(self, dtype: Any, copy: bool = True) -> BlockCyclic:
        plain = self.plain()
        return replace(plain, local=plain.local.astype(dtype, copy=copy and plain is self))

    def add_product(self, left: BlockCyclic, right: BlockCyclic) -> BlockCyclic:
        """self += left @ right."""
        if left.shape[1] != right.shape[0] or self.shape != (left.shape[0], right.shape[1]):
            raise ValueError(f"cannot add the product of {left.shape} and {right.shape} to {self.shape}")
        if self.size and left.size:
            self.call("gemm", right.letter, left.letter, *self.shape[::-1], left.shape[1], 1.0, right, left, 1.0, self)
        return self

    def _own_part(self, operand: Any) -> Any:
        """Of another matrix of this shape, or of a number, a row or a column that broadcasts to it."""
        if isinstance(operand, BlockCyclic):
            if operand.shape != self.shape:
                raise ValueError(f"the shapes {operand.shape} and {self.shape} differ")
            return operand.plain().local
        if not np.ndim(operand):
            return operand
        part = np.atleast_2d(operand)
        for axis, count in enumerate(part.shape):
            part = part if count == 1 else part.take(self.grid.owned(self.shape[axis], axis), axis)
        return part

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> Any:
        if method != "__call__" or (out and not out[0].is_plain):
            return NotImplemented
        if ufunc is np.matmul:
            left, right = inputs
            return BlockCyclic.zeros(self.grid, (left.shape[0], right.shape[1]), left.dtype).add_product(left, right)
        local = ufunc(*map(self._own_part, inputs), out=out[0].local if out else None)
        return BlockCyclic(self.grid, local, self.shape, (range(self.shape[0]), range(self.shape[1])))
