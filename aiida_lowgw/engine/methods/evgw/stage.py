"""The evGW stage: W is made anew from the quasiparticle energies, and the evGW0 loop runs for each W.

The integrals, the separable fit and the static subspace are those of the earlier stages.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...basis.orbitals import NO_GAP, frontier_energies, transition_range
from ...errors import ConvergenceError, StageFileError
from ...grids.minimax import Grid
from ...linalg.stored import MatrixStack, Panels
from ...runtime.arrays import Array
from ...runtime.log import log
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...screening.contraction import Contraction
from ...screening.stage import screen
from ...self_energy.continuation import CONTINUATIONS
from ...self_energy.elements import Elements
from ...self_energy.stage import open_screening, self_energy_elements
from ...system import HARTREE
from ...task import Task
from ..evgw0 import stage as evgw0

MOST_SCREENINGS = 25
TOLERANCE = 1e-3 / HARTREE  # of the change of the levels at the gap, of which a fifth or less is left
AT_THE_GAP = 2.0 / HARTREE  # from the Kohn-Sham HOMO or LUMO
FAR_TOLERANCE = 0.05 / HARTREE  # of the mean change of all levels; far from the gap, a continued W is no more precise
REMEMBERED = 4  # steps of Anderson's mixing


def _by_spin(elements: Sequence[Elements], energies: Array) -> list[Array]:
    return np.split(energies, np.cumsum([len(own.levels) for own in elements])[:-1])


def _is_at_the_gap(elements: Elements) -> Array:
    return np.abs(elements.energies[elements.levels, None] - elements.frontier).min(axis=1) <= AT_THE_GAP


def _loops(contraction: Contraction, panels: Panels, first: Sequence[Elements], trial: Array) -> list[evgw0.Loop]:
    """The evGW0 loop of each spin for the W of `trial` energies. `first` are the elements of G0W0."""
    task, team = contraction.task, contraction.team
    every = [evgw0.shifted_energies(*pair) for pair in zip(first, _by_spin(first, trial), strict=True)]
    contraction.channels = [replace(c, energies=own) for c, own in zip(contraction.channels, every, strict=True)]
    low, high = transition_range(contraction.channels)
    if low < NO_GAP:
        raise ConvergenceError("The evGW loop closed the gap. Start from a hybrid --xc, or use --evgw0.")
    contraction.grid, contraction.variant = (
        Grid(task.settings.points, low, high),
        hashlib.sha256(trial.data).hexdigest(),
    )
    layout = {"w": panels.sizes(task.settings.points)}
    w = MatrixStack(WorkFile(team, contraction.folder / "w.h5", contraction.label, layout).units("w"), panels)
    screen(contraction, w)
    loops = []
    built = self_energy_elements(contraction, w, [own.levels for own in first], first)
    for elements, original in zip(built, first, strict=True):
        # The quasiparticle equation and all shifts still start from the Kohn-Sham energies.
        edges = elements.edges - (elements.energies - original.energies)[[0, -1]]
        elements = replace(elements, energies=original.energies, edges=edges)
        continuation = CONTINUATIONS[task.settings.continuation](contraction.grid, elements)
        loops.append(evgw0.Loop(team, continuation, task.numerics.broadening))
    return loops


def _mixed(trials: Array, responses: Array, at_gap: Array) -> Array:
    """Anderson's mixing of the levels at the gap. The others are too noisy for it, and take their last response."""
    responses, residuals = responses[-REMEMBERED:], (responses - trials)[-REMEMBERED:, at_gap]
    weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=0.05)[0]
    return responses[-1] - at_gap * (np.clip(weights, -1, 1) @ np.diff(responses, axis=0))


def _history(first: Sequence[Elements], trials: Array, responses: Array, at_gap: Array) -> list[list[list[float]]]:
    """For each spin and each W: the largest change of a level at the gap, the HOMO and the LUMO, in eV."""
    changes = np.abs(responses - trials)[:, at_gap].max(axis=1)
    return [
        [
            [
                change * HARTREE,
                *frontier_energies(_by_spin(first, response)[spin], int(own.occupied[own.levels].sum())) * HARTREE,
            ]
            for change, response in zip(changes, responses, strict=True)
        ]
        for spin, own in enumerate(first)
    ]


def run(task: Task, team: Team, folder: Path) -> StageFile:
    screening, contraction = open_screening(task, team, folder, renews_w=True)
    start = evgw0.from_g0w0(task, team)
    first, energies = [loop.continuation.elements for loop, *_ in start], [own for _, own, _ in start]
    at_gap = np.concatenate([_is_at_the_gap(elements) for elements in first])
    trial, progress = np.concatenate(energies), folder / "loop.h5"
    trials = responses = np.zeros((0, len(trial)))
    with suppress(StageFileError):
        trials, responses, trial = (
            StageFile(progress, task.fingerprint)[key] for key in ("trials", "responses", "next")
        )
    while len(trials) < min(MOST_SCREENINGS, task.settings.evgw0_cycles):
        loops = _loops(contraction, screening.w.panels, first, trial)
        energies = [loop.converge(task, start)[0] for loop, start in zip(loops, _by_spin(first, trial), strict=True)]
        trials, responses = np.vstack([trials, trial]), np.vstack([responses, np.concatenate(energies)])
        change = np.abs(responses[-1] - trial)
        log(f"W number {len(trials)}: the levels at the gap changed by up to {change[at_gap].max() * HARTREE:.4f} eV")
        if change[at_gap].max() < TOLERANCE and change.mean() < FAR_TOLERANCE:
            errors = list(map(evgw0.Loop.errors, loops, energies, _by_spin(first, change)))
            return evgw0.write(task, folder, loops, energies, errors, _history(first, trials, responses, at_gap))
        trial = team.broadcast(_mixed(trials, responses, at_gap))
        saved = {"trials": trials, "responses": responses, "next": trial}
        WorkFile(team, progress, task.fingerprint, {}).complete(saved, {})
    raise ConvergenceError(
        f"The evGW loop did not converge with {len(trials)} new W. Use fewer --levels, a hybrid --xc, or --evgw0."
    )
