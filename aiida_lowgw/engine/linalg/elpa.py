"""ELPA's eigensolver, which is faster than ScaLAPACK's on many ranks, where the site has it."""

from __future__ import annotations

import ctypes
import os
from functools import cache

import numpy as np

from ..errors import LauncherError
from ..runtime.arrays import Array
from .block_cyclic import BlockCyclic
from .libraries import find, load_beside_mpi

VARIABLE = "LOWGW_ELPA"
"""The library to load, or "none"."""
API_VERSION = 20180525


@cache
def library() -> ctypes.CDLL | None:
    named = os.environ.get(VARIABLE, "")
    path = named or next(iter(find("elpa", "elpa_openmp")), None)
    if not path or path.lower() == "none":
        return None
    try:
        symbols = load_beside_mpi([path])
        symbols.elpa_allocate.restype = ctypes.c_void_p
        return symbols if symbols.elpa_init(API_VERSION) == 0 else None
    except (OSError, AttributeError) as error:
        if named:
            raise LauncherError(f"Cannot use {VARIABLE}={named}: {error}. Correct or unset it.") from None
        return None


def eigenvalues(elpa: ctypes.CDLL, matrix: BlockCyclic, vectors: BlockCyclic) -> Array:
    """Of a symmetric matrix, which is destroyed. The rows of `vectors` are filled with its eigenvectors."""
    grid, size, status = matrix.grid, matrix.shape[0], ctypes.c_int()
    handle, values = ctypes.c_void_p(elpa.elpa_allocate(ctypes.byref(status))), np.empty(size)
    settings = {
        **dict.fromkeys(("na", "nev"), size),
        **dict(zip(("local_ncols", "local_nrows"), matrix.local.shape, strict=True)),
        **dict(zip(("process_col", "process_row"), grid.place, strict=True)),
        "nblk": grid.block,
        "mpi_comm_parent": grid.team.comm.py2f(),
    }
    for name, value in settings.items():
        elpa.elpa_set_integer(handle, name.encode(), value, ctypes.byref(status))
    if not (fault := elpa.elpa_setup(handle)):
        solve = getattr(elpa, "elpa_eigenvectors_a_h_a_d", None) or elpa.elpa_eigenvectors_d
        arrays = (ctypes.c_void_p(array.ctypes.data) for array in (matrix.local, values, vectors.local))
        solve(handle, *arrays, ctypes.byref(status))
    if fault or status.value:
        raise LauncherError(f"ELPA failed with status {fault or status.value}. Set {VARIABLE}=none to do without it.")
    elpa.elpa_deallocate(handle, ctypes.byref(status))
    return values
