"""The static subspace: the eigenvectors of Π = −U χ⁰(0) Uᵀ above a threshold carry the screening at all frequencies.

With them as the rows of Q, every later step takes Q U (μν|P) in the place of U (μν|P).

Those vectors would make a sparse Y dense. So where χ⁰ is formed region by region, with Π = B χ Bᵀ, each region takes
the eigenvectors V of its own block of χ. All that is left out is predicted from all that is kept, by the regression
T = χ Vᵀ (V χ Vᵀ)⁻¹. Then (B T)ᵀ = F Q with a triangular F, and Q Π Qᵀ ≈ Fᵀ (V χ Vᵀ) F.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..integrals.tiling import Tiling
from ..linalg.algebra import BUFFERS, Algebra, Demand
from ..linalg.matrix import (
    Matrix,
    add_gram,
    add_to_diagonal,
    cholesky,
    congruence,
    divide,
    leading_vectors,
    mirror,
    multiply,
    product,
    solve_positive,
)
from ..linalg.stored import MatrixStack, Panels
from ..linalg.triangles import reversed_cholesky
from ..runtime.arrays import Array
from ..runtime.storage import StageFile, WorkFile
from ..separable.factorised import Factorised
from .contraction import Contraction

NAME, VECTORS, FACTOR = "subspace", "subspace_vectors", "subspace_factor"  # Q, V and F in the stage's file
RIDGES = 4e-5, 4e-4, 4e-3, 4e-2  # added in turn to the diagonal of χ, which rounding and skipped blocks take from
EIGENPROBLEM = 2  # N_RI × N_RI matrices of doubles that it takes, in single precision


def stored_subspace(file: StageFile, aux: Tiling) -> MatrixStack | None:
    """Q, if the screening has one."""
    if NAME not in file:
        return None
    units, size = file.units(NAME), aux.shells.size
    return MatrixStack(units, Panels.even((int(units.sizes.sum()) // size, size)))


def local_vectors(file: StageFile, regions: Sequence[Array]) -> list[Array]:
    """V of each region, as [vector, function]."""
    units = file.units(VECTORS)
    return [units.read(k, np.empty((units.sizes[k] // len(own), len(own)))) for k, own in enumerate(regions)]


def local_factor(file: StageFile, size: int) -> MatrixStack:
    """F."""
    return MatrixStack(file.units(FACTOR), _upper_triangle(size))


def _upper_triangle(size: int) -> Panels:
    return Panels.even((size, size), is_upper=True)


def w_panels(size: int | None, aux: Tiling, is_single: bool) -> Panels:
    """How χ⁰ and W are stored, in a subspace of some `size` or without one."""
    return replace(_upper_triangle(size) if size else aux.panels, is_single=is_single)


def _static_response(contraction: Contraction) -> tuple[WorkFile, MatrixStack]:
    """Π, or the χ of regions, in a file from which all ranks can take it as one group."""
    team, panels = contraction.team, w_panels(None, contraction.tensor.aux, is_single=True)
    file = WorkFile(team, contraction.folder / "static.h5", contraction.task.fingerprint, {"static": panels.sizes()})
    stack = MatrixStack(file.units("static"), panels)

    def compute(_: None) -> None:
        static = contraction.static(roughly=True)
        factor = contraction.factor()
        stack.write(contraction.algebra, 0, static if factor is None else congruence(static, factor))

    team.run_together(compute, [None] * len(stack.pending(team)))
    return file, stack


def _make_room(contraction: Contraction, file: WorkFile, size: int, more: dict[str, Array]) -> MatrixStack:
    """For Q, for W and for `more`."""
    aux = contraction.tensor.aux
    panels, w = Panels.even((size, aux.shells.size)), w_panels(size, aux, contraction.is_single)
    file.extend(more | {NAME: panels.sizes(), "w": w.sizes(contraction.grid.points)})
    return MatrixStack(file.units(NAME), panels)


def _save_global(contraction: Contraction, file: WorkFile, algebra: Algebra, static: Matrix, threshold: float) -> None:
    rows: Matrix = leading_vectors(static, threshold) if algebra.across.rank == 0 else ()
    stack = _make_room(contraction, file, algebra.team.broadcast(len(rows)), {})
    if algebra.across.rank == 0:
        stack.write(algebra.alone, 0, rows)


def _vectors_of_regions(algebra: Algebra, static: Matrix, regions: Sequence[Array], threshold: float) -> list[Array]:
    """V of each, on every rank. A rank takes one region at a time."""
    team, own = algebra.team, {}
    for turn in team.rounds(team.share(range(len(regions)), [len(one) ** 3 for one in regions]), 1, 1):
        for k, block in zip(turn, algebra.take(static, [(regions[k], regions[k]) for k in turn]), strict=True):
            own[k] = leading_vectors(block.copy(), threshold)
    every = {k: vectors for part in team.gather(own) for k, vectors in part.items()}
    return [every[k] for k in range(len(regions))]


def regression(
    algebra: Algebra, chi: Matrix, regions: Sequence[Array], vectors: Sequence[Array], precision: type
) -> Matrix:
    """Tᵀ, from both triangles of χ, which is changed. A larger ridge predicts less, as the audit will tell."""
    starts = np.cumsum([0, *map(len, vectors)])

    def combined(matrix: Matrix) -> Matrix:
        """V times its transpose."""
        rows = algebra.zeros((starts[-1], len(matrix)), precision)
        for own, functions, start in zip(vectors, regions, starts, strict=False):
            columns = algebra.select(matrix, None, functions).astype(precision, copy=False)
            product(algebra.distributed(own).astype(precision), columns.T, add_to=rows[start : start + len(own)])
        return rows

    for ridge in RIDGES:
        rows = combined(add_to_diagonal(chi, ridge))
        with suppress(np.linalg.LinAlgError):
            return solve_positive(rows, cholesky(combined(rows)), on_left=True)
        del rows
    raise InputError("The static response is not positive: too many blocks of G were skipped. Lower --filter.")


def _save_local(
    contraction: Contraction, file: WorkFile, algebra: Algebra, vectors: Sequence[Array], rows: Matrix
) -> None:
    """`rows` are Tᵀ, and are destroyed."""
    size, form = len(rows), Factorised(algebra, file, contraction.integrals)
    rows = multiply(rows, form.remainder.read(algebra, dtype=rows.dtype), transposed=True)
    factor = reversed_cholesky(algebra, add_gram(algebra.zeros((size, size), rows.dtype), rows.T))
    more = {VECTORS: np.array([own.size for own in vectors]), FACTOR: _upper_triangle(size).sizes()}
    stack, units = _make_room(contraction, file, size, more), file.units(VECTORS)
    for k in algebra.team.share(range(len(vectors))):
        units.write(k, vectors[k])
    local_factor(file, size).write(algebra, 0, factor)
    stack.write(algebra, 0, divide(rows, factor, on_left=True))


def find_subspace(contraction: Contraction, file: WorkFile, threshold: float) -> MatrixStack | None:
    """Save Q in the stage's file and make room for W there, unless an earlier attempt did."""
    team, aux = contraction.team, contraction.tensor.aux
    if NAME in file and not any(file.units(name).pending(team) for name in (NAME, VECTORS, FACTOR) if name in file):
        return stored_subspace(file, aux)
    (scratch, static), square = _static_response(contraction), aux.shells.size**2
    contraction.make_room(EIGENPROBLEM * square / team.size + BUFFERS)
    algebra = Algebra.fitting(team, Demand(EIGENPROBLEM * square, tasks=1), "The static subspace")
    if regions := contraction.regions:
        chi = mirror(static.read(algebra, dtype="float32"))
        vectors = _vectors_of_regions(algebra, chi, regions, threshold)
        rows = regression(algebra, chi, regions, vectors, contraction.precision)
        del chi
        _save_local(contraction, file, algebra, vectors, rows)
    else:
        _save_global(contraction, file, algebra, static.read(algebra, dtype="float32"), threshold)
    scratch.discard()
    return stored_subspace(file, aux)
