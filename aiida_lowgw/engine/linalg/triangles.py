"""In-place BLAS and LAPACK on C-ordered matrices of which only the upper triangle counts.

Fortran sees such a matrix transposed, so every call passes `.T` and asks for the lower triangle.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ..runtime.arrays import Array


def _blas(name: str, like: Array) -> Any:
    return blas.get_blas_funcs(name, dtype=like.dtype)


def add_gram(total: Array, rows: Array, factor: float) -> None:
    """total += factor · rowsᵀ rows."""
    blas.dsyrk(factor, rows.T, beta=1.0, c=total.T, lower=1, overwrite_c=1)


def product(left: Array, right: Array, add_to: Array | None = None) -> Array:
    """A full matrix product, for loops that also use the calls here: NumPy has a BLAS of its own,
    and the idle threads of each would slow the other."""
    (a, trans_a), (b, trans_b) = ((m.T, 0) if m.flags.c_contiguous else (m, 1) for m in (right, left))
    target = {} if add_to is None else {"beta": 1.0, "c": add_to.T, "overwrite_c": 1}
    return _blas("gemm", left)(1.0, a, b, trans_a=trans_a, trans_b=trans_b, **target).T


def multiply_rows(rows: Array, upper: Array) -> Array:
    """Replace each row r by U r."""
    return _blas("trmm", rows)(1.0, upper.T, rows.T, lower=1, trans_a=1, overwrite_b=1).T


def quadratic_forms(rows: Array, symmetric: Array) -> Array:
    """rᵀ A r for each row r, at half the cost of a matrix product, in the precision of A."""
    diagonal = np.einsum("pp->p", symmetric)
    diagonal /= 2
    half = multiply_rows(rows.astype(symmetric.dtype), symmetric)
    diagonal *= 2
    return 2 * np.einsum("rp,rp->r", half, rows)


def congruence(symmetric: Array, upper: Array) -> Array:
    """A ← U A Uᵀ."""
    return lapack.dsygst(symmetric.T, upper.T, itype=2, lower=1, overwrite_a=1)[0].T


def mirror(symmetric: Array) -> Array:
    """Fill the lower triangle too."""
    for row in range(0, len(symmetric), 256):
        rows = slice(row, row + 256)
        symmetric[rows, :row] = symmetric[:row, rows].T
        symmetric[rows, rows] = np.triu(symmetric[rows, rows]) + np.triu(symmetric[rows, rows], 1).T
    return symmetric


def transposed_congruence(symmetric: Array, upper: Array) -> Array:
    """A ← Uᵀ A U, in both triangles."""
    half = blas.dtrmm(1.0, upper.T, mirror(symmetric).T, lower=1, overwrite_b=1)
    return blas.dtrmm(1.0, upper.T, half, side=1, lower=1, trans_a=1, overwrite_b=1).T


def invert_positive(symmetric: Array) -> Array:
    """A ← A⁻¹, by Cholesky decomposition."""
    factor, info = lapack.dpotrf(symmetric.T, lower=1, overwrite_a=1)
    if info:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return lapack.dpotri(factor, lower=1, overwrite_c=1)[0].T


def invert_triangular(upper: Array) -> Array:
    """U ← U⁻¹."""
    return lapack.dtrtri(upper.T, lower=1, overwrite_c=1)[0].T


def gram_factor(gram: Array) -> Array:
    """F with F Fᵀ = A, and as many columns as A has rank. Here A has both triangles, and is kept."""
    lower, pivots, rank, _ = lapack.dpstrf(gram, tol=1e-12 * max(1.0, gram.max()), lower=1)
    return np.tril(lower[:, :rank])[np.argsort(pivots)]


def pivoted_cholesky(symmetric: Array, tolerance: float) -> tuple[Array, Array]:
    """The functions that are independent to a relative `tolerance`, and L with L Lᵀ = A on them.

    A is destroyed. L is the lower triangle of a Fortran-ordered matrix in the same memory.
    """
    scale = np.sqrt(np.maximum(symmetric.diagonal(), 1e-8 * symmetric.diagonal().max()))
    symmetric /= scale
    symmetric /= scale[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(symmetric.T, tol=tolerance, lower=1, overwrite_a=1)
    kept, flat = pivots[:rank] - 1, factor.T.reshape(-1)
    for column in range(rank):
        flat[column * rank : (column + 1) * rank] = factor[:rank, column] * scale[kept]
    return kept, flat[: rank * rank].reshape(rank, rank).T
