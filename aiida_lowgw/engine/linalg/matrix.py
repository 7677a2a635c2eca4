"""The matrix type, a NumPy array or a `BlockCyclic`, and what can be done with it beyond its operators.

Of a symmetric or triangular matrix only the upper triangle counts. Fortran sees C-ordered matrices transposed, so
every call asks for the lower one. What works in place says so, and takes a matrix that is no view.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ..runtime.arrays import Array
from .block_cyclic import BlockCyclic
from .eigen import distributed_eigh, eigh_in_place
from .gemm import gemm

Matrix = Any
"""`Array | BlockCyclic`. Code that is written for it uses only what both have."""
PANEL = 256  # rows that are handled at a time, so that temporaries stay small
DIAGONAL_BLOCKS = 4  # of a distributed matrix, that are factorised at a time
LARGEST_SYRK = 10_000
"""OpenBLAS's threaded `dsyrk` writes past its buffer from an order of about 15,000 on, and so do `dpotrf` and `dlauum`,
which call it. That corrupts other arrays, or crashes. So larger arrays go through general products, in wide panels."""
WIDE_PANEL, CONGRUENCE_PANELS = 768, 24
SHIFTS = (1e-10, 1e-9, 1e-8, 1e-7, 1e-6)  # of the diagonal, tried in turn on a matrix that is nearly singular


def own_part(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows and columns that this rank holds, and their numbers, which may be written to."""
    if isinstance(matrix, BlockCyclic):
        plain = matrix.plain()
        return plain.grid.owned(plain.shape[0], 0), plain.grid.owned(plain.shape[1], 1), plain.local
    return np.arange(matrix.shape[0]), np.arange(matrix.shape[1]), matrix


def plain(matrix: Matrix) -> Matrix:
    """A distributed view as a matrix of its own, which is worth it before its parts are asked for many times."""
    return matrix.plain() if isinstance(matrix, BlockCyclic) else matrix


def _summed(matrix: Matrix, partial: Array) -> Array:
    return matrix.grid.team.sum(partial) if isinstance(matrix, BlockCyclic) else partial


def _own_diagonal(matrix: Matrix) -> tuple[Array, Array, tuple[Array, Array]]:
    rows, columns, local = own_part(matrix)
    indices, i, j = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
    return indices, local, (i, j)


def diagonal(matrix: Matrix) -> Array:
    (indices, local, places), values = _own_diagonal(matrix), np.zeros(min(matrix.shape))
    values[indices] = local[places]
    return _summed(matrix, values)


def add_to_diagonal(matrix: Matrix, values: float | Array) -> Matrix:
    """In place."""
    indices, local, places = _own_diagonal(matrix)
    local[places] += np.broadcast_to(values, min(matrix.shape))[indices]
    return matrix


def row_dots(first: Matrix, second: Matrix) -> Array:
    """Σ_j A_ij B_ij, in double precision."""
    (rows, _, local), values = own_part(first), np.zeros(first.shape[0])
    values[rows] = np.einsum("ij,ij->i", local, own_part(second)[2])
    return _summed(first, values)


def column_dots(first: Matrix, second: Matrix) -> Array:
    """Σ_i A_ij B_ij, in double precision."""
    (_, columns, local), values = own_part(first), np.zeros(first.shape[1])
    values[columns] = np.einsum("ij,ij->j", local, own_part(second)[2], dtype=float)
    return _summed(first, values)


def dot(first: Matrix, second: Matrix) -> float:
    """Σ_ij A_ij B_ij."""
    return float(_summed(first, np.array([np.vdot(own_part(first)[2], own_part(second)[2])]))[0])


def largest(matrix: Matrix) -> float:
    """The largest absolute value."""
    own = float(np.abs(own_part(matrix)[2]).max(initial=0))
    return max(matrix.grid.team.gather(own)) if isinstance(matrix, BlockCyclic) else own


def upper(matrix: Matrix) -> Matrix:
    """Zero what lies below the diagonal, in place."""
    rows, columns, local = own_part(matrix)
    for values, first in zip(local, np.searchsorted(columns, rows), strict=True):
        values[:first] = 0
    return matrix


