"""The integrals stage: (μν|P) in the truncated Coulomb metric, and the factor U of M⁻¹ V M⁻¹."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..job import Job
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix
from ..linalg.stored import MatrixStack, Panels
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from . import cost
from .kernel import Metric
from .sizes import Sizes
from .tensor import Tensor
from .tiling import Pattern, ao_tiling, aux_tiling
from .two_centre import screening_factor

DISK_SHARE = 0.25  # of the free disk, which stored integrals may take
SAFE_FILTER = 1e-6


def metric_of(job: Job) -> Metric:
    return Metric(job.settings.cutoff_bohr, tolerance=1e-5 * job.settings.filter)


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

    def factor(self, algebra: Algebra) -> Matrix:
        """The upper triangular U, with UᵀU = M⁻¹ V M⁻¹."""
        units, panels = self.file.units("factor"), self.tensor.aux.panels
        if len(units.sizes) < len(panels.rows):  # format 1 has the whole square as one unit
            panels = Panels.even(panels.shape)
            units = units.recut(panels.sizes())
        return MatrixStack(units, panels).read(algebra)


def run(job: Job, team: Team, folder: Path) -> StageFile:
    sizes, metric = Sizes(job), metric_of(job)
    algebra, pattern = Algebra.fitting(team, cost.demand(sizes), "Factorising the RI metric"), sizes.pattern
    space = min(team.budget, DISK_SHARE * shutil.disk_usage(folder).free / team.size)
    is_stored = team.broadcast(cost.is_stored(pattern, team.size, space))
    units = {"factor": pattern.aux.panels.sizes()} | ({"blocks": pattern.block_sizes} if is_stored else {})
    file = WorkFile(team, job.path(folder), job.fingerprint(), units)

    if is_stored:
        Tensor(pattern, metric).store(team, file.units("blocks"))
    log(f"{pattern.block_sizes.sum():,} three-centre integrals, {'stored' if is_stored else 'left to later stages'}")
    factor, dependent = screening_factor(algebra, pattern.aux, metric)
    MatrixStack(file.units("factor"), pattern.aux.panels).write(algebra, 0, factor)

    warnings = [f"{dependent} of {len(factor)} RI functions are linearly dependent and were dropped."] * bool(dependent)
    if job.settings.filter > SAFE_FILTER and pattern.occupancy < 1:
        warnings.append(
            f"With a --filter above {SAFE_FILTER:g}, levels in a diffuse basis can be off by 0.5 eV or more. "
            "Compare with the default."
        )
    meta = {
        "ri_functions": len(factor),
        "ri_functions_dropped": dependent,
        "integrals": int(pattern.block_sizes.sum()),
        "occupancy": pattern.occupancy,
        "stored": is_stored,
        "groups": algebra.groups,
        "warnings": warnings,
    }
    return file.complete({"pairs": pattern.pairs, "active": np.packbits(pattern.active, axis=1)}, meta)
