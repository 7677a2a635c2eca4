"""Finding ScaLAPACK, and calling it. It has no maintained Python binding, but ctypes is enough."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from ctypes.util import find_library
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import LauncherError

VARIABLE = "LOWGW_SCALAPACK"
"""The libraries to load, separated by colons; or "mkl", or "none"."""
REMEDY = f"Load the site's ScaLAPACK module, name the library in {VARIABLE}, or install aiida-lowgw[scalapack]."
_GLOBAL = os.RTLD_GLOBAL | os.RTLD_LAZY


@dataclass(frozen=True)
class Library:
    name: str
    symbols: ctypes.CDLL

    def call(self, routine: str, *arguments: Any, real: Any = np.float64) -> None:
        """As Fortran does: everything by reference, and the lengths of the letters at the end."""
        kinds = {str: "S1", int: np.int32, float: real}
        arrays = [a if isinstance(a, np.ndarray) else np.array(a, kinds[type(a)]) for a in arguments]
        lengths = [ctypes.c_size_t(1) for argument in arguments if isinstance(argument, str)]
        getattr(self.symbols, f"{routine}_")(*(ctypes.c_void_p(array.ctypes.data) for array in arrays), *lengths)


def _is_open_mpi() -> bool:
    from mpi4py import MPI

    return MPI.get_vendor()[0] == "Open MPI"


def _mkl(root: str) -> list[str]:
    """Its libraries do not name each other. The layer between them and MPI comes in two kinds."""
    parts = ("rt", "blacs_openmpi_lp64" if _is_open_mpi() else "blacs_intelmpi_lp64", "scalapack_lp64")
    found = [min(Path(root).glob(f"lib/**/libmkl_{part}.so*"), default=None, key=str) for part in parts]
    return list(map(str, found)) if all(found) else []


def _candidates() -> Iterator[list[str]]:
    """What the user names; else the site's, and last the `scalapack` extra."""
    named = os.environ.get(VARIABLE, "")
    if named and named.lower() != "mkl":
        yield [] if named.lower() == "none" else named.split(":")
        return
    for name in () if named else ("scalapack-openmpi" if _is_open_mpi() else "scalapack-mpich", "scalapack"):
        yield list(filter(None, [find_library(name)]))
    for root in filter(None, (os.environ.get("MKLROOT"), sys.prefix)):
        yield _mkl(root)


def _loaded_mpi() -> set[str]:
    with open("/proc/self/maps") as maps:  # noqa: PTH123
        paths = {line.split(maxsplit=5)[-1].strip() for line in maps}
    return {path for path in paths if Path(path).name.split(".so")[0] in ("libmpi", "libmpich")}


@cache
def _own_mpi() -> set[str]:
    from mpi4py import MPI  # noqa: F401

    return _loaded_mpi()


def load_beside_mpi(paths: list[str]) -> ctypes.CDLL:
    """Raises OSError for a library that brings another MPI than mpi4py's, since its first call would abort."""
    ours = _own_mpi()
    probes = [ctypes.CDLL(path, os.RTLD_LOCAL | os.RTLD_LAZY) for path in paths if "mkl" not in Path(path).name]
    if foreign := _loaded_mpi() - ours:
        for probe in probes:
            ctypes.CDLL(None).dlclose(ctypes.c_void_p(probe._handle))
        raise OSError(f"it is built for another MPI library, {foreign.pop()}")
    for path in (*ours, *paths):
        ctypes.CDLL(path, _GLOBAL)
    return ctypes.CDLL(None)


@cache
def library() -> Library | None:
    """None if there is none. One that the user named must work."""
    os.environ.setdefault("MKL_THREADING_LAYER", "GNU")  # PySCF has loaded that OpenMP library, or will
    fault: Exception | str = "it was not found"
    for paths in filter(None, _candidates()):
        try:
            symbols = load_beside_mpi(paths)
            symbols.pdgemm_, symbols.blacs_gridinit_  # noqa: B018
            return Library(Path(paths[-1]).name, symbols)
        except (OSError, AttributeError) as error:
            fault = error
    if os.environ.get(VARIABLE, "").lower() not in ("", "none"):
        raise LauncherError(f"Cannot use {VARIABLE}={os.environ[VARIABLE]}: {fault}. Correct or unset it.")
    return None


def required() -> Library:
    if found := library():
        return found
    raise LauncherError(f"There is no ScaLAPACK. {REMEDY}")
