"""GW once more in the Coulomb metric, for the BSE alone.

A fit in the truncated metric does not keep the charge of a product of diffuse orbitals. That moves a level by up to
0.04 eV, but the attraction (ij|W|ab) of a Rydberg state by up to 0.8 eV. Both must go for excitations to be right.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...runtime.log import log
from ...runtime.storage import PARTIAL
from ...runtime.team import Team
from ...stage import Stage
from ...task import Task
from . import BSE


def repeated_stages(task: Task) -> list[Stage]:
    """Those of the BSE's parents that depend on the metric."""
    return [stage for stage in BSE.parents_for(task.settings) if "cutoff" in stage.inputs.model_fields]


def in_coulomb_metric(task: Task) -> Task:
    """Nothing is sparse there."""
    if math.isinf(task.settings.cutoff) and not task.numerics.regions:
        return task
    changes: dict[str, Any] = {"regions": 0}
    if task.numerics.algorithm == "sparse":
        changes |= {"algorithm": "dense", "far_sum": 0, "green_filter": 0.0}
    settings = task.settings.model_copy(update={"cutoff": math.inf})
    return replace(task, settings=settings, numerics=task.numerics.model_copy(update=changes))


@contextmanager
def coulomb_parents(task: Task, team: Team, folder: Path) -> Iterator[Task]:
    """The task with parents in the Coulomb metric. Those that it makes count as saved progress, and go at the end."""
    if (own := in_coulomb_metric(task)) is task:
        yield task
        return
    stages, root = repeated_stages(task), folder / f"coulomb{PARTIAL}"
    places = {stage.name: (root / task.fingerprint / stage.name, task.fingerprint + stage.name) for stage in stages}
    own = replace(own, parents={**task.parents, **places})
    for stage in stages:
        place, fingerprint = places[stage.name]
        step = replace(own, stage=stage.name, fingerprint=fingerprint)
        if team.broadcast(team.rank == 0 and step.path(place).exists()):
            own.parent(stage.name).verify(team)
            continue
        log(f"The {stage.name} stage in the Coulomb metric")
        place.mkdir(parents=True, exist_ok=True)
        stage.module("stage").run(step, team, place)
        for scratch in place.glob(f"*{PARTIAL}") if team.rank == 0 else ():
            scratch.unlink()
    yield own
    team.gather(None)
    if team.rank == 0:
        shutil.rmtree(root)
