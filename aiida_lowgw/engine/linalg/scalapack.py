"""Finding ScaLAPACK, and calling it. It has no maintained Python binding, but ctypes is enough."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import LauncherError
from .libraries import find, in_folder, load_beside_mpi, module_folders

VARIABLE = "LOWGW_SCALAPACK"
"""The libraries to load, separated by colons; or "mkl", or "none"."""
REMEDY = f"Load the site's ScaLAPACK module, name the library in {VARIABLE}, or install aiida-lowgw[scalapack]."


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


def _mkl(folder: Path) -> list[str]:
    """Its libraries do not name each other. The layer between them and MPI comes in two kinds."""
    parts = ("rt", "blacs_openmpi_lp64" if _is_open_mpi() else "blacs_intelmpi_lp64", "scalapack_lp64")
    found = [path for part in parts if (path := in_folder(folder, f"mkl_{part}"))]
    return found if len(found) == len(parts) else []


def _libsci(folder: Path) -> list[str]:
    """Cray's, such as libsci_gnu_mpi, after the BLAS that belongs to it."""
    if not (parallel := in_folder(folder, "sci_*_mpi")):
        return []
    serial = in_folder(folder, Path(parallel).name.removeprefix("lib").partition("_mpi.so")[0])
    return [serial, parallel] if serial else [parallel]


def _candidates() -> Iterator[list[str]]:
    """What the user names; else the site's, and last the `scalapack` extra."""
    named = os.environ.get(VARIABLE, "")
    if named and named.lower() != "mkl":
        yield [] if named.lower() == "none" else named.split(":")
        return
    if not named:
        yield from map(_libsci, module_folders())
        yield from ([path] for path in find("scalapack-openmpi" if _is_open_mpi() else "scalapack-mpich", "scalapack"))
    root = os.environ.get("MKLROOT")
    of_root = [Path(root, "lib", "intel64"), Path(root, "lib")] if root else []
    yield from map(_mkl, [*of_root, *module_folders(), Path(sys.prefix, "lib")])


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
