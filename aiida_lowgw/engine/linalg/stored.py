"""Matrices in files, as panels of rows, so that any number of ranks can read what any other wrote."""

from __future__ import annotations

import math
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.arrays import Array
from ..runtime.team import Team
from ..runtime.units import TRAFFIC, Units
from .algebra import BUFFERS, FILLED, ROUND, Algebra, Piece
from .block_cyclic import BlockCyclic
from .matrix import PANEL, Matrix, own_part, plain


@dataclass(frozen=True)
class Panels:
    """How a matrix is cut into units. Of one that `is_upper`, the rows start at their panel's diagonal."""

    shape: tuple[int, int]
    rows: Sequence[slice]
    is_upper: bool = False
    is_single: bool = False
    """If so, its numbers are in single precision, two to a double, and each row is padded to an even length."""

    @classmethod
    def even(cls, shape: tuple[int, int], is_upper: bool = False) -> Panels:
        return cls(shape, [slice(start, min(start + PANEL, shape[0])) for start in range(0, shape[0], PANEL)], is_upper)

    def columns(self, panel: int) -> slice:
        return slice(self.rows[panel].start * self.is_upper, self.shape[1])

    def stride(self, panel: int) -> int:
        """The doubles of a row."""
        return -(-(self.shape[1] - self.columns(panel).start) // (1 + self.is_single))

    def sizes(self, count: int = 1) -> Array:
        """Of the units of so many matrices."""
        return np.tile([(rows.stop - rows.start) * self.stride(panel) for panel, rows in enumerate(self.rows)], count)


@dataclass(frozen=True)
class MatrixStack:
    """Matrices of one shape, one after the other from the unit `first` on."""

    units: Units
    panels: Panels
    first: int = 0

    def _unit(self, index: int, panel: int) -> int:
        return self.first + index * len(self.panels.rows) + panel

    def pending_rows(self, team: Team) -> list[tuple[int, int]]:
        """The (matrix, panel) that are not written yet."""
        return [divmod(unit, len(self.panels.rows)) for unit in self.units.pending(team)]

    def pending(self, team: Team) -> list[int]:
        return sorted({matrix for matrix, _ in self.pending_rows(team)})

    def write_rows(self, index: int, panel: int, rows: Array) -> None:
        self.units.write(self._unit(index, panel), rows)

    def read_rows(self, index: int, panel: int) -> Array:
        return self._read(index, (panel, self.panels.rows[panel], self.panels.columns(panel)))

    def _strips(self, team: Team, numbers: int = ROUND) -> list[tuple[int, slice, slice]]:
        """This rank's panels, cut into strips of rows with at most so many numbers."""
        strips = []
        for panel in team.share(range(len(self.panels.rows)), self.panels.sizes()):
            rows, columns = self.panels.rows[panel], self.panels.columns(panel)
            step = max(1, numbers // max(1, columns.stop - columns.start))
            strips += [(panel, slice(k, min(k + step, rows.stop)), columns) for k in range(rows.start, rows.stop, step)]
        return strips

    def _place(self, index: int, strip: tuple[int, slice, slice]) -> tuple[int, int]:
        panel, rows, _ = strip
        return self._unit(index, panel), (rows.start - self.panels.rows[panel].start) * self.panels.stride(panel)

    def _read(self, index: int, strip: tuple[int, slice, slice]) -> Array:
        (unit, at), (panel, rows, columns) = self._place(index, strip), strip
        values = self.units.read(unit, np.empty((rows.stop - rows.start, self.panels.stride(panel))), at)
        return values.view(np.float32)[:, : columns.stop - columns.start] if self.panels.is_single else values

    def write(self, algebra: Algebra, index: int, matrix: Matrix) -> None:
        """A matrix that every group has; for one group's, give `algebra.alone`."""
        matrix, strips = plain(matrix), self._strips(algebra.team)
        for own in algebra.rounds(strips, _sizes(strips)):
            for strip, values in zip(own, algebra.take(matrix, [strip[1:] for strip in own]), strict=True):
                unit, at = self._place(index, strip)
                self.units.write(unit, _packed(values) if self.panels.is_single else values, at)

    def read(self, algebra: Algebra, index: int = 0, dtype: Any = float) -> Matrix:
        """For every group. Each number is read by one rank."""
        strips = self._strips(algebra.team)
        return algebra.assemble(
            self.panels.shape, lambda strip: Piece(*strip[1:], self._read(index, strip)), strips, _sizes(strips), dtype
        )

    def combinations(
        self, algebra: Algebra, weights: Array, reserve: float, dtype: Any = float
    ) -> Iterator[list[tuple[int, Matrix]]]:
        """Each k with Σ_j weights[k, j] × matrix j, dealt out to the groups, in batches of as many as fit beside a
        `reserve` of doubles. A batch reads the stack once."""
        team, shape, count = algebra.team, self.panels.shape, weights.shape[1]
        each = algebra.share(shape[0] * shape[1]) * np.dtype(dtype).itemsize / 8
        per_batch = algebra.groups * max(1, int(FILLED * (team.common_room() - reserve - BUFFERS) // each))
        strips = self._strips(team, ROUND // max(count, len(weights)))
        for start in range(0, len(weights), per_batch):
            batch = weights[start : start + per_batch]
            own = range(start + algebra.across.rank, start + len(batch), algebra.groups)
            matrices, pieces = [algebra.zeros(shape, dtype) for _ in own], []
            for turn in team.rounds(strips, 1, 1):
                for strip in turn:
                    combined = np.tensordot(batch, np.array([self._read(j, strip) for j in range(count)]), 1)
                    pieces += [Piece(*strip[1:], v, *divmod(k, algebra.groups)) for k, v in enumerate(combined)]
                algebra.deliver(matrices, pieces)
                pieces.clear()
            yield [(k, matrices.pop(0)) for k in own]

    def run_on_combinations(
        self,
        algebra: Algebra,
        weights: Array,
        function: Callable[[int, Matrix], object],
        reserve: float,
        dtype: Any = float,
    ) -> None:
        """Give each of the `combinations` to a group, which saves its result; all stop if time is running out."""
        for batch in self.combinations(algebra, weights, reserve, dtype):
            tasks = (batch.pop(0) for _ in range(len(batch)))
            algebra.team.run_together(lambda task: function(*task), tasks, algebra.group)


def panels_per_band(members: int) -> int:
    return 1 if members == 1 else math.ceil(1.5 * math.sqrt(members))


def _packed(values: Array) -> Array:
    return np.ascontiguousarray(np.pad(values.astype(np.float32), ((0, 0), (0, values.shape[1] % 2)))).view(float)


def _sizes(strips: Sequence[tuple[int, slice, slice]]) -> list[int]:
    return [(rows.stop - rows.start) * (columns.stop - columns.start) for _, rows, columns in strips]


class Spool:
    """Matrices that are needed again. Those for which there is no room beside a `reserve` of doubles wait in a file
    of this rank's own, which nobody else reads and which goes with the process."""

    def __init__(self, team: Team, folder: Path, reserve: float) -> None:
        self._team, self._folder, self._reserve = team, folder, reserve
        self._entries: list[tuple[Matrix, Any]] = []
        self._file: Any = None
        self._reading = threading.Lock()

    def append(self, matrix: Matrix) -> None:
        if self._team.room() > self._reserve:
            self._entries.append((matrix, None))
            return
        self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        local, position = own_part(matrix)[2], self._file.seek(0, 2)
        np.save(self._file, local)
        TRAFFIC["written"] += local.nbytes
        hollow = replace(matrix.plain(), local=local[:0].copy()) if isinstance(matrix, BlockCyclic) else None
        self._entries.append((hollow, position))

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: int) -> Matrix:
        matrix, position = self._entries[index]
        if position is None:
            return matrix
        with self._reading:
            self._file.seek(position)
            local = np.load(self._file)
            TRAFFIC["read"] += local.nbytes
        return local if matrix is None else replace(matrix, local=local)

    def __iter__(self) -> Iterator[Matrix]:
        return map(self.__getitem__, range(len(self)))

    def drain(self) -> Iterator[Matrix]:
        """Each matrix, for the last time."""
        while self._entries:
            yield self[0]
            del self._entries[0]

    def __del__(self) -> None:
        if self._file:
            self._file.close()
