"""The screening stage: χ⁰(iτ), its cosine transform, ε(iω) and Wᶜ(iω)."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..basis.orbitals import channels_of, transition_range
from ..errors import OutOfTimeError
from ..grids.minimax import Grid
from ..integrals.sizes import Sizes
from ..integrals.stage import Integrals
from ..linalg.algebra import BUFFERS, Algebra
from ..linalg.matrix import Matrix
from ..linalg.stored import MatrixStack
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..runtime.units import Units
from ..task import Task
from .contraction import Contraction
from .cost import ScreeningCost
from .dense import Dense
from .separable import Separable
from .sparse import Sparse
from .subspace import find_subspace, stored_subspace, w_panels

ALGORITHMS: dict[str, type[Contraction]] = {"dense": Dense, "sparse": Sparse, "separable": Separable}
COARSE_GRID = 2e-2  # relative error of the cosine transform at which energies are off by 10 meV


@dataclass(frozen=True)
class Screening:
    grid: Grid
    algorithm: str
    file: StageFile
    w: MatrixStack
    """ε⁻¹(iω) − 1, so that W̃ᶜ = Uᵀ w U, or Uᵀ Qᵀ w Q U."""
    subspace: MatrixStack | None
    """Q."""

    @classmethod
    def open(cls, task: Task, integrals: Integrals) -> Screening:
        file = task.parent("screening")
        grid = Grid(task.settings.points, *file.meta["transition_range"])
        subspace = stored_subspace(file, aux := integrals.tensor.aux)
        panels = w_panels(subspace.panels.shape[0] if subspace else None, aux, file.meta.get("is_single", False))
        return cls(grid, file.meta["algorithm"], file, MatrixStack(file.units("w"), panels), subspace)

    def contraction(self, task: Task, algebra: Algebra, integrals: Integrals, folder: Path) -> Contraction:
        """The one that made it, for a later stage."""
        channels, kind = channels_of(task, algebra), ALGORITHMS[self.algorithm]
        return kind(algebra, task, integrals, self.grid, channels, folder, self.file, self.subspace)


def _pool_skipped(contraction: Contraction, saved: Units) -> None:
    """Save the largest norm of skipped blocks, of this attempt and the earlier ones, and give it to the audit."""
    team = contraction.team
    if not saved.pending(team):
        contraction.skipped.append(float(saved.read(0, np.empty(1))[0]))
    most = contraction.most_skipped()
    if team.rank == 0:
        saved.write(0, np.array([most]))


def _polarise(contraction: Contraction, chi: MatrixStack, skipped: Units) -> dict[str, float]:
    """Complete χ⁰(iτ), and tell what that took."""
    start, team, pending = time.perf_counter(), contraction.team, chi.pending_rows(contraction.team)
    log(f"Polarizability by {type(contraction).__name__.lower()}, at {contraction.grid.points} times")
    try:
        if pending:
            contraction.polarizability(contraction.grid.times, chi, pending)
    except OutOfTimeError:  # all ranks get it
        _pool_skipped(contraction, skipped)
        raise
    _pool_skipped(contraction, skipped)
    return {
        "chi0_flops": sum(team.gather(sum(contraction.flops))),
        "chi0_seconds": time.perf_counter() - start,
        "chi0_resumed": 1 - len(pending) / len(chi.units.sizes),
    }


def _screen(contraction: Contraction, chi: MatrixStack, w: MatrixStack) -> None:
    """Complete ε⁻¹(iω) − 1, from the cosine transform of χ⁰(iτ). A group takes one frequency."""
    algebra, screened, pending = contraction.algebra, contraction.screen(), w.pending(contraction.team)

    def frequency(k: int, matrix: Matrix) -> None:
        w.write(algebra.alone, pending[k], screened(matrix))
        log(f"W at frequency {pending[k] + 1} of {contraction.grid.points}")

    weights = contraction.grid.cosine_transform()[pending]
    chi.run_on_combinations(algebra, weights, frequency, BUFFERS, contraction.precision)


def _grid_warnings(grid: Grid) -> list[str]:
    return [
        f"The energy range (R = {grid.high / grid.low:.3g}) is too wide for {grid.points} minimax points: "
        f"the transforms are off by {grid.error:.1%}. Raise --points."
    ] * bool(grid.error > COARSE_GRID)


def screen(contraction: Contraction, w: MatrixStack) -> dict[str, float]:
    """Complete `w`, and tell what χ⁰ took."""
    layout = {"chi0": w.panels.sizes(contraction.grid.points), "skipped": np.array([1])}
    file = WorkFile(
        contraction.team, contraction.folder / "chi0.h5", contraction.label + contraction.PROGRESS_FORMAT, layout
    )
    chi = MatrixStack(file.units("chi0"), w.panels)
    effort = _polarise(contraction, chi, file.units("skipped"))
    _screen(contraction, chi, w)
    return effort


def run(task: Task, team: Team, folder: Path) -> StageFile:
    integrals = Integrals.open(task)
    cost, aux = ScreeningCost(Sizes(task, integrals.tensor.pattern)), integrals.tensor.aux
    algebra, kind = Algebra.fitting(team, cost.demand(), "The screening"), ALGORITHMS[cost.algorithm]
    channels = channels_of(task, algebra)
    grid = Grid(task.settings.points, *transition_range(channels))
    is_single = kind.precision_for(task.numerics, grid) is np.float32
    layout = kind.kept_units(task.numerics, aux)
    layout |= {} if cost.threshold else {"w": w_panels(None, aux, is_single).sizes(grid.points)}
    file = WorkFile(team, task.path(folder), task.fingerprint, layout)
    contraction, start = (
        kind(algebra, task, integrals, grid, channels, folder, file, variant=cost.algorithm),
        time.perf_counter(),
    )
    if cost.threshold:
        contraction.subspace = find_subspace(contraction, file, cost.threshold)
        log(f"The static subspace has {contraction.size} of {integrals.size} functions")
        contraction.variant += str(file.units("subspace").marks().sum())
    seconds = time.perf_counter() - start
    panels = w_panels(contraction.size if cost.threshold else None, aux, is_single)
    effort = screen(contraction, MatrixStack(file.units("w"), panels))
    meta = effort | {
        "algorithm": cost.algorithm,
        "is_single": is_single,
        "subspace": cost.threshold,
        "subspace_functions": contraction.size,
        "frozen_orbitals": channels[0].frozen,
        "chi0_seconds": effort["chi0_seconds"] + seconds,
        "transition_range": [grid.low, grid.high],
        "grid_error": grid.error,
        "relative_errors": {
            name: max(team.gather(own)) * grid.magnification for name, own in contraction.audit().items()
        },
        "groups": algebra.groups,
        "warnings": _grid_warnings(grid),
    }
    return file.complete({"times": grid.times, "frequencies": grid.frequencies}, meta)
