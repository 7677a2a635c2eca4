"""The screening stage: χ⁰(iτ), its cosine transform, ε(iω) and Wᶜ(iω)."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..basis.orbitals import read_channels, transition_range
from ..errors import InputError
from ..grids.minimax import Grid
from ..integrals.matrix_stack import MatrixStack
from ..integrals.stage import Integrals
from ..job import Job
from ..linalg.triangles import congruence, invert_positive
from ..plan import Model
from ..runtime.arrays import Array
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..runtime.units import CHUNK
from .contraction import Contraction
from .dense import Dense
from .separable import Separable
from .sparse import Sparse

ALGORITHMS: dict[str, type[Contraction]] = {"dense": Dense, "sparse": Sparse, "separable": Separable}
FREQUENCY_BATCH = 4  # frequencies that one pass over χ⁰(iτ) serves, if there is room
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
        return cls(grid, file.meta["algorithm"], file, MatrixStack(file.units("w"), integrals.tensor.aux))


def screened_interaction(chi: Array, factor: Array | None) -> Array:
    """ε⁻¹ − 1, with ε = 1 − Lᵀ χ̃⁰(iω) L = 1 − U χ⁰(iω) Uᵀ. In place, in the upper triangle."""
    epsilon = chi if factor is None else congruence(chi, factor)
    np.negative(epsilon, out=epsilon)
    np.einsum("pp->p", epsilon)[:] += 1
    w = invert_positive(epsilon)
    np.einsum("pp->p", w)[:] -= 1
    return w


def run(job: Job, team: Team, folder: Path) -> StageFile:
    channels, integrals = read_channels(job.parent("dft")), Integrals.open(job)
    grid = Grid(job.settings.points, *transition_range(channels))
    aux = integrals.tensor.aux
    size = integrals.size
    algorithm = Model(job, integrals.tensor.pattern).algorithm
    layout = MatrixStack.layout(aux, grid.points)
    kept = ALGORITHMS[algorithm].kept_units(job.settings, aux)
    file = WorkFile(team, job.path(folder), job.fingerprint(), {"w": layout, **kept})
    fingerprint = job.fingerprint() + algorithm + ALGORITHMS[algorithm].PROGRESS_FORMAT
    scratch = WorkFile(team, folder / "chi0.h5", fingerprint, {"chi0": layout})
    w, chi = MatrixStack(file.units("w"), aux), MatrixStack(scratch.units("chi0"), aux)
    resumed = grid.points * len(aux) - len(chi.pending_rows(team))

    start = time.perf_counter()
    contraction = ALGORITHMS[algorithm](team, job, integrals, grid, channels, folder, file)
    contraction.polarizability(grid.times, chi)
    chi0_seconds = time.perf_counter() - start

    room = team.room(2 * size**2 + 2 * CHUNK, "The dielectric matrix") - 2 * CHUNK
    batch = int(np.clip(0.9 * room // size**2 - 1, 1, FREQUENCY_BATCH))
    factor = contraction.factor()
    transform, matrices = grid.cosine_transform(), np.zeros((batch, size, size))

    def frequencies(own: list[int]) -> None:
        for k, matrix in zip(own, chi.combine(transform[own], matrices[: len(own)]), strict=True):
            try:
                w.write(k, screened_interaction(matrix, factor))
            except np.linalg.LinAlgError:
                raise InputError(
                    "The dielectric matrix is not positive: the grid or the integral filter is too coarse for "
                    "this system. Raise --points or --cutoff, or lower --filter."
                ) from None

    own = team.share(w.pending(team))
    team.run(frequencies, [own[k : k + batch] for k in range(0, len(own), batch)], workers=1)
    warnings = []
    if grid.error > COARSE_GRID:
        warnings.append(
            f"The energy range (R = {grid.high / grid.low:.3g}) is too wide for {grid.points} minimax points: "
            f"the transforms are off by {grid.error:.1%}. Raise --points."
        )
    meta = {
        "algorithm": algorithm,
        "transition_range": [grid.low, grid.high],
        "grid_error": grid.error,
        "chi0_seconds": chi0_seconds,
        "chi0_flops": sum(team.gather(sum(contraction.flops))),
        "chi0_resumed": resumed / grid.points / len(aux),
        "warnings": warnings,
    }
    result = file.complete({"times": grid.times, "frequencies": grid.frequencies}, meta)
    scratch.discard()
    return result
