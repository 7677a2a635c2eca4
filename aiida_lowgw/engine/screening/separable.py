"""`separable`: with U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP, the contractions are elementwise products.

With Z = Y F, U χ⁰ Uᵀ = −Fᵀ Yᵀ [G ∘ G] Y F and Σ_n = −φ_nᵀ [G ∘ Y F (ε⁻¹ − 1) Fᵀ Yᵀ] φ_n, block by block of points.
Y is sparse, and the triangular F is applied to whole matrices. A fit in one region has no F.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ..grids.minimax import Grid
from ..integrals.tiling import Tiling
from ..linalg.algebra import BUFFERS, Algebra
from ..linalg.matrix import Matrix, column_dots, dot, plain, product
from ..linalg.stored import MatrixStack, Spool
from ..numerics import Numerics
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import WorkFile
from ..separable.factorised import Factorised, rounded
from ..separable.fit import Fit
from ..separable.interpolation import choose_points
from ..separable.sparse_y import SparseY
from .bubbles import ROWS_PER_THREAD, GreenBlocks, bubble, decayed, polarizability
from .columns import AllOfRegions, Columns, SubspaceOfRegions
from .contraction import InTime, Propagator, SpaceTimeContraction
from .dielectric import Screen
from .far_orbitals import FarOrbitals
from .subspace import local_factor, local_vectors
from .transitions import Transitions

STATIC_STEP = 1.6  # in ln τ; the static response is then right to a few per cent
STATIC_FIRST, STATIC_LAST = 2.0, 0.3  # τ times the lowest and the highest transition energy


class Separable(SpaceTimeContraction):
    PROGRESS_FORMAT = "6"

    @staticmethod
    def kept_units(numerics: Numerics, aux: Tiling) -> dict[str, Array]:
        return Factorised.layout(aux, numerics)

    @staticmethod
    def precision_for(numerics: Numerics, grid: Grid) -> type:
        return np.float32 if 0 < numerics.single_precision < grid.error else np.float64

    @cached_property
    def _form(self) -> Factorised:
        """In the screening stage, it is fitted when it is first needed."""
        form = Factorised(self.algebra, self.file, self.integrals)
        if isinstance(self.file, WorkFile):
            choose_points(form, self.channels)
            Fit(form, self.file, self.task.numerics, self.precision).solve(self.channels, self.folder / "fit.h5")
            log(f"The separable form is fitted on {len(form.points)} points")
        return form

    @property
    def regions(self) -> list[Array]:
        return [part.functions for part in self._form.parts] if self._form.is_local else []

    def factor(self) -> None:
        return None

    def _columns(self) -> Columns:
        form = self._form
        if not form.is_local:
            return Columns()
        if self.subspace:
            return SubspaceOfRegions(self.algebra, local_factor(self.file, self.size), self.precision)
        return AllOfRegions(self.algebra, form.remainder, self.precision, form.functions)

    def screen(self) -> Screen:
        return self._columns().screen()

    def _vectors(self) -> Sequence[Array]:
        """Those of each region's functions that the subspace keeps, if there are both."""
        return local_vectors(self.file, self.regions) if self.subspace and self._form.is_local else ()

    def _projection(self) -> Matrix | None:
        """Q, if the columns of Y have yet to go into the subspace. Those of regions are in it by their `_vectors`."""
        return self.subspace.read(self.algebra) if self.subspace and not self._form.is_local else None

    def _working_size(self, orbitals: int) -> float:
        """The doubles of a rank for one time point, beside χ⁰ or W: the G of all points, and products of blocks."""
        height = max(rows.stop - rows.start for rows in self._form.blocks)
        rows_at_once = 3 + ROWS_PER_THREAD * self.team.threads
        numbers = len(self._form.points) * orbitals + rows_at_once * height * (self.size + height)
        return self._doubles(numbers) + BUFFERS

    def _doubles(self, numbers: float) -> float:
        return self.algebra.share(numbers) * np.dtype(self.precision).itemsize / 8

    def _reader(self, algebra: Algebra) -> Callable[[int], tuple[Array, Matrix]]:
        """From a block of points to the columns that its Y has in the space of χ⁰, and to those as [column, r]."""
        form = self._form
        if (rows := self._projection()) is not None:
            return lambda block: (np.arange(self.size), product(rows, form.y(block, algebra)[1]))
        return partial(form.y, algebra=algebra, vectors=self._vectors())

    def _scaled(self, block: int, sides: Sequence[Matrix], y: Matrix) -> list[Matrix]:
        """Some sets of orbitals at a block of points, and last its Y.

        All are scaled as if Y had unit length at each point, so that one threshold serves every point.
        """
        lengths = np.sqrt(column_dots(y, y)) + np.finfo(float).tiny
        return [*(side * np.sqrt(lengths)[:, None] for side in self._form.values(block, sides)), y / lengths]

    def in_space(self, sides: Sequence[Matrix], reserve: float) -> tuple[list[list[Matrix]], SparseY]:
        """Those of every block, in the working precision."""
        starts = np.cumsum([len(own) for own in self._vectors() or self.regions][:-1], dtype=int).tolist()
        values, sparse = [], SparseY(self.algebra, self.size, starts, Spool(self.team, self.folder, reserve))
        sides, read = [plain(side) for side in sides], self._reader(self.algebra)
        for block in range(len(self._form.blocks)):
            columns, y = read(block)
            *orbitals, y = (rounded(part, self.precision) for part in self._scaled(block, sides, y))
            values.append(orbitals)
            sparse.append(columns, y)
        return values, sparse

    @property
    def _greens(self) -> list[Propagator]:
        return [green for channel in self.channels if channel.has_transitions for green in Propagator.both(channel)]

    def _green_blocks(self, greens: Sequence[Propagator], values: list[list[Matrix]]) -> GreenBlocks:
        return GreenBlocks(self.algebra, greens, values, self.task.numerics.green_filter, self.flops, self.skipped)

    def _for_chi(self) -> tuple[GreenBlocks, SparseY]:
        greens = self._greens
        reserve = self._working_size(sum(len(green.distances) for green in greens)) + self._doubles(2 * self.size**2)
        values, y = self.in_space([green.coefficients for green in greens], reserve)
        return self._green_blocks(greens, values), y

    def audit(self) -> dict[str, float]:
        """One block of Yᵀ [G ∘ G], at the middle time, is taken in both precisions."""
        if self.precision is np.float64:
            return super().audit()
        greens, rule, results = self._greens, [(self.grid.times[self.grid.points // 2], 1.0)], []
        block = self._scaled(0, [green.coefficients for green in greens], self._form.y(0, self.algebra)[1])
        for precision in (np.float64, self.precision):
            *values, y = (rounded(part, precision) for part in block)
            (between,) = bubble(values, decayed(greens, values, rule))
            results.append(product(y, rounded(between, precision)).astype(float))
        change = results[1] - results[0]
        return super().audit() | {"single_precision": (dot(change, change) / dot(results[0], results[0])) ** 0.5}

    def static(self, roughly: bool) -> Matrix:
        """2/x = 2 ∫ exp(−xτ) dτ, by the minimax rule, or `roughly` by the trapezoidal one in ln τ."""
        times = np.exp(
            np.arange(np.log(STATIC_FIRST / self.grid.low), np.log(STATIC_LAST / self.grid.high), -STATIC_STEP)
        )
        times, weights = (times, STATIC_STEP * times) if roughly else self.grid.laplace_rule
        rule, count = list(zip(times, 2 * weights, strict=True)), len(self._form.blocks)
        own = self.algebra.across.share(range(count), np.arange(count) + 3.0)
        total = self._columns().to_store(polarizability(*self._for_chi(), rule, own, self.channels[0].occupation))
        return self.algebra.complete(total if roughly else total.astype(float, copy=False))

    def polarizability(self, times: Array, out: MatrixStack, pending: list[tuple[int, int]]) -> None:
        algebra, (blocks, y), rows = self.algebra, self._for_chi(), range(len(self._form.blocks))

        def point(j: int) -> None:
            chi = polarizability(blocks, y, [(times[j], 1.0)], rows, -self.channels[0].occupation)
            out.write(algebra.alone, j, self._columns().to_store(chi))
            log(f"Polarizability at time {j + 1} of {len(times)}")

        self.team.run_together(point, algebra.across.share(sorted({j for j, _ in pending})), algebra.group)

    def fitted(self, left: Matrix, right: Matrix) -> Array:
        form, algebra, rows = self._form, self.algebra, self._projection()
        vectors, total = self._vectors(), np.zeros((left.shape[1], self.size if rows is None else self.integrals.size))
        for block in algebra.across.share(range(len(form.blocks))):
            (first, second), (columns, y) = form.values(block, [left, right]), form.y(block, algebra.alone, vectors)
            total[:, columns] += algebra.whole(product(y, first * second)).T
        matrix = self._columns().rows_from(algebra.distributed(algebra.across.sum(total))).astype(float, copy=False)
        return algebra.whole(matrix if rows is None else product(matrix, rows.T))

    def response(self, potentials: Array, frequency: int) -> Array:
        form, algebra, greens, vectors = self._form, self.algebra, self._greens, self._vectors()
        rows, projection = algebra.distributed(potentials.copy()), self._projection()
        rows = rows if projection is None else product(rows, projection)
        del projection
        potentials, sides = algebra.whole(self._columns().rows_to(rows)), [plain(g.coefficients) for g in greens]
        between = Transitions(algebra, greens, len(potentials), self.precision)
        for block in algebra.across.share(range(len(form.blocks))):
            columns, y = form.y(block, algebra.alone, vectors)
            at_points = product(algebra.distributed(potentials[:, columns].astype(float)), y)
            between.add(form.values(block, sides), algebra.whole(at_points))
        rule = list(zip(self.grid.times, self.grid.cosine_transform()[frequency], strict=True))
        return self.channels[0].occupation * between.squares(rule)

    def self_energy(self, levels: Matrix, greens: Sequence[Propagator], screened: InTime) -> Array:
        sides = [k for k, green in enumerate(greens) if len(green.distances)]
        result = np.zeros((len(greens), levels.shape[1], len(screened.times)))
        greens, square = [greens[k] for k in sides], self._doubles(self.size**2)
        working = self._working_size(sum(len(green.distances) for green in greens) + levels.shape[1])
        values, y = self.in_space([*(green.coefficients for green in greens), levels], working + 3 * square)
        far = FarOrbitals(self._green_blocks(greens, [own[:-1] for own in values]), [own[-1] for own in values], y)
        columns, shape = self._columns(), (len(greens), levels.shape[1])

        def in_space(time: float, w: Matrix) -> Array:
            return far.in_space(time, columns.between(rounded(w, self.precision)))

        point: Callable[[float, Matrix], Array] = in_space
        if far.is_cheaper_by_pairs(-(-len(screened.times) // self.algebra.groups)):
            point = far.by_pairs(columns.rows_from, Spool(self.team, self.folder, working + 2 * square))
            del far, values, y, columns
        result[sides] = self._at_each_time(screened, shape, point, BUFFERS + 2 * square)
        return result
