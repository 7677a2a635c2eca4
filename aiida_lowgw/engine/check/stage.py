"""The stage behind `lowgw setup`: do the kernel, PySCF, MPI, ScaLAPACK and a shared file work here?"""

from __future__ import annotations

import socket
from pathlib import Path

import numpy as np
import pyscf  # noqa: F401  (a missing or broken PySCF is one of the faults to find)

from ..errors import LauncherError
from ..integrals.kernel import usable_builds
from ..linalg import elpa, scalapack
from ..linalg.algebra import Algebra
from ..linalg.matrix import largest
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..task import Task


def _check_algebra(team: Team) -> dict[str, str | None]:
    """The libraries that were found, after an eigenproblem that is spread over all ranks."""
    found = scalapack.library()
    if not all(team.gather(found is not None)):
        return {"scalapack": None, "elpa": None}
    algebra = Algebra(team, 1)
    size = 2 * algebra.grid.block * max(algebra.grid.shape)
    matrix = algebra.filled((size, size), lambda rows, columns: np.cos(np.add.outer(rows**2, columns**2)))
    values, vectors = algebra.eigh(matrix)
    if not largest(vectors * values @ vectors.T - matrix) < 1e-8:
        raise LauncherError(f"ScaLAPACK or ELPA gives wrong eigenvectors here. {scalapack.REMEDY}")
    return {"scalapack": found.name if found else None, "elpa": "ELPA" if elpa.library() else None}


def run(task: Task, team: Team, folder: Path) -> StageFile:
    file = WorkFile(team, task.path(folder), None, {"ranks": [1] * team.size})
    units = file.units("ranks")
    units.write(team.rank, np.array([team.rank + 1.0]))
    hosts = team.gather(socket.gethostname())
    if units.pending(team):
        raise LauncherError(
            f"The ranks do not see each other's writes in {folder}. Choose a --workdir on a shared file system."
        )
    meta = {"hosts": sorted(set(hosts)), "kernel": usable_builds()[-1].rsplit("_")[-1]}
    return file.complete({}, meta | (_check_algebra(team) if team.size > 1 else {}))
