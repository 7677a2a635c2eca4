"""Symmetric N_RI × N_RI matrices in a stage file, as the rows of each RI tile from its diagonal on."""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import Array
from ..runtime.team import Team
from ..runtime.units import CHUNK, Units
from .tiling import Tiling


class MatrixStack:
    def __init__(self, units: Units, aux: Tiling) -> None:
        self._units, self._aux, self.size = units, aux, aux.shells.size

    @staticmethod
    def layout(aux: Tiling, count: int) -> Array:
        return np.tile(aux.sizes * (aux.shells.size - aux.offsets[:-1]), count)

    def pending_rows(self, team: Team) -> list[tuple[int, int]]:
        """The (matrix, tile) that are not written yet."""
        return [divmod(unit, len(self._aux)) for unit in self._units.pending(team)]

    def pending(self, team: Team) -> list[int]:
        return sorted({matrix for matrix, _ in self.pending_rows(team)})

    def write_rows(self, index: int, tile: int, rows: Array) -> None:
        self._units.write(index * len(self._aux) + tile, rows)

    def write(self, index: int, matrix: Array) -> None:
        for tile, rows in enumerate(self._aux.slices):
            self.write_rows(index, tile, matrix[rows, rows.start :])

    def read(self, index: int, out: Array) -> Array:
        """Fill the upper triangle of `out`."""
        for tile, rows in enumerate(self._aux.slices):
            target = out[rows, rows.start :]
            target[:] = self._units.read(index * len(self._aux) + tile, np.empty(target.shape))
        return out

    def combine(self, weights: Array, out: Array) -> Array:
        """Fill the upper triangles of out[k] with Σ_j weights[k, j] × matrix j."""
        count = weights.shape[1]
        for tile, rows in enumerate(self._aux.slices):
            width = self.size - rows.start
            step = max(1, CHUNK // (count * width))
            for start in range(rows.start, rows.stop, step):
                stop = min(start + step, rows.stop)
                parts = np.empty((count, (stop - start) * width))
                for j, part in enumerate(parts):
                    self._units.read(j * len(self._aux) + tile, part, at=(start - rows.start) * width)
                out[:, start:stop, rows.start :] = (weights @ parts).reshape(len(out), -1, width)
        return out
