"""The cores and the memory that this process may use."""

from __future__ import annotations

import os
import shutil
import sysconfig
from contextlib import suppress
from pathlib import Path

import psutil

MOST_THREADS = 64  # at which the OpenBLAS of NumPy's and SciPy's wheels stops
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # of cgroups v2 and v1, by controller


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def available_cores() -> int:
    return len(usable_cores())


def machine_memory(root: Path = Path("/")) -> int:
    """Bytes: the machine's, or the tightest limit of the cgroups from this process's own up, as SLURM nests them."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for controller in _LIMIT_FILES.keys() & controllers.split(","):
                own = Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError, ValueError):
                        path = root / "sys/fs/cgroup" / controller / folder / _LIMIT_FILES[controller]
                        limits.append(int(path.read_text()))
    return min(limits)


def find_program(name: str) -> str | None:
    """The program of this Python environment, before any other on the PATH."""
    return shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
