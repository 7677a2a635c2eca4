"""Σ_n(iτ) of the far orbitals in the separable form, in two orders of the same sums.

`in_space` forms G and W between points, and costs the same for any number of levels n. `by_pairs` forms the rows
b_nm = Zᵀ (φ_n ∘ φ_m) once, and is cheaper for a few levels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.matrix import Matrix, column_dots, product, quadratic_forms
from ..linalg.stored import Spool
from ..runtime.arrays import Array
from ..runtime.log import log_if_quiet
from ..separable.factorised import rounded
from ..separable.sparse_y import SparseY
from .bubbles import GreenBlocks, green_blocks, in_turns, negligible

ORBITALS = 2048  # m per product
ALIVE = 0.75  # share of the far orbitals that have not decayed, averaged over the times


def flops_in_space(points: float, width: float, size: float, orbitals: float, times: int, kept: float = 1.0) -> float:
    """For a Y of that `width`, a W of that `size`, and the share of the blocks of G that is `kept`."""
    blocks, factors = kept * points**2 * (width + ALIVE * orbitals), size**3 * (width < size)
    return times * (blocks + 2 * points * width * size + factors)


def flops_by_pairs(points: float, width: float, size: float, pairs: float, times: int) -> float:
    return pairs * (2 * points * width + size**2 * (1 + ALIVE * times))


@dataclass
class FarOrbitals:
    blocks: GreenBlocks
    levels: list[Matrix]
    """For each block of points, as [r, n]."""
    y: SparseY

    def is_cheaper_by_pairs(self, times: int) -> bool:
        """The last row of blocks tells how sparse G is."""
        heights, orbitals = self.y.heights, sum(len(green.distances) for green in self.blocks.greens)
        width = float(np.average(self.y.widths, weights=heights))
        sizes, pairs = (sum(heights), width, self.y.size), orbitals * self.levels[0].shape[1]
        last_row = self.blocks.that_count(len(heights) - 1, [(0.0, 1.0)], green_blocks)
        kept = sum(heights[column] for column, _ in last_row) / sum(heights)
        return flops_by_pairs(*sizes, pairs, times) < flops_in_space(*sizes, orbitals, times, kept)

    def in_space(self, time: float, w: Matrix) -> Array:
        """As [green, level], from both triangles of W between the columns of Y."""
        blocks, y, levels = self.blocks, self.y, self.levels

        def of_row(row: int) -> Array:
            dressed, result = y.to_points(row, w), np.zeros((len(blocks.greens), levels[row].shape[1]))
            for column, between in blocks.that_count(row, [(time, 1.0)], green_blocks):
                in_space = y.to_points(column, dressed.T)
                for total, green in zip(result, between, strict=True):
                    green *= in_space
                    total -= 2 * column_dots(levels[column], product(green, levels[row]))
            return result

        return np.sum([result for _, result in in_turns(blocks.algebra, of_row, range(len(levels)))], axis=0)

    def _rows(self, green: int, orbitals: slice, level: list[Array]) -> Matrix:
        """Yᵀ (φ_n ∘ φ_m) as [m, column], from a level's values at each block."""
        count, precision = orbitals.stop - orbitals.start, self.levels[0].dtype.type
        total = self.blocks.algebra.zeros((self.y.size, count), precision)
        for block, (values, own) in enumerate(zip(self.blocks.values, level, strict=True)):
            self.y.to_functions(block, rounded(values[green][:, orbitals] * own, precision), total)
        return rounded(total, precision).T.copy()

    def by_pairs(self, whiten: Callable[[Matrix], Matrix], rows: Spool) -> Callable[[float, Matrix], Array]:
        """Fill a spool with the b_nm, which `whiten` makes of rows over the columns of Y. Returns the map from a time
        and its ε⁻¹ − 1 to Σ as [green, level]."""
        greens, levels = self.blocks.greens, list(map(self.blocks.algebra.whole, self.levels))
        shape, cut = (len(greens), levels[0].shape[1]), negligible(levels[0].dtype.type)
        batches = [
            (k, n, slice(start, min(start + ORBITALS, len(green.distances))))
            for n in range(shape[1])
            for k, green in enumerate(greens)
            for start in range(0, len(green.distances), ORBITALS)
        ]
        for k, n, orbitals in batches:
            rows.append(whiten(self._rows(k, orbitals, [own[:, [n]] for own in levels])))
            log_if_quiet(f"Pairs of the far orbitals with level {n + 1} of {shape[1]}")

        def at_time(time: float, w: Matrix) -> Array:
            result = np.zeros(shape)
            for number, (k, n, orbitals) in enumerate(batches):
                batch = replace(greens[k], distances=greens[k].distances[orbitals])
                if (alive := batch.alive(time, cut)).stop:
                    result[k, n] -= quadratic_forms(rows[number][alive], w) @ np.exp(-batch.distances[alive] * time)
            return result

        return at_time
