"""The evGW0 stage: quasiparticle energies go back into G until they no longer change. W is kept.

Far from the gap a level lies among the poles of Σ, and is split into fragments that come and go as the poles move. A
loop that follows one root then jumps for ever. So Σ is taken at ω + iη, with η = c |Im Σ(ω + iη)|. For
Σ = Σ_s a_s / (ω − ω_s) that means η = 0 or Σ_s a_s / |ω + iη − ω_s|² = 1 / c, which keeps the slope of Re Σ within
±1 / c. With c > 1 the quasiparticle equation then has one root, and that root moves continuously with the poles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...basis.orbitals import frontier_energies, shifted
from ...errors import ConvergenceError
from ...grids.minimax import Grid
from ...levels import BROADENED, method_name
from ...runtime.arrays import Array
from ...runtime.log import log
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...self_energy.continuation import CONTINUATIONS, Continuation, Sigma
from ...self_energy.elements import Elements
from ...system import HARTREE
from ...task import Task

TOLERANCE = 5e-5 / HARTREE
DAMPINGS = (0.7, 0.25)  # the second is the remedy if the first does not converge
NARROWEST, WIDEST = 1e-4 / HARTREE, 100.0  # η; the first stands for 0
FLAGGED = 0.1 / HARTREE  # a level that the loop leaves more uncertain gets a warning


def broadened(sigma: Sigma, energy: float, linewidths: float) -> tuple[float, float]:
    """Re Σᶜ(ω + iη), and η, with c = `linewidths`."""

    def at(eta: float) -> complex:
        return complex(sigma(np.array([energy]), eta)[0])

    def excess(log_eta: float) -> float:
        return float(np.log(linewidths * abs(at(np.exp(log_eta)).imag) + NARROWEST**2) - log_eta)

    if linewidths * abs((sharp := at(NARROWEST)).imag) <= NARROWEST or not np.isfinite(sharp):
        return sharp.real, 0.0
    eta = float(np.exp(scipy.optimize.brentq(excess, np.log(NARROWEST), np.log(WIDEST), xtol=1e-7)))
    return at(eta).real, eta


def shifted_energies(elements: Elements, quasiparticle: Array) -> Array:
    return shifted(elements.energies, elements.occupied, elements.levels, quasiparticle)


@dataclass(frozen=True)
class Loop:
    """Of one spin channel, for a given W."""

    team: Team
    continuation: Continuation
    linewidths: float

    def step(self, energies: Array) -> tuple[Array, Array]:
        """ε + Σx − v_xc + Re Σᶜ of the levels, with their `energies` in G and as ω; and the η of each."""
        continuation, own = self.continuation, self.team.share(range(len(energies)))
        every, values = shifted_energies(continuation.elements, energies), np.zeros((len(energies), 2))
        levels = [(continuation.sigma(n, every), energies[n]) for n in own]
        for n, value in zip(
            own,
            self.team.map(lambda level: broadened(*level, self.linewidths), levels, continuation.workers),
            strict=True,
        ):
            values[n] = value
        correlation, eta = self.team.sum(values).T
        return continuation.elements.static + correlation, eta

    def _iterate(self, energies: Array, damping: float, cycles: int) -> tuple[Array | None, list[list[float]]]:
        elements, history = self.continuation.elements, list[list[float]]()
        while len(history) < cycles and np.isfinite(new := self.step(energies)[0]).all():
            change = np.abs(new - energies).max()
            energies = energies + damping * (new - energies)
            frontier = frontier_energies(energies, int(elements.occupied[elements.levels].sum()))
            history.append([change * HARTREE, *(frontier * HARTREE)])
            log("Cycle {}: largest change {:.5f} eV, HOMO {:.4f} eV, LUMO {:.4f} eV".format(len(history), *history[-1]))
            if change < TOLERANCE:
                return energies, history
        return None, history

    def converge(self, task: Task, start: Array) -> tuple[Array, list[list[float]]]:
        """The self-consistent energies, and per cycle the largest change, the HOMO and the LUMO in eV."""
        for damping in DAMPINGS:
            energies, history = self._iterate(start, damping, task.settings.evgw0_cycles)
            if energies is not None:
                return energies, history
        remedy = "--continuation w" if task.settings.continuation == "pade" else "more --points"
        raise ConvergenceError(
            f"The {method_name({task.stage: True})} loop did not converge in {task.settings.evgw0_cycles} cycles, "
            f"even with stronger damping. Use {remedy}, fewer --levels or more --evgw0-cycles."
        )

    def errors(self, energies: Array, residuals: Array | float = TOLERANCE) -> Array:
        """What the broadening and the loop's `residuals` may do to each level, itself and through the others.

        One pole splits a level into fragments up to η / √c away. The others feel that most if all move the same way.
        """
        settled, eta = self.step(energies)
        own = eta / np.sqrt(self.linewidths) + residuals
        return own + np.abs(self.step(energies + own)[0] - settled)


def from_g0w0(task: Task, team: Team) -> list[tuple[Loop, Array, list[list[float]]]]:
    """For each spin: the loop for the W of the self-energy stage, its energies, and its history."""
    file, results = task.parent("self_energy"), []
    grid, remaining = Grid(task.settings.points, *file.meta["transition_range"]), file["g0w0"] / HARTREE
    for spin in range(file.meta["spins"]):
        elements = Elements.read(file, spin)
        start, remaining = np.split(remaining, [len(elements.levels)])
        loop = Loop(team, CONTINUATIONS[task.settings.continuation](grid, elements), task.numerics.broadening)
        results.append((loop, *loop.converge(task, start)))
    return results


def write(
    task: Task, folder: Path, loops: Sequence[Loop], energies: Sequence[Array], errors: Sequence[Array], history: Any
) -> StageFile:
    """The levels with the loop's energies and errors, and the energies of all orbitals for the BSE."""
    elements = [loop.continuation.elements for loop in loops]
    every = np.array([shifted_energies(*pair) for pair in zip(elements, energies, strict=True)])
    levels = []
    for level in task.parent("self_energy").meta["levels"]:
        spin, index = level["spin"], level["index"]
        error = float(errors[spin][index - elements[spin].levels[0]])
        flags = ", ".join(filter(None, [level.get("warning"), BROADENED * (error > FLAGGED)]))
        changes = {"loop_error": error * HARTREE, "error": level["error"] + error * HARTREE, "warning": flags or None}
        levels.append(level | changes | {task.stage: every[spin, index] * HARTREE})
    largest = max(level["loop_error"] for level in levels)
    meta = {"levels": levels, "history": history, "errors": {"broadening": largest}, "warnings": []}
    return WorkFile(loops[0].team, task.path(folder), task.fingerprint, {}).complete({"energies": every}, meta)


def run(task: Task, team: Team, folder: Path) -> StageFile:
    loops, energies, histories = zip(*from_g0w0(task, team), strict=True)
    errors = [loop.errors(own) for loop, own in zip(loops, energies, strict=True)]
    return write(task, folder, loops, energies, errors, histories)
