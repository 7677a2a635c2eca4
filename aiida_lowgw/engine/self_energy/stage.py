"""The self-energy stage: Σ of the levels asked for, and their G0W0 energies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..integrals.sizes import Sizes
from ..integrals.stage import Integrals
from ..levels import Level
from ..linalg.algebra import Algebra
from ..linalg.stored import MatrixStack
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..screening.contraction import Contraction
from ..screening.cost import ScreeningCost
from ..screening.stage import Screening
from ..task import Task
from .audit import audit
from .continuation import CONTINUATIONS
from .cost import SelfEnergyCost
from .elements import Elements
from .g0w0 import solve_level
from .low_poles import LowTransitions, Poles, transition_limit
from .pairs import LevelPairs


def _transform(contraction: Contraction, spins: Sequence[LevelPairs], limit: float, is_audited: bool) -> LowTransitions:
    whiten = contraction.whitening()
    energies, rows = map(np.concatenate, zip(*(pairs.transform(whiten, is_audited) for pairs in spins), strict=True))
    return LowTransitions(energies, rows * np.sqrt(2 * energies)[:, None], limit)


def _at_each_frequency(
    contraction: Contraction, stack: MatrixStack, spins: Sequence[LevelPairs], low: LowTransitions
) -> tuple[list[Array], Poles]:
    """W_nm of each spin as [n, m, frequency], and the lowest poles of W, from one pass over ε⁻¹ − 1."""
    algebra, team, grid = contraction.algebra, contraction.team, contraction.grid
    shapes = [(len(pairs.levels), len(pairs.near)) for pairs in spins]
    starts = np.cumsum([0, *(n * m for n, m in shapes), low.columns.size])
    path, layout = contraction.folder / "elements.h5", {"w": np.full(grid.points, starts[-1])}
    saved = WorkFile(team, path, contraction.label, layout).units("w")

    def frequency(k: int) -> None:
        w = stack.read(algebra, k, contraction.precision)
        dressed = low.dressed(algebra, grid, k, w) if len(low.energies) else low.columns
        values = np.concatenate([*(pairs.screened(w).ravel() for pairs in spins), dressed.ravel()])
        if team.rank == k % team.size:
            saved.write(k, values)
        log(f"W between the levels at frequency {k + 1} of {grid.points}")

    team.run_together(frequency, saved.pending(team))
    near = [
        np.stack([saved.read(k, np.empty(shape), start) for k in range(grid.points)], axis=2)
        for shape, start in zip(shapes, starts, strict=False)
    ]
    return near, low.poles(team, grid, lambda k: saved.read(k, np.empty(low.columns.shape), starts[-2]))


def _ri_exchange_error(contraction: Contraction, spin: int, levels: Array) -> Array:
    from ..mean_field.patch import errors_on_patches  # PySCF is slow to import

    system, channel, metric = contraction.task.system, contraction.channels[spin], contraction.tensor.metric
    return errors_on_patches(contraction.algebra, system, channel, levels, lambda patch: patch.exchange_error(metric))


def self_energy_elements(
    contraction: Contraction, w: MatrixStack, levels: Sequence[Array], earlier: Sequence[Elements] = ()
) -> list[Elements]:
    """What Σᶜ of each spin's `levels` is made of, from ε⁻¹ − 1. `earlier` is as in `LevelPairs`."""
    numerics, is_audited = contraction.task.numerics, contraction.is_approximate and not earlier
    limit = transition_limit(contraction.channels, numerics.low_poles) if numerics.low_poles else 0.0
    spins = [LevelPairs(contraction, spin, limit, own, *earlier[spin : spin + 1]) for spin, own in enumerate(levels)]
    low = _transform(contraction, spins, limit, is_audited)
    near, poles = _at_each_frequency(contraction, w, spins, low)
    residues = [pairs.residues(poles) for pairs in spins]
    elements = [pairs.build(near[spin], residues[spin], poles, w) for spin, pairs in enumerate(spins)]
    errors = audit(contraction, w, [own.sample for own in spins], levels) if is_audited else [{}] * len(levels)
    if numerics.ri_exchange and not earlier:
        errors = [own | {"ri_exchange": _ri_exchange_error(contraction, s, levels[s])} for s, own in enumerate(errors)]
    return [replace(one, errors=own) for one, own in zip(elements, errors, strict=True)]


def with_errors(task: Task, levels: Sequence[Level], elements: Sequence[Elements]) -> dict[str, Any]:
    """For a stage's `meta`: the levels with the errors of the mean field and of the audit, and the largest of each."""
    common = ({"filter": 0.0} if task.numerics.filter else {}) | task.parent("dft").meta.get("errors", {})
    audits = [elements[level.spin].errors_of(level.index) for level in levels]
    shares = [common | {name: error + common.get(name, 0.0) for name, error in own.items()} for own in audits]
    return {
        "levels": [level.audited(own).model_dump() for level, own in zip(levels, shares, strict=True)],
        "errors": {name: max(own.get(name, 0.0) for own in shares) for name in set().union(*shares)},
    }


def open_screening(task: Task, team: Team, folder: Path, renews_w: bool = False) -> tuple[Screening, Contraction]:
    """On ranks that are grouped for the self-energy, and for χ⁰ too if the stage `renews_w`."""
    integrals = Integrals.open(task)
    screening, sizes = Screening.open(task, integrals), Sizes(task, integrals.tensor.pattern)
    cost = SelfEnergyCost(sizes, screening.w.panels.shape[0])
    demand = cost.demand().joined(ScreeningCost(sizes).demand()) if renews_w else cost.demand()
    return screening, screening.contraction(task, Algebra.fitting(team, demand, "The self-energy"), integrals, folder)


def run(task: Task, team: Team, folder: Path) -> StageFile:
    screening, contraction = open_screening(task, team, folder)
    channels, algebra, solved = contraction.channels, contraction.algebra, []
    windows = [np.array(channel.whole_window(task.settings.window)) for channel in channels]
    arrays: dict[str, Array] = {}
    for spin, elements in enumerate(every := self_energy_elements(contraction, screening.w, windows)):
        continuation = CONTINUATIONS[task.settings.continuation](screening.grid, elements)
        log(f"Solving the quasiparticle equation of {len(elements.levels)} levels")
        solve = partial(solve_level, continuation, spin=spin)
        own = list(team.map(solve, team.share(range(len(elements.levels))), continuation.workers))
        solved += [item for part in team.gather(own) for item in part]
        arrays |= elements.arrays(spin)
    solved.sort(key=lambda item: (item[0].spin, item[0].index))
    asked = [item for item in solved if item[0].index in channels[item[0].spin].window(task.settings.window)]
    meta = {
        "spins": len(channels),
        "transition_range": [screening.grid.low, screening.grid.high],
        **with_errors(task, [level for level, _ in asked], every),
        "spectra": [spectrum for _, spectrum in asked],
        "groups": algebra.groups,
        "warnings": [],
    }
    arrays["g0w0"] = np.array([level.g0w0 for level, _ in solved])
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete(arrays, meta)
