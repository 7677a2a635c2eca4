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

from ..basis.orbitals import NO_GAP, frontier_energies, transition_range
from ..errors import ConvergenceError, StageFileError
from ..grids.minimax import Grid
from ..job import Job
from ..linalg.stored import MatrixStack, Panels
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..screening.contraction import Contraction
from ..screening.stage import screen
from ..system import HARTREE
from . import evgw0
from .continuation import CONTINUATIONS
from .elements import Elements
from .stage import open_screening, self_energy_elements

MOST_SCREENINGS = 25
TOLERANCE = 1e-3 / HARTREE  # of the change of the levels at the gap, of which a fifth or less is left
FAR_TOLERANCE = 0.05 / HARTREE  # of the mean change of all levels: fragmented ones never come to rest
REMEMBERED = 4  # steps of Anderson's mixing


def _by_spin(elements: Sequence[Elements], energies: Array) -> list[Array]:
    return np.split(energies, np.cumsum([len(own.levels) for own in elements])[:-1])


def _response(contraction: Contraction, panels: Panels, first: Sequence[Elements], trial: Array) -> Array:
    """The evGW0 energies of all levels for the W of `trial` energies. `first` are the elements of G0W0."""
    job, team, starts = contraction.job, contraction.team, _by_spin(first, trial)
    every = [evgw0.shifted_energies(*pair) for pair in zip(first, starts, strict=True)]
    contraction.channels = [replace(c, energies=own) for c, own in zip(contraction.channels, every, strict=True)]
    low, high = transition_range(contraction.channels)
    if low < NO_GAP:
        raise ConvergenceError("The evGW loop closed the gap. Start from a hybrid --xc, or use --evgw0.")
    contraction.grid, contraction.variant = Grid(job.settings.points, low, high), hashlib.sha256(trial.data).hexdigest()
    layout = {"w": panels.sizes(job.settings.points)}
    w = MatrixStack(WorkFile(team, contraction.folder / "w.h5", contraction.label, layout).units("w"), panels)
    screen(contraction, w)
    results = []
    built = self_energy_elements(contraction, w, [own.levels for own in first], first)
    for elements, original, start in zip(built, first, starts, strict=True):
        # The quasiparticle equation and all shifts still start from the Kohn-Sham energies.
        edges = elements.edges - (elements.energies - original.energies)[[0, -1]]
        elements = replace(elements, energies=original.energies, edges=edges)
        continuation = CONTINUATIONS[job.settings.continuation](contraction.grid, elements)
        results.append(evgw0.converge(job, team, continuation, start, may_jump=False)[0])
    return np.concatenate(results)


def _mixed(trials: Array, responses: Array, is_sharp: Array) -> Array:
    """Anderson's mixing of the sharp levels. The broadened ones may jump, and take their last response."""
    responses, residuals = responses[-REMEMBERED:], (responses - trials)[-REMEMBERED:, is_sharp]
    weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=0.05)[0]
    return responses[-1] - is_sharp * (np.clip(weights, -1, 1) @ np.diff(responses, axis=0))


def _history(first: Sequence[Elements], trials: Array, responses: Array, is_sharp: Array) -> list[list[list[float]]]:
    """For each spin and each W: the largest change of a level at the gap, the HOMO and the LUMO, in eV."""
    changes = np.abs(responses - trials)[:, is_sharp].max(axis=1)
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


def run(job: Job, team: Team, folder: Path) -> StageFile:
    screening, contraction = open_screening(job, team, folder, renews_w=True)
    first, energies, _ = zip(*evgw0.from_g0w0(job, team), strict=True)
    is_sharp = np.concatenate([evgw0.broadening(elements) == 0 for elements in first])
    trial, progress = np.concatenate(energies), folder / "loop.h5"
    trials = responses = np.zeros((0, len(trial)))
    with suppress(StageFileError):
        trials, responses, trial = (
            StageFile(progress, job.fingerprint())[key] for key in ("trials", "responses", "next")
        )
    while len(trials) < min(MOST_SCREENINGS, job.settings.evgw0_cycles):
        response = _response(contraction, screening.w.panels, first, trial)
        trials, responses, change = (
            np.vstack([trials, trial]),
            np.vstack([responses, response]),
            np.abs(response - trial),
        )
        log(f"W number {len(trials)}: the levels at the gap changed by up to {change[is_sharp].max() * HARTREE:.4f} eV")
        if change[is_sharp].max() < TOLERANCE and change.mean() < FAR_TOLERANCE:
            history = _history(first, trials, responses, is_sharp)
            return evgw0.write(job, team, folder, first, _by_spin(first, response), history)
        trial = team.broadcast(_mixed(trials, responses, is_sharp))
        saved = {"trials": trials, "responses": responses, "next": trial}
        WorkFile(team, progress, job.fingerprint(), {}).complete(saved, {})
    raise ConvergenceError(
        f"The evGW loop did not converge with {len(trials)} new W. Use fewer --levels, a hybrid --xc, or --evgw0."
    )
