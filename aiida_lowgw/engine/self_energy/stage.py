"""The self-energy stage: Σ of the levels asked for, and their G0W0 energies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..integrals.sizes import Sizes
from ..integrals.stage import Integrals
from ..job import Job
from ..linalg.algebra import Algebra
from ..linalg.stored import MatrixStack
from ..result import Level
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..screening.contraction import Contraction
from ..screening.cost import ScreeningCost
from ..screening.stage import Screening
from .builder import Builder
from .continuation import CONTINUATIONS
from .cost import SelfEnergyCost
from .elements import Elements
from .g0w0 import solve_level
from .low_poles import LowTransitions, Poles, transition_limit


def _transform(contraction: Contraction, builders: Sequence[Builder], limit: float) -> LowTransitions:
    whiten = contraction.whitening()
    energies, rows = map(np.concatenate, zip(*(builder.transform(whiten) for builder in builders), strict=True))
    return LowTransitions(energies, rows * np.sqrt(2 * energies)[:, None], limit)


def _at_each_frequency(
    contraction: Contraction, stack: MatrixStack, builders: Sequence[Builder], low: LowTransitions
) -> tuple[list[Array], Poles]:
    """W_nm of each spin as [n, m, frequency], and the lowest poles of W, from one pass over ε⁻¹ − 1."""
    algebra, team, grid = contraction.algebra, contraction.team, contraction.grid
    shapes = [(len(builder.levels), len(builder.near)) for builder in builders]
    starts = np.cumsum([0, *(n * m for n, m in shapes), low.columns.size])
    path, layout = contraction.folder / "elements.h5", {"w": np.full(grid.points, starts[-1])}
    saved = WorkFile(team, path, contraction.label, layout).units("w")

    def frequency(k: int) -> None:
        w = stack.read(algebra, k)
        dressed = low.dressed(algebra, grid, k, w) if len(low.energies) else low.columns
        w = w.astype(contraction.precision, copy=False)
        values = np.concatenate([*(builder.screened(w).ravel() for builder in builders), dressed.ravel()])
        if team.rank == k % team.size:
            saved.write(k, values)
        log(f"W between the levels at frequency {k + 1} of {grid.points}")

    team.run_together(frequency, saved.pending(team))
    near = [
        np.stack([saved.read(k, np.empty(shape), start) for k in range(grid.points)], axis=2)
        for shape, start in zip(shapes, starts, strict=False)
    ]
    return near, low.poles(team, grid, lambda k: saved.read(k, np.empty(low.columns.shape), starts[-2]))


def self_energy_elements(
    contraction: Contraction, w: MatrixStack, levels: Sequence[Array], earlier: Sequence[Elements] = ()
) -> list[Elements]:
    """What Σᶜ of each spin's `levels` is made of, from ε⁻¹ − 1. `earlier` is as in `Builder`."""
    limit = transition_limit(contraction.channels) if contraction.job.settings.continuation == "w" else 0.0
    builders = [Builder(contraction, spin, limit, own, *earlier[spin : spin + 1]) for spin, own in enumerate(levels)]
    low = _transform(contraction, builders, limit)
    near, poles = _at_each_frequency(contraction, w, builders, low)
    residues = [builder.residues(poles) for builder in builders]
    return [builder.build(near[spin], residues[spin], poles, w) for spin, builder in enumerate(builders)]


def open_screening(job: Job, team: Team, folder: Path, renews_w: bool = False) -> tuple[Screening, Contraction]:
    """On ranks that are grouped for the self-energy, and for χ⁰ too if the stage `renews_w`."""
    integrals = Integrals.open(job)
    screening, sizes = Screening.open(job, integrals), Sizes(job, integrals.tensor.pattern)
    cost = SelfEnergyCost(sizes, screening.algorithm, screening.w.panels.shape[0])
    demand = cost.demand().joined(ScreeningCost(sizes).demand()) if renews_w else cost.demand()
    return screening, screening.contraction(job, Algebra.fitting(team, demand, "The self-energy"), integrals, folder)


def run(job: Job, team: Team, folder: Path) -> StageFile:
    screening, contraction = open_screening(job, team, folder)
    channels, algebra, solved = contraction.channels, contraction.algebra, []
    windows = [np.array(channel.whole_window(job.settings.window)) for channel in channels]
    arrays: dict[str, Array] = {}
    for spin, elements in enumerate(self_energy_elements(contraction, screening.w, windows)):
        continuation = CONTINUATIONS[job.settings.continuation](screening.grid, elements)
        log(f"Solving the quasiparticle equation of {len(elements.levels)} levels")
        solve = partial(solve_level, continuation, spin=spin, subspace=screening.file.meta.get("subspace", 0.0))
        own = list(team.map(solve, team.share(range(len(elements.levels))), continuation.workers))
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
        "groups": algebra.groups,
        "warnings": [],
    }
    arrays["g0w0"] = np.array([level.g0w0 for level, _ in solved])
    return WorkFile(team, job.path(folder), job.fingerprint(), {}).complete(arrays, meta)
