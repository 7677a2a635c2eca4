"""Large arrays in a stage file, which all ranks write and read in place, a unit at a time.

Each unit has a checksum that marks it done: that is all a restart needs. Units and their marks lie on pages of their
own, since NFS caches whole pages, and two nodes that wrote to one page could undo each other's work.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import StageFileError
from .arrays import Array
from .team import Team

PAGE = 512  # doubles
CHUNK = 2**21  # doubles that are read at a time where any amount would do
TRAFFIC = {"read": 0, "written": 0}
"""The bytes of large arrays that this process has moved from and to files."""


@dataclass(frozen=True)
class DiskArray:
    """A flat array of doubles in a file. Each access opens the file anew, as NFS needs."""

    path: Path
    offset: int

    def read(self, start: int, out: Array) -> Array:
        self._transfer(os.preadv, os.O_RDONLY, start, out)
        TRAFFIC["read"] += out.nbytes
        return out

    def write(self, start: int, values: Array) -> None:
        self._transfer(os.pwritev, os.O_WRONLY, start, np.ascontiguousarray(values))
        TRAFFIC["written"] += values.nbytes

    def _transfer(self, call: Any, mode: int, start: int, array: Array) -> None:
        if not array.size:
            return
        buffer, position = array.data.cast("B"), self.offset + 8 * int(start)
        descriptor = os.open(self.path, mode)
        try:
            while len(buffer):
                count = call(descriptor, [buffer[: 2**30]], position)
                if not count:
                    raise StageFileError(f"{self.path} is truncated. Run its stage again.")
                buffer, position = buffer[count:], position + count
        finally:
            os.close(descriptor)


def checksum(values: Array) -> int:
    return int(values.reshape(-1).view(np.uint64).sum())


def mark(total: int) -> float:
    return float(total % 2**64 % (2**52 - 47) + 1)


def unit_starts(sizes: Array) -> Array:
    """Where each unit starts, and where the last one's page ends."""
    return np.concatenate([[0], np.cumsum(-(-sizes // PAGE) * PAGE)]).astype(int)


class Units:
    """A dataset that is written unit by unit. Each unit has one writer."""

    def __init__(self, data: DiskArray, marks: DiskArray, sizes: Array) -> None:
        self.data, self.sizes, self.starts = data, sizes, unit_starts(sizes)
        self._marks = marks
        self._sums: dict[int, int] = {}

    def write(self, unit: int, values: Array, at: int = 0) -> None:
        """Write a unit, or its pieces in order; it counts as done with its last."""
        values = np.ascontiguousarray(values, dtype=float)
        self.data.write(self.starts[unit] + at, values)
        self._sums[unit] = (self._sums[unit] if at else 0) + checksum(values)
        if at + values.size == self.sizes[unit]:
            self._marks.write(unit * PAGE, np.array([mark(self._sums.pop(unit))]))

    def read(self, unit: int, out: Array, at: int = 0) -> Array:
        return self.data.read(self.starts[unit] + at, out)

    def read_all(self, shape: tuple[int, ...]) -> Array:
        """Units of one size, along the first axis."""
        out = np.empty(shape)
        for unit, values in enumerate(out):
            self.read(unit, values)
        return out

    def marks(self) -> Array:
        """0 for a unit that is not done."""
        return self._marks.read(0, np.empty((len(self.sizes), PAGE)))[:, 0].copy()

    def pending(self, team: Team) -> list[int]:
        """The units that are not done. Those marked as done are checked against their data."""
        marks = self.marks()
        done = np.zeros(len(marks))
        for unit in range(team.rank, len(marks), team.size):
            if marks[unit]:
                size = self.sizes[unit]
                pieces = (self.read(unit, np.empty(min(CHUNK, size - at)), at) for at in range(0, size, CHUNK))
                done[unit] = marks[unit] == mark(sum(map(checksum, pieces)))
        return np.flatnonzero(team.sum(done) == 0).tolist()
