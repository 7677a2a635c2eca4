"""The stage behind `lowgw setup`: do the kernel, PySCF, MPI and a shared file work here?"""

from __future__ import annotations

import socket
from pathlib import Path

import numpy as np
import pyscf  # noqa: F401  (a missing or broken PySCF is one of the faults to find)

from .errors import LauncherError
from .integrals.kernel import usable_builds
from .job import Job
from .runtime.storage import StageFile, WorkFile
from .runtime.team import Team


def run(job: Job, team: Team, folder: Path) -> StageFile:
    file = WorkFile(team, job.path(folder), None, {"ranks": [1] * team.size})
    units = file.units("ranks")
    units.write(team.rank, np.array([team.rank + 1.0]))
    hosts = team.gather(socket.gethostname())
    if units.pending(team):
        raise LauncherError(
            f"The ranks do not see each other's writes in {folder}. Choose a --workdir on a shared file system."
        )
    return file.complete({}, {"hosts": sorted(set(hosts)), "kernel": usable_builds()[-1].rsplit("_")[-1]})