def mirror(symmetric: Matrix) -> Matrix:
    """Fill the lower triangle too, in place."""
    if isinstance(symmetric, BlockCyclic):
        symmetric += add_to_diagonal(upper(symmetric), -diagonal(symmetric) / 2).T
        return symmetric
    for row in range(0, len(symmetric), PANEL):
        rows = slice(row, row + PANEL)
        symmetric[rows, :row] = symmetric[:row, rows].T
        symmetric[rows, rows] = np.triu(symmetric[rows, rows]) + np.triu(symmetric[rows, rows], 1).T
    return symmetric


def add_transpose(square: Matrix) -> Matrix:
    """A ← A + Aᵀ, in place."""
    if isinstance(square, BlockCyclic):
        square += square.T
        return square
    for row in range(0, len(square), PANEL):
        rows, later = slice(row, row + PANEL), slice(row, None)
        square[rows, later] += square[later, rows].T
    return mirror(square)


def _blas(name: str, like: Array) -> Any:
    return blas.get_blas_funcs(name, dtype=like.dtype)


def _for_fortran(matrix: Array) -> tuple[Array, int]:
    """An array that Fortran takes without a copy, and whether it must transpose it to get the matrix's transpose."""
    return (matrix.T, 0) if matrix.flags.c_contiguous else (matrix, 1)


def product(left: Matrix, right: Matrix, add_to: Matrix | None = None) -> Matrix:
    """left @ right, which may be added to a part of a matrix. It is for loops that also use the other calls here:
    NumPy has a BLAS of its own, and the idle threads of each would slow the other."""
    if isinstance(left, BlockCyclic):
        return left @ right if add_to is None else add_to.add_product(left, right)
    return gemm(left, right, add_to)


def outer_square(factor: Matrix) -> Matrix:
    """F Fᵀ with both triangles, such as the density matrix of some orbitals. NumPy takes `dsyrk` unless F is copied."""
    is_too_large = not isinstance(factor, BlockCyclic) and len(factor) > LARGEST_SYRK
    return factor @ (factor.copy() if is_too_large else factor).T


def add_gram(total: Matrix, rows: Matrix, factor: float = 1.0) -> Matrix:
    """total += factor · rowsᵀ rows, in place."""
    if not rows.size:
        return total
    if isinstance(total, BlockCyclic):
        total.call("syrk", "L", rows.letter, *rows.shape[::-1], float(factor), rows, 1.0, total)
    elif len(total) > LARGEST_SYRK or not total.flags.c_contiguous:
        add_gram_in_panels(total, rows, factor)
    else:
        a, trans = _for_fortran(rows)
        _blas("syrk", total)(factor, a, beta=1.0, c=total.T, trans=trans, lower=1, overwrite_c=1)
    return total


def add_gram_in_panels(total: Array, rows: Array, factor: float, panel: int = WIDE_PANEL) -> Array:
    for start in range(0, len(total), panel):
        own = slice(start, start + panel)
        scaled, end = factor * rows[:, own].T, start + panel
        total[own, own] += upper(product(scaled, rows[:, own]))
        product(scaled, rows[:, end:], add_to=total[own, end:])
    return total


def symmetric_product(rows: Matrix, symmetric: Matrix) -> Matrix:
    """rows @ A."""
    if not isinstance(rows, BlockCyclic):
        return _blas("symm", symmetric)(1.0, symmetric.T, rows.T, lower=1).T
    result = 0.0 * rows
    rows.call("symm", "L", "L", *rows.shape[::-1], 1.0, symmetric, rows, 0.0, result)
    return result


