"""The self-energy stage: Σ of the levels asked for, and their G0W0 energies."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..basis.orbitals import read_channels
from ..integrals.stage import Integrals
from ..job import Job
from ..result import Level
from ..runtime.arrays import Array
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..screening.stage import Screening
from .builder import Builder
from .continuation import CONTINUATIONS
from .g0w0 import level_warnings, solve_level
from .low_poles import Poles, low_poles, transition_limit


def run(job: Job, team: Team, folder: Path) -> StageFile:
    channels, integrals = read_channels(job.parent("dft")), Integrals.open(job)
    screening, solved = Screening.open(job, integrals), []
    arrays: dict[str, Array] = {}
    limit = transition_limit(channels) if job.settings.continuation == "w" else 0.0
    builders = [
        Builder(team, job, integrals, screening, channel, folder / f"spin{spin}", limit)
        for spin, channel in enumerate(channels)
    ]
    energies, rows = map(np.concatenate, zip(*(builder.low_transitions() for builder in builders), strict=True))
    poles = Poles(energies, rows)  # none
    if len(energies):
        team.room(
            integrals.size * (2 * integrals.size + screening.grid.points * len(energies) / team.size), "The poles of W"
        )
        poles = low_poles(team, screening, energies, rows, limit)
    for spin, builder in enumerate(builders):
        elements = builder.build(poles)
        continuation = CONTINUATIONS[job.settings.continuation](screening.grid, elements)
        own = [solve_level(continuation, n, spin) for n in team.share(range(len(elements.levels)))]
        solved += [item for part in team.gather(own) for item in part]
        arrays |= elements.arrays(spin)
    solved.sort(key=lambda item: (item[0].spin, item[0].index))
    asked = [item for item in solved if item[0].index in channels[item[0].spin].window(job.settings.window)]
    levels: list[Level] = [level for level, _ in asked]
    meta = {
        "spins": len(channels),
        "transition_range": [screening.grid.low, screening.grid.high],
        "levels": [level.model_dump() for level in levels],
        "spectra": [spectrum for _, spectrum in asked],
        "warnings": level_warnings(levels),
    }
    arrays["g0w0"] = np.array([level.g0w0 for level, _ in solved])
    return WorkFile(team, job.path(folder), job.fingerprint(), {}).complete(arrays, meta)
