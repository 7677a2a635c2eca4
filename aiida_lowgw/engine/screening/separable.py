"""`separable`: with U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP, the contractions are elementwise products. O(N³).

U χ⁰ Uᵀ = −Zᵀ [G ∘ G] Z, and Σ_n = −φ_nᵀ [G ∘ Z (ε⁻¹ − 1) Zᵀ] φ_n, block by block of points.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..integrals.tiling import Tiling
from ..linalg.algebra import BUFFERS
from ..linalg.matrix import Matrix, column_dots, largest, mirror, own_part, plain, product, row_dots
from ..linalg.stored import MatrixStack, Shelf
from ..runtime.arrays import Array
from ..separable.factorised import Factorised
from ..separable.fit import Fit
from ..separable.interpolation import choose_points
from ..settings import Settings
from .contraction import GREEN_FILTER, InTime, Propagator, SpaceTimeContraction

BREAK_EVEN = 8  # pairs (n, m) per RI function that cost as much one by one as their sum does in space
SINGLE_FROM = 1500  # RI functions
SINGLE_HIDDEN = 1e-5  # a grid with at least this error hides the rounding of single precision
PROBE_STEP, PROBE_MARGIN = 4, 0.01  # a block is skipped if every fourth point stays so far below the threshold


class Separable(SpaceTimeContraction):
    PROGRESS_FORMAT = "3"

    @staticmethod
    def kept_units(settings: Settings, aux: Tiling) -> dict[str, Array]:
        return Factorised.layout(aux, settings.separable_ratio)

    @property
    def precision(self) -> type:
        return np.float32 if self.integrals.size >= SINGLE_FROM and self.grid.error > SINGLE_HIDDEN else np.float64

    @cached_property
    def _form(self) -> Factorised:
        return Factorised(self.algebra, self.file, self.integrals)

    @cached_property
    def _fit(self) -> Fit:
        choose_points(self._form, self.channels)
        fit = Fit(self._form, self.folder / "fit.h5", self.job.fingerprint() + self.PROGRESS_FORMAT)
        fit.solve(self.channels)
        return fit

    def _rounded(self, matrix: Matrix) -> Matrix:
        """Without the tails that would underflow in products, which processors are very slow at."""
        values = own_part(matrix)[2]
        values[np.abs(values) < np.finfo(self.precision).tiny ** 0.45] = 0
        return matrix.astype(self.precision, copy=False)

    def _working_size(self, orbitals: int) -> float:
        """The doubles of a rank for one time point, beside χ⁰ or W: the G of all points, and products of blocks."""
        height = max(rows.stop - rows.start for rows in self._form.blocks)
        numbers = len(self._form.points) * orbitals + 4 * height * (self.integrals.size + height)
        return self.algebra.share(numbers) * np.dtype(self.precision).itemsize / 8 + BUFFERS

    def _in_space(
        self, sides: Sequence[Matrix], read: Callable[[int, Matrix], Matrix], reserve: float
    ) -> tuple[list[list[Matrix]], Shelf]:
        """For each block of points: some sets of orbitals there, and what `read` makes of its Z.

        Both are scaled as if the rows of Z had unit length, so that one threshold serves every point.
        """
        form, values, shelf = self._form, [], Shelf(self.team, self.folder, reserve)
        sides = [plain(side) for side in sides]
        for block in range(len(form.blocks)):
            z = form.z(block)
            lengths = np.sqrt(row_dots(z, z))[:, None] + 1e-300
            values.append([self._rounded(side * np.sqrt(lengths)) for side in form.values(block, sides)])
            shelf.append(self._rounded(read(block, z) / lengths))
        return values, shelf

    def _factors(self, greens: Sequence[Propagator], values: list[list[Matrix]], time: float) -> list[list[Matrix]]:
        """F with G(iτ) = F Fᵀ, for each block of points and each G."""
        return [
            [self._rounded(replace(g, coefficients=side).factor(time)) for g, side in zip(greens, own, strict=False)]
            for own in values
        ]

    def _bubble(self, first: Sequence[Matrix], second: Sequence[Matrix]) -> Matrix:
        """Σ_spin G ∘ G between two blocks of points, from the factors of the occupied and the empty G of each spin."""
        g = [product(left, right.T) for left, right in zip(first, second, strict=True)]
        self.flops.append(self.algebra.share(2.0 * g[0].size * sum(factor.shape[1] for factor in first)))
        return sum((g[k] * g[k + 1] for k in range(2, len(g), 2)), g[0] * g[1])

    def polarizability(self, times: Array, out: MatrixStack, pending: list[tuple[int, int]]) -> None:
        """With the banded Y in the place of Z; `factor` makes up for that."""
        algebra, size, fit, blocks = self.algebra, self.integrals.size, self._fit, self._form.blocks
        greens = [green for channel in self.channels if channel.has_transitions for green in Propagator.both(channel)]
        threshold, scale = GREEN_FILTER * self.job.settings.filter, -float(self.channels[0].occupation)
        reserve = 2 * self._working_size(sum(len(green.distances) for green in greens)) + algebra.share(2 * size**2)
        values, y = self._in_space([green.coefficients for green in greens], fit.y, reserve)
        spans = [fit.span(rows) for rows in blocks]

        def point(j: int) -> None:
            chi, factors = algebra.zeros((size, size), self.precision), self._factors(greens, values, times[j])
            probes = [[algebra.select(f, np.arange(0, len(f), PROBE_STEP)) for f in own] for own in factors]
            for b, rows in enumerate(blocks):  # the lower triangle, with half the diagonal blocks
                half, least = algebra.zeros((size, rows.stop - rows.start), self.precision), 0.0
                for a in range(b, -1, -1):
                    if a < b - 1 and largest(self._bubble(probes[a], probes[b])) < PROBE_MARGIN * least:
                        continue
                    weight = largest(bubble := self._bubble(factors[a], factors[b])) / (1 + (a == b))
                    if weight > (least := least or threshold * weight):
                        bubble *= scale / (1 + (a == b))
                        product(y[a].T, self._rounded(bubble), add_to=half[spans[a]])
                        self.flops.append(algebra.share(2.0 * bubble.size * (spans[a].stop - spans[a].start)))
                product(y[b].T, self._rounded(half).T, add_to=chi[spans[b]])
                self.flops.append(algebra.share(2.0 * half.size * (spans[b].stop - spans[b].start)))
            out.write(algebra.alone, j, chi + chi.T)

        self.team.run_together(point, algebra.across.share(sorted({j for j, _ in pending})), algebra.group)

    def factor(self) -> Matrix | None:
        return self._fit.remainder()

    def as_screened(self, occupied: Matrix, empty: Matrix, exact: Array) -> Array:
        form, algebra, total = self._form, self.algebra, self.algebra.zeros((len(exact), self.integrals.size))
        for block in algebra.across.share(range(len(form.blocks))):
            first, second = form.values(block, [occupied, empty])
            product((first * second).T, form.z(block, algebra.alone), add_to=total)
        return algebra.whole(algebra.complete(total))

    def pays_for(self, pairs: int) -> bool:
        return pairs > BREAK_EVEN * self.integrals.size

    def self_energy(self, levels: Matrix, greens: Sequence[Propagator], screened: InTime) -> Array:
        working = self._working_size(sum(len(green.distances) for green in greens) + levels.shape[1])
        square = self.algebra.share(self.integrals.size**2)
        sides = [*(green.coefficients for green in greens), levels]
        values, z = self._in_space(sides, lambda block, z: z, 2 * (working + square))

        def point(time: float, w: Matrix) -> Array:
            w = mirror(w)
            result = np.zeros((len(greens), levels.shape[1]))
            factors = self._factors(greens, values, time)
            for b in range(len(z)):
                dressed = product(z[b], w)
                for a in range(b + 1):
                    in_space = product(dressed, z[a].T)
                    for total, left, right in zip(result, factors[b], factors[a], strict=True):
                        if left.size:
                            summed = product(product(left, right.T) * in_space, values[a][-1])
                            total -= (1 + (a < b)) * column_dots(values[b][-1], summed)
            return result

        return self._at_each_time(screened, (len(greens), levels.shape[1]), point, working + square)
