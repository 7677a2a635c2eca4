"""`separable`: with U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP, the contractions are elementwise products. O(N³).

U χ⁰ Uᵀ = −Zᵀ [G ∘ G] Z, and Σ_n = −φ_nᵀ [G ∘ Z (ε⁻¹ − 1) Zᵀ] φ_n, block by block of points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from operator import iadd, imul

import numpy as np

from ..integrals.tiling import Tiling
from ..linalg.algebra import BUFFERS
from ..linalg.matrix import Matrix, column_dots, largest, mirror, own_part, plain, product, row_dots
from ..linalg.stored import MatrixStack, Shelf
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import WorkFile
from ..separable.factorised import Factorised
from ..separable.fit import Fit
from ..separable.interpolation import choose_points
from ..settings import Settings
from .contraction import GREEN_FILTER, NEGLIGIBLE, InTime, Propagator, SpaceTimeContraction

BREAK_EVEN = 2  # pairs (n, m) per RI function, at one point per function
SINGLE_FROM = 1500  # RI functions
SINGLE_HIDDEN = 1e-5  # a grid with at least this error hides the rounding of single precision
PROBE_STEP, PROBE_MARGIN = 4, 0.01  # a block is skipped if every fourth point stays so far below the threshold
SINGLE_NEGLIGIBLE = 18.0  # exp(−18) is lost in single precision
STATIC_STEP = 1.6  # in ln τ; the static response is then right to a few per cent

Decayed = list[tuple[int, slice, Matrix]]
"""For each G at one block of points: which it is, its orbitals that have not decayed, and their decayed values."""


def break_even(ri_functions: float, ratio: float) -> float:
    """So many pairs (n, m) cost as much one by one as their sum does in space, which is over pairs of points."""
    return BREAK_EVEN * ratio**2 * ri_functions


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
        log(f"The separable form is fitted on {len(self._form.points)} points")
        return fit

    def _rounded(self, matrix: Matrix) -> Matrix:
        """Without the tails that would underflow in products, which processors are very slow at."""
        values = own_part(matrix)[2]
        values[np.abs(values) < np.finfo(self.precision).tiny ** 0.45] = 0
        return matrix.astype(self.precision, copy=False)

    def _working_size(self, orbitals: int) -> float:
        """The doubles of a rank for one time point, beside χ⁰ or W: the G of all points, and products of blocks."""
        height = max(rows.stop - rows.start for rows in self._form.blocks)
        numbers = len(self._form.points) * orbitals + 4 * height * (self.size + height)
        return self.algebra.share(numbers) * np.dtype(self.precision).itemsize / 8 + BUFFERS

    @property
    def _is_banded(self) -> bool:
        """Whether χ⁰ is formed with the fit's Y in the place of Z; `factor` makes up for that."""
        return isinstance(self.file, WorkFile) and not self.subspace

    def in_space(
        self, sides: Sequence[Matrix], reserve: float, banded: bool = False
    ) -> tuple[list[list[Matrix]], Shelf]:
        """For each block of points: some sets of orbitals there, and its Z in the space of W, or its `banded` Y.

        Both are scaled as if the rows of Z had unit length, so that one threshold serves every point.
        """
        form, values, shelf = self._form, [], Shelf(self.team, self.folder, reserve)
        sides, rows = [plain(side) for side in sides], self.subspace.read(self.algebra) if self.subspace else None
        for block in range(len(form.blocks)):
            z = form.z(block)
            lengths = np.sqrt(row_dots(z, z))[:, None] + 1e-300
            values.append([self._rounded(side * np.sqrt(lengths)) for side in form.values(block, sides)])
            z = self._fit.y(block, z) if banded else z if rows is None else product(z, rows.T)
            shelf.append(self._rounded(z / lengths))
        return values, shelf

    def _decayed(self, greens: Sequence[Propagator], values: list[Matrix], time: float, weight: float = 1.0) -> Decayed:
        """Of a block of points with these orbital `values`."""
        negligible = NEGLIGIBLE if self.precision is np.float64 else SINGLE_NEGLIGIBLE
        result = []
        for k, green in enumerate(greens):
            alive = green.alive(time, negligible)
            decay: Array = (weight * np.exp(-green.distances[alive] * time)).astype(self.precision)
            result.append((k, alive, self._rounded(values[k][:, alive] * decay)))
        return result

    def _greens(self, values: list[Matrix], decayed: Decayed) -> Iterator[Matrix]:
        """Each G(iτ) between two blocks of points."""
        for k, alive, right in decayed:
            self.flops.append(self.algebra.share(2.0 * len(values[k]) * right.size))
            yield product(values[k][:, alive], right.T)

    def _bubble(self, values: list[Matrix], decayed: Decayed) -> Matrix:
        """Σ G ∘ G, where occupied and empty G follow each other in turn."""
        greens = self._greens(values, decayed)
        return reduce(iadd, (imul(green, next(greens)) for green in greens))

    def _polarizer(self) -> Callable[[Sequence[tuple[float, float]], Sequence[int]], Matrix]:
        """A function that gives Σ weight × χ⁰(iτ) over some (τ, weight), from some rows of blocks of points."""
        fit = self._fit if self._is_banded else None
        algebra, size, blocks = self.algebra, self.size, self._form.blocks
        greens = [green for channel in self.channels if channel.has_transitions for green in Propagator.both(channel)]
        threshold, scale = GREEN_FILTER * self.job.settings.filter, -float(self.channels[0].occupation)
        reserve = self._working_size(sum(len(green.distances) for green in greens)) + algebra.share(2 * size**2)
        values, y = self.in_space([green.coefficients for green in greens], reserve, self._is_banded)
        spans = [fit.span(rows) if fit else slice(0, size) for rows in blocks]
        probes = [[algebra.select(side, np.arange(0, len(side), PROBE_STEP)) for side in own] for own in values]

        def contract(rule: Sequence[tuple[float, float]], chosen: Sequence[int]) -> Matrix:
            chi = algebra.zeros((size, size), self.precision)
            for b in chosen:  # the lower triangle, with half the diagonal blocks
                decayed, probe = (
                    [part for time, weight in rule for part in self._decayed(greens, own[b], time, weight**0.5)]
                    for own in (values, probes)
                )
                half, least = algebra.zeros((size, blocks[b].stop - blocks[b].start), self.precision), 0.0
                for a in range(b, -1, -1):
                    if a < b - 1 and largest(self._bubble(probes[a], probe)) < PROBE_MARGIN * least:
                        continue
                    weight = largest(bubble := self._bubble(values[a], decayed)) / (1 + (a == b))
                    if weight > (least := least or threshold * weight):
                        bubble *= scale / (1 + (a == b))
                        product(y[a].T, self._rounded(bubble), add_to=half[spans[a]])
                        self.flops.append(algebra.share(2.0 * bubble.size * (spans[a].stop - spans[a].start)))
                product(y[b].T, self._rounded(half).T, add_to=chi[spans[b]])
                self.flops.append(algebra.share(2.0 * half.size * (spans[b].stop - spans[b].start)))
            return chi + chi.T

        return contract

    def static(self, roughly: bool) -> Matrix:
        """2/x = 2 ∫ exp(−xτ) dτ, by the minimax rule, or `roughly` by the trapezoidal one in ln τ."""
        times = np.exp(np.arange(np.log(2 / self.grid.low), np.log(0.3 / self.grid.high), -STATIC_STEP))
        times, weights = (times, STATIC_STEP * times) if roughly else self.grid.laplace_rule
        contract, count = self._polarizer(), len(self._form.blocks)
        own = self.algebra.across.share(range(count), np.arange(count) + 3.0)
        total = contract(list(zip(times, 2 * weights, strict=True)), own).astype(float, copy=False)
        total *= -1.0
        return self.algebra.complete(total)

    def polarizability(self, times: Array, out: MatrixStack, pending: list[tuple[int, int]]) -> None:
        algebra, contract = self.algebra, self._polarizer()

        def point(j: int) -> None:
            out.write(algebra.alone, j, contract([(times[j], 1.0)], range(len(self._form.blocks))))
            log(f"Polarizability at time {j + 1} of {len(times)}")

        self.team.run_together(point, algebra.across.share(sorted({j for j, _ in pending})), algebra.group)

    def factor(self) -> Matrix | None:
        return self._fit.remainder() if self._is_banded else None

    def as_screened(self, occupied: Matrix, empty: Matrix, exact: Array) -> Array:
        form, algebra, total = self._form, self.algebra, self.algebra.zeros((len(exact), self.integrals.size))
        for block in algebra.across.share(range(len(form.blocks))):
            first, second = form.values(block, [occupied, empty])
            product((first * second).T, form.z(block, algebra.alone), add_to=total)
        total = algebra.complete(total)
        return algebra.whole(product(total, self.subspace.read(algebra).T) if self.subspace else total)

    def pays_for(self, pairs: int) -> bool:
        return pairs > break_even(self.integrals.size, self.job.settings.separable_ratio)

    def self_energy(self, levels: Matrix, greens: Sequence[Propagator], screened: InTime) -> Array:
        working = self._working_size(sum(len(green.distances) for green in greens) + levels.shape[1])
        square = self.algebra.share(self.size**2)
        values, z = self.in_space([*(green.coefficients for green in greens), levels], working + 2 * square)

        def point(time: float, w: Matrix) -> Array:
            w, result = mirror(w), np.zeros((len(greens), levels.shape[1]))
            for b in range(len(z)):
                dressed = product(z[b], w)
                decayed = [part for part in self._decayed(greens, values[b], time) if part[2].size]
                for a in range(b + 1) if decayed else ():
                    in_space = product(z[a], dressed.T)
                    for (k, _, _), green in zip(decayed, self._greens(values[a], decayed), strict=True):
                        green *= in_space
                        result[k] -= (1 + (a < b)) * column_dots(values[a][-1], product(green, values[b][-1]))
            return result

        return self._at_each_time(screened, (len(greens), levels.shape[1]), point, working + square)
