"""Finding a site's shared libraries, and loading those that are built for the MPI library of mpi4py."""

from __future__ import annotations

import ctypes
import os
from contextlib import suppress
from ctypes.util import find_library
from pathlib import Path

SEARCH_PATHS = ("LD_LIBRARY_PATH", "CRAY_LD_LIBRARY_PATH")  # which modules extend
_GLOBAL, _LOCAL = os.RTLD_GLOBAL | os.RTLD_LAZY, os.RTLD_LOCAL | os.RTLD_LAZY


def module_folders() -> list[Path]:
    return [Path(folder) for name in SEARCH_PATHS for folder in os.environ.get(name, "").split(":") if folder]


def in_folder(folder: Path, name: str) -> str | None:
    """The library of a name such as `elpa`, with or without its version."""
    with suppress(OSError):
        return min((str(path) for path in folder.glob(f"lib{name}.so*") if path.is_file()), default=None)
    return None


def find(*names: str) -> list[str]:
    """Those of the loaded modules, and then the system's. `find_library` sees modules only through a compiler."""
    of_modules = [in_folder(folder, name) for folder in module_folders() for name in names]
    return list(dict.fromkeys(filter(None, [*of_modules, *map(find_library, names)])))


def _mpi_address(library: ctypes.CDLL) -> int | None:
    """It tells which MPI a library is linked to, if to any. File names do not: Cray's is libmpi_gnu_91 or the like."""
    return ctypes.cast(getattr(library, "MPI_Init", 0), ctypes.c_void_p).value


def _file_at(address: int) -> str:
    dl_info = (ctypes.c_char_p * 4)()  # its first field is the file's name
    ctypes.CDLL(None).dladdr(ctypes.c_void_p(address), dl_info)
    return os.fsdecode(dl_info[0] or b"")


def load_beside_mpi(paths: list[str]) -> ctypes.CDLL:
    """Raises OSError for a library that brings another MPI than mpi4py's, since its first call would abort."""
    from mpi4py import MPI

    ours = _mpi_address(ctypes.CDLL(MPI.__file__, _LOCAL))
    for path in paths:
        try:
            probe = ctypes.CDLL(path, _LOCAL)
        except OSError:  # it may need the symbols of those before it
            continue
        if (theirs := _mpi_address(probe)) and theirs != ours:
            foreign = _file_at(theirs)
            ctypes.CDLL(None).dlclose(ctypes.c_void_p(probe._handle))
            raise OSError(f"it is built for another MPI library, {foreign}")
    for path in (MPI.__file__, *paths):  # the first brings its MPI, for libraries that name none
        ctypes.CDLL(path, _GLOBAL)
    return ctypes.CDLL(None)
