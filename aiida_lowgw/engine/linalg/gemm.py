"""SciPy's matrix products, called directly. Their Python wrappers would copy every strided view, and keep other
threads waiting."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas

from ..runtime.arrays import Array

ARGUMENTS = {"gemm": 13, "trmm": 11, "trsm": 11}  # all are pointers


@cache
def address(routine: str) -> ctypes.c_void_p:
    capsule, api = ctypes.py_object(cython_blas.__pyx_capi__[routine]), ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.c_void_p(pointer(capsule, name))


@cache
def _routine(name: str, dtype: np.dtype) -> Callable[..., None]:
    pointer = address(("s" if dtype == np.float32 else "d") + name)
    return ctypes.cast(pointer, ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * ARGUMENTS[name]))


def _integers(*numbers: int) -> list[object]:
    return [ctypes.byref(ctypes.c_int(number)) for number in numbers]


def _row_step(matrix: Array) -> int:
    """The numbers from one row to the next, or 0 unless the rows are contiguous and follow each other."""
    (rows, columns), (step, within) = matrix.shape, (stride // matrix.itemsize for stride in matrix.strides)
    step = step if rows > 1 else columns
    return step if (within == 1 or columns == 1) and step >= columns else 0


def _operand(matrix: Array) -> tuple[Array, bytes, int]:
    """Its numbers, whether BLAS must transpose them, and their step."""
    if step := _row_step(matrix):
        return matrix, b"N", step
    if step := _row_step(matrix.T):
        return matrix, b"T", step
    return np.ascontiguousarray(matrix), b"N", matrix.shape[1]


def gemm(left: Array, right: Array, add_to: Array | None = None) -> Array:
    """left @ right in the precision of `left`, which may be added to a view of that precision with contiguous rows."""
    shape, dtype = (len(left), right.shape[1]), left.dtype
    if not (left.size and right.size):
        return np.zeros(shape, dtype) if add_to is None else add_to
    out = np.empty(shape, dtype) if add_to is None else add_to
    if left.shape[1] != len(right) or (out.shape, out.dtype) != (shape, dtype) or not _row_step(out):
        raise ValueError(f"cannot add the product of {left.shape} and {right.shape} to this {out.shape}")
    (a, a_letter, a_step), (b, b_letter, b_step) = _operand(right.astype(dtype, copy=False)), _operand(left)
    n, m, k, lda, ldb, ldc = _integers(*shape, len(right), a_step, b_step, _row_step(out))
    scales = np.array([1, add_to is not None], dtype)
    alpha, beta = scales.ctypes.data, scales[1:].ctypes.data
    _routine("gemm", dtype)(
        a_letter, b_letter, m, n, k, alpha, a.ctypes.data, lda, b.ctypes.data, ldb, beta, out.ctypes.data, ldc
    )
    return out


def with_triangle(routine: str, rows: Array, triangle: Array) -> None:
    """B ← B U by "trmm", or B U⁻¹ by "trsm", for views with contiguous rows."""
    steps, order = (_row_step(triangle), _row_step(rows)), rows.shape[1]
    if not all(steps) or (triangle.shape, triangle.dtype) != ((order, order), rows.dtype):
        raise ValueError(f"cannot apply this triangle of {triangle.shape} to {rows.shape}")
    (m, n, lda, ldb), one = _integers(order, len(rows), *steps), np.ones(1, rows.dtype)
    arrays = one.ctypes.data, triangle.ctypes.data, lda, rows.ctypes.data, ldb
    _routine(routine, rows.dtype)(b"L", b"L", b"N", b"N", m, n, *arrays)
