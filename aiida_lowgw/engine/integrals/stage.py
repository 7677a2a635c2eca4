"""The integrals stage: M, V and (μν|P) in the truncated Coulomb metric."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..job import Job
from ..runtime.arrays import Array
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from .kernel import Metric
from .matrix_stack import MatrixStack
from .tensor import Tensor
from .tiling import Pattern, ao_tiling, aux_tiling
from .two_centre import screening_factor, two_centre_rows

FLOPS_PER_INTEGRAL = 350  # what the kernel's time per primitive integral would buy in a matrix product
FACTORISATION_FLOPS = 7.0  # times N_RI³
LARGEST_STORED = 2**30  # bytes per rank; the kernel recomputes more than that as fast as a disk reads it


def metric_of(job: Job) -> Metric:
    return Metric(job.settings.cutoff_bohr, tolerance=1e-5 * job.settings.filter)


def pattern_of(job: Job) -> Pattern:
    ao, aux = ao_tiling(job.system), aux_tiling(job.system, job.system.ri_basis)
    return Pattern.build(ao, aux, job.settings.cutoff_bohr, job.settings.filter)


def is_stored(pattern: Pattern, ranks: int, budget: float) -> bool:
    return bool(8 * pattern.block_sizes.sum() < ranks * min(budget, LARGEST_STORED))


@dataclass(frozen=True)
class Integrals:
    tensor: Tensor
    file: StageFile

    @classmethod
    def open(cls, job: Job) -> Integrals:
        file = job.parent("integrals")
        ao, aux = ao_tiling(job.system), aux_tiling(job.system, job.system.ri_basis)
        active = np.unpackbits(file["active"], axis=1, count=len(aux.site_starts) - 1).view(bool)
        stored = file.units("blocks") if "blocks" in file else None
        return cls(Tensor(Pattern(ao, aux, file["pairs"], active), metric_of(job), stored), file)

    @property
    def size(self) -> int:
        return self.tensor.aux.shells.size

    def factor(self) -> Array:
        """U, with UᵀU = M⁻¹ V M⁻¹."""
        return self.file.units("factor").view(0, (self.size, self.size))


def run(job: Job, team: Team, folder: Path) -> StageFile:
    pattern, metric = pattern_of(job), metric_of(job)
    aux, size = pattern.aux, pattern.aux.shells.size
    team.room(3 * size**2, "Factorising the RI metric")
    units = {"two_centre": MatrixStack.layout(aux, 2), "factor": np.array([size**2])}
    if team.broadcast(is_stored(pattern, team.size, min(team.budget, shutil.disk_usage(folder).free / 4 / team.size))):
        units["blocks"] = pattern.block_sizes
    file = WorkFile(team, job.path(folder), job.fingerprint(), units)
    matrices, metrics = MatrixStack(file.units("two_centre"), aux), (metric, Metric())
    rows = matrices.pending_rows(team)
    team.run(
        lambda row: matrices.write_rows(*row, two_centre_rows(aux, metrics[row[0]], row[1])),
        team.share(rows, MatrixStack.layout(aux, 1)[[tile for _, tile in rows]]),
    )

    # Rank 0 factorises while the others start on the blocks.
    blocks = file.units("blocks") if "blocks" in units else None
    pending, dropped = blocks.pending(team) if blocks else [], 0
    if team.rank == 0:
        factor, dropped = screening_factor(*(matrices.read(k, np.zeros((size, size))) for k in (0, 1)))
        file.units("factor").write(0, factor)
        del factor
    if blocks:
        costs = 3 * FLOPS_PER_INTEGRAL * pattern.block_sizes[pending]
        share = team.share(pending, costs, head_start=FACTORISATION_FLOPS * size**3)
        Tensor(pattern, metric).store(team, blocks, share)

    meta = {
        "ri_functions": size,
        "ri_functions_dropped": dropped,
        "integrals": int(pattern.block_sizes.sum()),
        "occupancy": pattern.occupancy,
        "stored": blocks is not None,
        "warnings": [f"{dropped} of {size} RI functions are linearly dependent and were dropped."] * bool(dropped),
    }
    return file.complete({"pairs": pattern.pairs, "active": np.packbits(pattern.active, axis=1)}, meta)
