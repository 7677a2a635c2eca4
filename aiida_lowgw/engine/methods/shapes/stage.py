"""The shapes stage: it copies a few orbitals from the files of earlier stages into its report."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...basis.orbitals import read_channels
from ...integrals.sizes import Sizes
from ...linalg.algebra import Algebra
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...task import Task
from .cost import demand

DIGITS = 6


def run(task: Task, team: Team, folder: Path) -> StageFile:
    algebra = Algebra.fitting(team, demand(Sizes(task)), "The shapes of the states")
    reports = [task.parent(stage).meta for stage in ("self_energy", "core") if stage in task.parents]
    levels = np.unique([[level["spin"], level["index"]] for report in reports for level in report["levels"]], axis=0)
    orbitals = [
        algebra.whole(algebra.select(channel.coefficients, None, levels[levels[:, 0] == spin, 1]))
        for spin, channel in enumerate(read_channels(task.parent("dft"), algebra))
    ]
    shapes = {"levels": levels, "orbitals": np.hstack(orbitals)}
    if "bse" in task.parents:
        shapes |= {name: task.parent("bse")[name] for name in ("weights", "spins", "transition_orbitals")}
    meta = {"shapes": {name: values.round(DIGITS).tolist() for name, values in shapes.items()}}
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete({}, meta | {"groups": algebra.groups})
