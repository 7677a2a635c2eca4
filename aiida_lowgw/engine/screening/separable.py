"""`separable`: with U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP, the contractions are elementwise products. O(N³).

U χ⁰ Uᵀ = −Zᵀ [G ∘ G] Z, and Σ_n = −φ_nᵀ [G ∘ Z (ε⁻¹ − 1) Zᵀ] φ_n, block by block of points.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..integrals.tiling import Tiling
from ..linalg.algebra import BUFFERS
from ..linalg.matrix import Matrix, column_dots, dot, mirror, plain, product, row_dots
from ..linalg.stored import MatrixStack, Spool
from ..numerics import Numerics
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import WorkFile
from ..separable.factorised import Factorised
from ..separable.fit import Fit
from ..separable.interpolation import choose_points
from .bubbles import Bubbles, bubble, decayed, green_blocks, rounded
from .contraction import InTime, Propagator, SpaceTimeContraction

STATIC_STEP = 1.6  # in ln τ; the static response is then right to a few per cent

STATIC_FIRST, STATIC_LAST = 2.0, 0.3  # τ times the lowest and the highest transition energy


class Separable(SpaceTimeContraction):
    PROGRESS_FORMAT = "3"

    @staticmethod
    def kept_units(numerics: Numerics, aux: Tiling) -> dict[str, Array]:
        return Factorised.layout(aux, numerics.separable)

    @property
    def precision(self) -> type:
        return np.float32 if 0 < self.task.numerics.single_precision < self.grid.error else np.float64

    @cached_property
    def _form(self) -> Factorised:
        return Factorised(self.algebra, self.file, self.integrals)

    @cached_property
    def _fit(self) -> Fit:
        choose_points(self._form, self.channels)
        fit = Fit(self._form, self.task.numerics, self.folder / "fit.h5", self.task.fingerprint + self.PROGRESS_FORMAT)
        fit.solve(self.channels)
        log(f"The separable form is fitted on {len(self._form.points)} points")
        return fit

    def _working_size(self, orbitals: int) -> float:
        """The doubles of a rank for one time point, beside χ⁰ or W: the G of all points, and products of blocks."""
        height = max(rows.stop - rows.start for rows in self._form.blocks)
        numbers = len(self._form.points) * orbitals + 4 * height * (self.size + height)
        return self.algebra.share(numbers) * np.dtype(self.precision).itemsize / 8 + BUFFERS

    @property
    def _is_banded(self) -> bool:
        """Whether χ⁰ is formed with the fit's Y in the place of Z; `factor` makes up for that."""
        return isinstance(self.file, WorkFile) and not self.subspace

    def _block(self, block: int, sides: Sequence[Matrix], rows: Matrix | None, banded: bool) -> list[Matrix]:
        """Some sets of orbitals at a block of points, and last its Z in the subspace `rows`, or its `banded` Y.

        All are scaled as if the rows of Z had unit length, so that one threshold serves every point.
        """
        z = self._form.z(block)
        lengths = np.sqrt(row_dots(z, z))[:, None] + np.finfo(float).tiny
        z = self._fit.y(block, z) if banded else z if rows is None else product(z, rows.T)
        return [*(side * np.sqrt(lengths) for side in self._form.values(block, sides)), z / lengths]

    def in_space(
        self, sides: Sequence[Matrix], reserve: float, banded: bool = False
    ) -> tuple[list[list[Matrix]], Spool]:
        """Those of every block, in the working precision: the orbitals, and Z in the space of W or the banded Y."""
        values, spool = [], Spool(self.team, self.folder, reserve)
        sides, rows = [plain(side) for side in sides], self.subspace.read(self.algebra) if self.subspace else None
        for block in range(len(self._form.blocks)):
            *orbitals, z = (rounded(part, self.precision) for part in self._block(block, sides, rows, banded))
            values.append(orbitals)
            spool.append(z)
        return values, spool

    @property
    def _greens(self) -> list[Propagator]:
        return [green for channel in self.channels if channel.has_transitions for green in Propagator.both(channel)]

    def _bubbles(self) -> Bubbles:
        fit, greens, size = self._fit if self._is_banded else None, self._greens, self.size
        reserve = self._working_size(sum(len(green.distances) for green in greens)) + self.algebra.share(2 * size**2)
        values, y = self.in_space([green.coefficients for green in greens], reserve, self._is_banded)
        spans = [fit.span(rows) if fit else slice(0, size) for rows in self._form.blocks]
        threshold = self.task.numerics.green_filter
        return Bubbles(self.algebra, greens, values, y, spans, size, threshold, self.flops, self.skipped)

    def audit(self) -> dict[str, float]:
        """One block of [G ∘ G] Z, at the middle time, is taken in both precisions."""
        if self.precision is np.float64:
            return super().audit()
        greens, rule, results = self._greens, [(self.grid.times[self.grid.points // 2], 1.0)], []
        block = self._block(0, [green.coefficients for green in greens], None, banded=False)
        for precision in (np.float64, self.precision):
            *values, z = (rounded(part, precision) for part in block)
            results.append(product(rounded(bubble(values, decayed(greens, values, rule)), precision), z).astype(float))
        change = results[1] - results[0]
        return super().audit() | {"single_precision": (dot(change, change) / dot(results[0], results[0])) ** 0.5}

    def static(self, roughly: bool) -> Matrix:
        """2/x = 2 ∫ exp(−xτ) dτ, by the minimax rule, or `roughly` by the trapezoidal one in ln τ."""
        times = np.exp(
            np.arange(np.log(STATIC_FIRST / self.grid.low), np.log(STATIC_LAST / self.grid.high), -STATIC_STEP)
        )
        times, weights = (times, STATIC_STEP * times) if roughly else self.grid.laplace_rule
        bubbles, count = self._bubbles(), len(self._form.blocks)
        own = self.algebra.across.share(range(count), np.arange(count) + 3.0)
        total = bubbles(list(zip(times, 2 * weights, strict=True)), own, self.channels[0].occupation)
        return self.algebra.complete(total.astype(float, copy=False))

    def polarizability(self, times: Array, out: MatrixStack, pending: list[tuple[int, int]]) -> None:
        algebra, bubbles, rows = self.algebra, self._bubbles(), range(len(self._form.blocks))

        def point(j: int) -> None:
            out.write(algebra.alone, j, bubbles([(times[j], 1.0)], rows, -self.channels[0].occupation))
            log(f"Polarizability at time {j + 1} of {len(times)}")

        self.team.run_together(point, algebra.across.share(sorted({j for j, _ in pending})), algebra.group)

    def factor(self) -> Matrix | None:
        return self._fit.remainder() if self._is_banded else None

    def fitted(self, left: Matrix, right: Matrix) -> Array:
        form, algebra, total = self._form, self.algebra, self.algebra.zeros((left.shape[1], self.integrals.size))
        for block in algebra.across.share(range(len(form.blocks))):
            first, second = form.values(block, [left, right])
            product((first * second).T, form.z(block, algebra.alone), add_to=total)
        return algebra.whole(algebra.complete(total))

    def self_energy(self, levels: Matrix, greens: Sequence[Propagator], screened: InTime) -> Array:
        working = self._working_size(sum(len(green.distances) for green in greens) + levels.shape[1])
        square = self.algebra.share(self.size**2)
        values, z = self.in_space([*(green.coefficients for green in greens), levels], working + 2 * square)

        def point(time: float, w: Matrix) -> Array:
            w, result = mirror(w), np.zeros((len(greens), levels.shape[1]))
            for b in range(len(z)):
                dressed = product(z[b], w)
                alive = [one for one in decayed(greens, values[b][:-1], [(time, 1.0)]) if one.values.size]
                for a in range(b + 1) if alive else ():
                    in_space = product(z[a], dressed.T)
                    for one, green in zip(alive, green_blocks(values[a], alive), strict=True):
                        green *= in_space
                        result[one.green] -= (1 + (a < b)) * column_dots(values[a][-1], product(green, values[b][-1]))
            return result

        return self._at_each_time(screened, (len(greens), levels.shape[1]), point, working + square)
