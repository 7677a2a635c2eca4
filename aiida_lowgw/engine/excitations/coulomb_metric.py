"""GW once more in the Coulomb metric, for the BSE alone.

A fit in the truncated metric does not keep the charge of a product of diffuse orbitals. That moves a level by up to
0.04 eV, but the attraction (ij|W|ab) of a Rydberg state by up to 0.8 eV. Both must go for excitations to be right.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..integrals import stage as integrals
from ..job import Job
from ..runtime.log import log
from ..runtime.storage import PARTIAL
from ..runtime.team import Team
from ..screening import stage as screening
from ..self_energy import evgw, evgw0
from ..self_energy import stage as self_energy

GW_STAGES = {"integrals": integrals.run, "screening": screening.run, "self_energy": self_energy.run}
LOOPS = {"evgw0": evgw0.run, "evgw": evgw.run}


def in_coulomb_metric(job: Job) -> Job:
    """Nothing is sparse there."""
    if math.isinf(job.settings.cutoff):
        return job
    settings = job.settings.replace(cutoff=math.inf, algorithm=job.settings.algorithm.replace("sparse", "dense"))
    return job.model_copy(update={"settings": settings})


@contextmanager
def coulomb_parents(job: Job, team: Team, folder: Path) -> Iterator[Job]:
    """The job with parents in the Coulomb metric. Those that it makes count as saved progress, and go at the end."""
    if (own := in_coulomb_metric(job)) is job:
        yield job
        return
    stages = GW_STAGES | {name: run for name, run in LOOPS.items() if name == job.settings.loop}
    root = folder / f"coulomb{PARTIAL}"
    folders = {stage: root / own.fingerprint(stage) for stage in stages}
    own = own.model_copy(update={"parents": job.parents | folders})
    for stage, run in stages.items():
        step = own.model_copy(update={"stage": stage})
        if team.broadcast(team.rank == 0 and step.path(folders[stage]).exists()):
            own.parent(stage).verify(team)
            continue
        log(f"The {stage} stage in the Coulomb metric")
        folders[stage].mkdir(parents=True, exist_ok=True)
        run(step, team, folders[stage])
        for scratch in folders[stage].glob(f"*{PARTIAL}") if team.rank == 0 else ():
            scratch.unlink()
    yield own
    team.gather(None)
    if team.rank == 0:
        shutil.rmtree(root)
