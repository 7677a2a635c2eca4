"""The calls into contour.c, which release the GIL."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np
import scipy

from ..integrals.kernel import compiled_library, usable_builds
from ..runtime.arrays import Array
from .thiele import Thiele

_ARRAYS = ("spline", "w", "signs", "nodes", "coefficients", "mismatch", "residues", "energies")


class _Level(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("points", "intervals", "terms", "poles")),
        *((name, ctypes.c_double) for name in ("step", "gap")),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
    ]


@cache
def _function() -> Any:
    function = compiled_library(f"{__package__}.{usable_builds()[-1]}").lowgw_contour
    pointer, count = ctypes.c_void_p, ctypes.c_int64
    function.argtypes = pointer, pointer, pointer, count, pointer, count, ctypes.c_double, pointer
    function.restype = None
    return function


def spline_table(spline: scipy.interpolate.CubicSpline) -> Array:
    """Its coefficients in the order that contour.c reads."""
    return np.ascontiguousarray(spline.c.transpose(1, 0, 2))


class Contour:
    """The terms of Σᶜ of one level. The arrays are those of `Level` in contour.c."""

    def __init__(self, step: float, gap: float, fit: Thiele, **arrays: Array) -> None:
        arrays |= {"nodes": fit.nodes.T, "coefficients": fit.coefficients.T}
        self._arrays = [np.ascontiguousarray(arrays[name], dtype=float) for name in _ARRAYS]
        sizes = arrays["w"].shape[1], len(arrays["spline"]), len(fit.nodes), len(arrays["energies"])
        self._level = _Level(*sizes, step, gap, *(array.ctypes.data for array in self._arrays))

    def __call__(self, near: Array, chosen: Array, omega: Array, eta: float = 0.0) -> Array:
        """The sum over the `chosen` of the orbitals whose energies are `near`; real if there is no η."""
        omega, out = np.ascontiguousarray(omega, dtype=float), np.zeros((2, len(omega)))
        orbitals = near.ctypes.data, chosen.ctypes.data, len(chosen)
        _function()(ctypes.addressof(self._level), *orbitals, omega.ctypes.data, len(omega), eta, out.ctypes.data)
        return out[0] + 1j * out[1] if eta else out[0]
