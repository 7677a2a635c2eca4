"""The evGW0 stage: quasiparticle energies go back into G until they no longer change. W is kept."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..basis.orbitals import frontier_energies, shifted
from ..errors import ConvergenceError
from ..grids.minimax import Grid
from ..job import Job
from ..result import method_name
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..system import HARTREE
from . import quasiparticle as qp
from .continuation import CONTINUATIONS, Continuation, Sigma
from .elements import Elements

TOLERANCE = 5e-5 / HARTREE
DAMPINGS = (0.6, 0.25)  # the second is the remedy if the first does not converge
SEARCHING_CYCLES = 4  # for so long a level may jump to its heaviest root; then it follows the nearest
# Offsets that grow finer towards a level. On an even mesh it would lose its root to one less than a step away.
NEARBY = np.sort(np.outer([-1, 1], np.geomspace(1e-4, 0.06, 10)), axis=None) / HARTREE


def broadening(elements: Elements) -> Array:
    """η: 0 within 2 eV of HOMO or LUMO, rising to 0.5 eV at 7 eV. Deep levels are fragmented into
    many roots, between which an unbroadened loop jumps for ever."""
    distance = np.abs(elements.energies[elements.levels, None] - elements.frontier).min(axis=1)
    return np.interp(distance * HARTREE, [2.0, 7.0], [0.0, 0.5]) / HARTREE


def shifted_energies(elements: Elements, quasiparticle: Array) -> Array:
    return shifted(elements.energies, elements.occupied, elements.levels, quasiparticle)


def next_energy(sigma: Sigma, static: float, energy: float, eta: float, searching: bool) -> float:
    """The root that a level at `energy` moves to, or NaN."""
    for reach in (2.0, 8.0, 40.0) if searching else (0.0, 0.5, 2.0, 8.0, 40.0):
        step = max(qp.STEP, eta / 4)  # a broadened Σ has no finer features
        omega = qp.mesh(energy - reach / HARTREE, energy + reach / HARTREE, step) if reach else energy + NEARBY
        found = qp.roots(sigma, static, omega, eta)
        found = [root for root in found if root.z >= qp.MIN_WEIGHT or reach > 2]
        if found:
            return (
                found[0] if searching and not eta else min(found, key=lambda root: abs(root.energy - energy))
            ).energy
    return np.nan


def iterate(
    team: Team, continuation: Continuation, start: Array, damping: float, cycles: int, may_jump: bool
) -> tuple[Array | None, list[list[float]]]:
    """The converged energies or None, and per cycle the largest change, the HOMO and the LUMO in eV."""
    elements, current, history = continuation.elements, start, []
    eta, own = broadening(elements), team.share(range(len(start)))
    for cycle in range(cycles):
        energies, new = shifted_energies(elements, current), np.zeros(len(start))
        searching = may_jump and cycle < SEARCHING_CYCLES and continuation.HAS_TRUE_POLES
        steps = [(continuation.sigma(n, energies), elements.static[n], current[n], eta[n], searching) for n in own]
        new[own] = list(team.map(lambda step: next_energy(*step), steps, continuation.workers))
        change = np.abs(team.sum(new) - current).max()
        if not np.isfinite(change):
            break
        frontier = frontier_energies(new, int(elements.occupied[elements.levels].sum()))
        history.append([change * HARTREE, *(frontier * HARTREE)])
        log("Cycle {}: largest change {:.5f} eV, HOMO {:.4f} eV, LUMO {:.4f} eV".format(cycle + 1, *history[-1]))
        if change < TOLERANCE:
            return new, history
        current = current + damping * (new - current)
    return None, history


def converge(
    job: Job, team: Team, continuation: Continuation, start: Array, may_jump: bool = True
) -> tuple[Array, list[list[float]]]:
    """The self-consistent energies of one spin for a given W, and their history."""
    for damping in DAMPINGS:
        energies, history = iterate(team, continuation, start, damping, job.settings.evgw0_cycles, may_jump)
        if energies is not None:
            return energies, history
    raise ConvergenceError(
        f"The {method_name(job.settings.as_json())} loop did not converge in {job.settings.evgw0_cycles} cycles, "
        "even with stronger damping. Use --continuation w, fewer --levels or more --evgw0-cycles."
    )


def from_g0w0(job: Job, team: Team) -> list[tuple[Elements, Array, list[list[float]]]]:
    """For each spin: the elements of the self-energy stage, their evGW0 energies, and the history."""
    file, results = job.parent("self_energy"), []
    grid, remaining = Grid(job.settings.points, *file.meta["transition_range"]), file["g0w0"] / HARTREE
    for spin in range(file.meta["spins"]):
        elements = Elements.read(file, spin)
        start, remaining = np.split(remaining, [len(elements.levels)])
        results.append(
            (elements, *converge(job, team, CONTINUATIONS[job.settings.continuation](grid, elements), start))
        )
    return results


def write(
    job: Job, team: Team, folder: Path, elements: Sequence[Elements], energies: Sequence[Array], history: Any
) -> StageFile:
    """The levels with the loop's energies, and those of all orbitals for the BSE."""
    every = np.array([shifted_energies(*pair) for pair in zip(elements, energies, strict=True)])
    levels = job.parent("self_energy").meta["levels"]
    levels = [level | {job.stage: every[level["spin"], level["index"]] * HARTREE} for level in levels]
    meta = {"levels": levels, "history": history, "warnings": []}
    return WorkFile(team, job.path(folder), job.fingerprint(), {}).complete({"energies": every}, meta)


def run(job: Job, team: Team, folder: Path) -> StageFile:
    elements, energies, histories = zip(*from_g0w0(job, team), strict=True)
    return write(job, team, folder, elements, energies, histories)