def _triangular(routine: str, matrix: Matrix, triangle: Matrix, on_left: bool, transposed: bool) -> Matrix:
    if not matrix.size:
        return matrix
    if not isinstance(matrix, BlockCyclic):
        if routine == "trsm" and len(matrix) == 1 and not on_left:
            return _blas("trsv", matrix)(triangle.T, matrix[0], lower=1, trans=int(transposed), overwrite_x=1)[None]
        options = {"side": int(on_left), "lower": 1, "trans_a": int(transposed), "overwrite_b": 1}
        return _blas(routine, matrix)(1.0, triangle.T, matrix.T, **options).T
    matrix.call(routine, "LR"[on_left], "L", "NT"[transposed], "N", *matrix.shape[::-1], 1.0, triangle, matrix)
    return matrix


def multiply(matrix: Matrix, triangle: Matrix, on_left: bool = False, transposed: bool = False) -> Matrix:
    """B ← B U in place; or U B `on_left`, and with Uᵀ if `transposed`."""
    return _triangular("trmm", matrix, triangle, on_left, transposed)


def divide(matrix: Matrix, triangle: Matrix, on_left: bool = False, transposed: bool = False) -> Matrix:
    """As `multiply`, with U⁻¹."""
    return _triangular("trsm", matrix, triangle, on_left, transposed)


def solve_positive(matrix: Matrix, factor: Matrix, on_left: bool = False) -> Matrix:
    """B ← B A⁻¹ in place, or A⁻¹ B `on_left`, from the `cholesky` factor of A."""
    return divide(divide(matrix, factor, on_left, transposed=on_left), factor, on_left, transposed=not on_left)


def quadratic_forms(rows: Matrix, symmetric: Matrix) -> Array:
    """rᵀ A r for each row r, at half the cost of a matrix product, in the precision of A."""
    halves = diagonal(symmetric) / 2
    half = multiply(rows.astype(symmetric.dtype), add_to_diagonal(symmetric, -halves), transposed=True)
    add_to_diagonal(symmetric, halves)
    return 2 * row_dots(half, rows)


def congruence(symmetric: Matrix, triangle: Matrix) -> Matrix:
    """A ← U A Uᵀ, in place."""
    if not isinstance(symmetric, BlockCyclic):
        return congruence_in_panels(symmetric, triangle)
    scale, info = np.ones(1, symmetric.dtype), np.zeros(1, np.int32)
    symmetric.call("sygst", 2, "L", len(symmetric), symmetric, triangle, scale, info)
    return symmetric


