"""`separable`: with U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP, the contractions are elementwise products. O(N³).

U χ⁰ Uᵀ = −Zᵀ [G ∘ G] Z, and Σ_n = −φ_nᵀ [G ∘ Z (ε⁻¹ − 1) Zᵀ] φ_n, block by block of points.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import TypeVar

import numpy as np

from ..integrals.matrix_stack import MatrixStack
from ..integrals.tiling import Tiling
from ..linalg.triangles import mirror, product
from ..runtime.arrays import Array
from ..runtime.storage import WorkFile
from ..separable.factorised import BLOCK, Factorised
from ..separable.fit import Fit
from ..settings import Settings
from .contraction import GREEN_FILTER, Propagator, SpaceTimeContraction

T = TypeVar("T")
BREAK_EVEN = 8  # pairs (n, m) per RI function that cost as much one by one as their sum does in space
SINGLE_FROM = 1500  # RI functions
SINGLE_HIDDEN = 1e-5  # a grid with at least this error hides the rounding of single precision
PROBE_STEP, PROBE_MARGIN = 4, 0.01  # a block is skipped if every fourth point stays so far below the threshold


class Separable(SpaceTimeContraction):
    PROGRESS_FORMAT = "2"

    @staticmethod
    def kept_units(settings: Settings, aux: Tiling) -> dict[str, Array]:
        return Factorised.layout(aux, settings.separable_ratio)

    @property
    def precision(self) -> type:
        return np.float32 if self.integrals.size >= SINGLE_FROM and self.grid.error > SINGLE_HIDDEN else np.float64

    @cached_property
    def _form(self) -> Factorised:
        return Factorised(self.file, self.integrals)

    @cached_property
    def _fit(self) -> Fit:
        return Fit(self.team, self._form, self.channels, self.folder / "fit.h5", self.fingerprint)

    def _in_space(
        self, greens: Sequence[Propagator], read: Callable[[int], T], width: int
    ) -> tuple[list[Propagator], Callable[[int], T]]:
        """The G at the points; and what `read` gives for a block of them, `width` numbers for each,
        kept in memory if there is room."""
        form, size, count = self._form, self.integrals.size, len(self._form.points)
        needed = size * (size + 4 * BLOCK) + 3 * count * sum(len(green.distances) for green in greens)
        spare = self.team.room(needed, "The separable algorithm") - needed
        greens = [replace(green, coefficients=self._rounded(form.orbitals(green.coefficients))) for green in greens]
        return greens, cache(read) if 0.85 * spare > width * count else read

    def _rounded(self, values: Array) -> Array:
        """Without the tails that would underflow in products, which processors are very slow at."""
        values[np.abs(values) < np.finfo(self.precision).tiny ** 0.45] = 0
        return values.astype(self.precision, copy=False)

    def polarizability(self, times: Array, out: MatrixStack) -> None:
        """With the banded Y in the place of Z; `factor` makes up for that."""
        team, size, channels = self.team, out.size, [channel for channel in self.channels if channel.has_transitions]
        fit, blocks, threshold = self._fit, self._form.blocks, GREEN_FILTER * self.job.settings.filter

        def read(block: int) -> tuple[slice, Array]:
            span, values = fit.y(block)
            return span, self._rounded(values)

        greens, y = self._in_space([g for c in channels for g in Propagator.both(c)], read, fit.band)

        def point(j: int) -> None:
            chi: Array = np.zeros((size, size), self.precision)
            factors = [self._rounded(green.factor(times[j])) for green in greens]

            def bubble_of(a: int, b: int, step: int = 1) -> Array:
                g = [product(factor[blocks[a]][::step], factor[blocks[b]][::step].T) for factor in factors]
                self.flops.append(2.0 * g[0].size * sum(factor.shape[1] for factor in factors))
                return sum((g[k] * g[k + 1] for k in range(2, len(g), 2)), g[0] * g[1]) / (1 + (a == b))

            for b, rows in enumerate(blocks):  # the lower triangle, with half the diagonal blocks
                half: Array = np.zeros((size, rows.stop - rows.start), self.precision)
                least = 0.0
                for a in range(b, -1, -1):
                    if a < b - 1 and np.abs(bubble_of(a, b, PROBE_STEP)).max() < PROBE_MARGIN * least:
                        continue
                    weight = np.abs(bubble := bubble_of(a, b)).max()
                    if weight > (least := least or threshold * weight):
                        span, values = y(a)
                        product(values, self._rounded(bubble), add_to=half[span])
                        self.flops.append(2.0 * bubble.size * len(values))
                span, values = y(b)
                product(values, self._rounded(half).T, add_to=chi[span])
                self.flops.append(2.0 * half.size * len(values))
            for tile, own in enumerate(self.tensor.aux.slices):
                out.write_rows(j, tile, -channels[0].occupation * (chi[own, own.start :] + chi[own.start :, own].T))

        team.run(point, team.share(out.pending(team)), workers=1)

    def factor(self) -> Array | None:
        return self._fit.b()

    def as_screened(self, occupied: Array, empty: Array, exact: Array) -> Array:
        form, products = self._form, self._form.orbitals(occupied) * self._form.orbitals(empty)
        return sum((products[rows].T @ form.z(b) for b, rows in enumerate(form.blocks)), np.zeros(exact.shape))

    def pays_for(self, pairs: int) -> bool:
        return pairs > BREAK_EVEN * self.integrals.size

    def self_energy(
        self, levels: Array, greens: Sequence[Propagator], times: Array, w: Callable[[int], Array]
    ) -> Array:
        team, blocks, values = self.team, self._form.blocks, self._rounded(self._form.orbitals(levels))
        greens, z = self._in_space(greens, lambda block: self._rounded(self._form.z(block)), self.integrals.size)
        shape = len(times), len(greens), levels.shape[1]
        file = WorkFile(team, self.folder / "far.h5", self.fingerprint, {"sigma": [shape[1] * shape[2]] * shape[0]})
        sigma = file.units("sigma")

        def point(j: int) -> None:
            screened, result = mirror(w(j)), np.zeros(shape[1:])
            factors = [self._rounded(green.factor(times[j])) for green in greens]
            for b, rows in enumerate(blocks):
                dressed = product(z(b), screened)
                for a, columns in enumerate(blocks[: b + 1]):
                    in_space = product(dressed, z(a).T) * (1 + (a < b))
                    for total, factor in zip(result, factors, strict=True):
                        if factor.size:
                            summed = product(product(factor[rows], factor[columns].T) * in_space, values[columns])
                            total -= np.einsum("rn,rn->n", values[rows], summed, dtype=float)
            sigma.write(j, result)

        team.run(point, team.share(sigma.pending(team)), workers=1)
        result = sigma.read_all(shape)
        file.discard()
        return result.transpose(1, 2, 0)
