"""The screening stage: χ⁰(iτ), its cosine transform, ε(iω) and Wᶜ(iω)."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..basis.orbitals import read_channels, transition_range
from ..errors import InputError
from ..grids.minimax import Grid
from ..integrals.sizes import Sizes
from ..integrals.stage import Integrals
from ..job import Job
from ..linalg.algebra import BUFFERS, Algebra
from ..linalg.matrix import Matrix, add_to_diagonal, congruence, invert_positive
from ..linalg.stored import MatrixStack
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from .contraction import Contraction
from .cost import ScreeningCost
from .dense import Dense
from .separable import Separable
from .sparse import Sparse

ALGORITHMS: dict[str, type[Contraction]] = {"dense": Dense, "sparse": Sparse, "separable": Separable}
COARSE_GRID = 2e-2  # relative error of the cosine transform at which energies are off by 10 meV


@dataclass(frozen=True)
class Screening:
    grid: Grid
    algorithm: str
    file: StageFile
    w: MatrixStack
    """ε⁻¹(iω) − 1, so that W̃ᶜ = Uᵀ w U."""

    @classmethod
    def open(cls, job: Job, integrals: Integrals) -> Screening:
        file = job.parent("screening")
        grid = Grid(job.settings.points, *file.meta["transition_range"])
        return cls(grid, file.meta["algorithm"], file, MatrixStack(file.units("w"), integrals.tensor.aux.panels))


def screened_interaction(chi: Matrix, factor: Matrix | None) -> Matrix:
    """ε⁻¹ − 1, with ε = 1 − Lᵀ χ̃⁰(iω) L = 1 − U χ⁰(iω) Uᵀ. In place, in the upper triangle."""
    epsilon = chi if factor is None else congruence(chi, factor)
    epsilon *= -1.0
    try:
        return add_to_diagonal(invert_positive(add_to_diagonal(epsilon, 1.0)), -1.0)
    except np.linalg.LinAlgError:
        raise InputError(
            "The dielectric matrix is not positive: the grid or the integral filter is too coarse for "
            "this system. Raise --points or --cutoff, or lower --filter."
        ) from None


def _polarise(contraction: Contraction, chi: MatrixStack) -> dict[str, float]:
    """Complete χ⁰(iτ), and tell what that took."""
    start, team, pending = time.perf_counter(), contraction.team, chi.pending_rows(contraction.team)
    if pending:
        contraction.polarizability(contraction.grid.times, chi, pending)
    return {
        "chi0_flops": sum(team.gather(sum(contraction.flops))),
        "chi0_seconds": time.perf_counter() - start,
        "chi0_resumed": 1 - len(pending) / len(chi.units.sizes),
    }


def _screen(contraction: Contraction, chi: MatrixStack, w: MatrixStack) -> None:
    """Complete ε⁻¹(iω) − 1, from the cosine transform of χ⁰(iτ). A group takes one frequency."""
    algebra, factor, pending = contraction.algebra, contraction.factor(), w.pending(contraction.team)

    def frequency(k: int, matrix: Matrix) -> None:
        w.write(algebra.alone, pending[k], screened_interaction(matrix, factor))

    chi.run_on_combinations(algebra, contraction.grid.cosine_transform()[pending], frequency, BUFFERS)


def _grid_warnings(grid: Grid) -> list[str]:
    return [
        f"The energy range (R = {grid.high / grid.low:.3g}) is too wide for {grid.points} minimax points: "
        f"the transforms are off by {grid.error:.1%}. Raise --points."
    ] * bool(grid.error > COARSE_GRID)


def run(job: Job, team: Team, folder: Path) -> StageFile:
    integrals = Integrals.open(job)
    cost, aux = ScreeningCost(Sizes(job, integrals.tensor.pattern)), integrals.tensor.aux
    algebra, kind = Algebra.fitting(team, cost.demand(), "The screening"), ALGORITHMS[cost.algorithm]
    channels = read_channels(job.parent("dft"), algebra)
    grid = Grid(job.settings.points, *transition_range(channels))
    layout, fingerprint = aux.panels.sizes(grid.points), job.fingerprint()
    file = WorkFile(team, job.path(folder), fingerprint, {"w": layout, **kind.kept_units(job.settings, aux)})
    scratch = WorkFile(team, folder / "chi0.h5", fingerprint + cost.algorithm + kind.PROGRESS_FORMAT, {"chi0": layout})
    chi, w = MatrixStack(scratch.units("chi0"), aux.panels), MatrixStack(file.units("w"), aux.panels)

    contraction = kind(algebra, job, integrals, grid, channels, folder, file)
    effort = _polarise(contraction, chi)
    _screen(contraction, chi, w)

    meta = {
        "algorithm": cost.algorithm,
        "transition_range": [grid.low, grid.high],
        "grid_error": grid.error,
        "groups": algebra.groups,
        "warnings": _grid_warnings(grid),
    }
    return file.complete({"times": grid.times, "frequencies": grid.frequencies}, meta | effort)