def congruence_in_panels(symmetric: Array, triangle: Array) -> Array:
    """LAPACK's `sygst` takes as many flops, at half the rate. Here U must have its zeros."""
    step = max(PANEL, len(mirror(symmetric)) // CONGRUENCE_PANELS)
    panels = [(slice(start, start + step), slice(start, None)) for start in range(0, len(symmetric), step)]
    for own, later in panels:
        symmetric[own, later] = product(triangle[own, later], symmetric[later, later])
    for own, later in panels:
        symmetric[: own.stop, own] = product(symmetric[: own.stop, later], triangle[own, later].T)
    return symmetric


def _factorise(routine: str, matrix: Matrix, *letters: str) -> Matrix:
    """One of LAPACK's routines that take a triangle alone, in place."""
    if isinstance(matrix, BlockCyclic):
        info = np.zeros(1, np.int32)
        matrix.call(routine, "L", *letters, len(matrix), matrix, info)
        matrix.grid.team.sum(info)
    else:
        overwrite = "overwrite_a" if routine == "potrf" else "overwrite_c"
        matrix, info = lapack.get_lapack_funcs(routine, dtype=matrix.dtype)(matrix.T, lower=1, **{overwrite: 1})
        matrix = matrix.T
    if info:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return matrix


def cholesky(symmetric: Matrix) -> Matrix:
    """U with UᵀU = A, in place.

    Where a group is not all ranks, MKL's `pdpotrf` gathers its matrix on one. So it gets only the diagonal blocks.
    """
    if isinstance(symmetric, BlockCyclic):
        return cholesky_in_panels(symmetric, DIAGONAL_BLOCKS * symmetric.grid.block)
    return upper(_factorise("potrf", symmetric)) if len(symmetric) <= LARGEST_SYRK else cholesky_in_panels(symmetric)


def cholesky_in_panels(symmetric: Matrix, panel: int = WIDE_PANEL) -> Matrix:
    for start in range(0, len(symmetric), panel):
        own, rest = slice(start, start + panel), slice(start + panel, None)
        corner = _factorise("potrf", symmetric[own, own])
        rows = divide(symmetric[own, rest], corner, on_left=True, transposed=True)
        if not isinstance(symmetric, BlockCyclic):  # LAPACK has worked on copies of these views
            symmetric[own, own], symmetric[own, rest] = corner, rows
        add_gram(symmetric[rest, rest], rows, -1.0)
    return upper(symmetric)


def damped_cholesky(
    make: Callable[[], Matrix], shifts: tuple[float, ...] = SHIFTS, factorise: Callable[[Matrix], Matrix] = cholesky
) -> tuple[Matrix, int]:
    """U with UᵀU = A + δ diag(A), for the first δ that allows it, and how many functions depend on those before them.

    `make` returns A anew. Damping is smooth and needs no pivots, so it gives the same on any number of ranks.
    """
    for shift in shifts:
        matrix = make()
        lengths = diagonal(matrix)
        lengths = np.maximum(lengths, 1e-8 * lengths.max())
        try:
            factor = factorise(add_to_diagonal(matrix, shift * lengths))
        except np.linalg.LinAlgError:
            del matrix
            continue
        return factor, int((diagonal(factor) ** 2 < 10 * shift * lengths).sum())
    raise np.linalg.LinAlgError("the matrix is far from positive definite")


def upper_square(triangle: Matrix) -> Matrix:
    """U ← U Uᵀ, in place. After `cholesky` and `invert_triangular`, it completes an inverse."""
    if isinstance(triangle, BlockCyclic):
        triangle.call("lauum", "L", len(triangle), triangle)
        return triangle
    return _factorise("lauum", triangle) if len(triangle) <= LARGEST_SYRK else upper_square_in_panels(triangle)


def upper_square_in_panels(triangle: Array, panel: int = WIDE_PANEL) -> Array:
    for start in range(0, len(triangle), panel):  # a panel needs no columns to its left
        end = start + panel
        triangle[:end, start:end] = product(triangle[:end, start:], triangle[start:end, start:].T)
    return upper(triangle)


def invert_triangular(triangle: Matrix) -> Matrix:
    """U ← U⁻¹, in place."""
    return _factorise("trtri", triangle, "N")


def row_factor(rows: Matrix) -> Matrix:
    """U with UᵀU = X Xᵀ and a positive diagonal, by a QR decomposition, which does not square the condition.

    X is destroyed. It has no more rows than columns.
    """
    count = len(rows)
    if isinstance(rows, BlockCyclic):
        rows.call_with_workspace("geqrf", *rows.shape[::-1], rows, np.empty(count + rows.grid.block))
    else:
        rows = lapack.dgeqrt(min(PANEL, count), rows.T, overwrite_a=1)[0].T
    factor = upper(rows[:, :count].T.copy())
    factor *= np.where(diagonal(factor) < 0, -1.0, 1.0)[:, None]
    return factor


def leading_vectors(symmetric: Matrix, threshold: float) -> Matrix:
    """Orthonormal rows that span the eigenvectors above a threshold; at least one. The matrix is destroyed.

    It may be in single precision, which is enough to choose a space. The rows are in double.
    """
    is_array = not isinstance(symmetric, BlockCyclic)
    values, vectors = eigh_in_place(symmetric) if is_array else distributed_eigh(mirror(symmetric))
    rows = vectors[:, -max(1, int((values > threshold).sum())) :].T.copy().astype(float, copy=False)
    del vectors
    return divide(rows, cholesky(product(rows, rows.T)), on_left=True, transposed=True)


def gram_factor(gram: Array) -> Array:
    """F with F Fᵀ = A, and as many columns as A has rank, for a small array with both triangles."""
    lower, pivots, rank, _ = lapack.dpstrf(gram, tol=1e-12 * max(1.0, gram.max()), lower=1)
    return np.tril(lower[:, :rank])[np.argsort(pivots)]
