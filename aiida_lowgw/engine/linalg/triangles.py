"""Upper triangular matrices among themselves. Their products stay so, and cost a third of those with a full matrix.

They must have their zeros. Everything here works in place.
"""

from __future__ import annotations

import numpy as np

from .algebra import Algebra
from .block_cyclic import BlockCyclic
from .gemm import with_triangle
from .matrix import PANEL, Matrix, cholesky

PANELS = 16  # of rows; each takes the part of the other triangle from its own diagonal on


def _in_panels(routine: str, upper: Matrix, triangle: Matrix) -> Matrix:
    step = max(PANEL, len(upper) // PANELS)
    for start in range(0, len(upper), step):
        rows, later = upper[start : start + step, start:], triangle[start:, start:]
        if isinstance(rows, BlockCyclic):
            rows.call(routine, "L", "L", "N", "N", *rows.shape[::-1], 1.0, later, rows)
        else:
            with_triangle(routine, rows, later)
    return upper


def multiply_upper(upper: Matrix, triangle: Matrix) -> Matrix:
    """A ← A U."""
    return _in_panels("trmm", upper, triangle)


def divide_upper(upper: Matrix, triangle: Matrix) -> Matrix:
    """A ← A U⁻¹."""
    return _in_panels("trsm", upper, triangle)


def _reverse(algebra: Algebra, square: Matrix) -> Matrix:
    """Transpose it, and count rows and columns from the end. The upper triangle stays the upper one."""
    if isinstance(square, BlockCyclic):
        backwards = np.arange(len(square))[::-1]
        square.call("geadd", "T", *square.shape, 1.0, algebra.select(square, backwards, backwards), 0.0, square)
    else:
        square[:] = square.T[::-1, ::-1]
    return square


def reversed_cholesky(algebra: Algebra, symmetric: Matrix) -> Matrix:
    """U with U Uᵀ = A, so that U⁻¹ is the `cholesky` factor of A⁻¹."""
    return _reverse(algebra, cholesky(_reverse(algebra, symmetric)))
