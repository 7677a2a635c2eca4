"""The integrals stage: (μν|P) in the truncated Coulomb metric, and the factor U of M⁻¹ V M⁻¹."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, add_gram
from ..linalg.stored import MatrixStack
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..task import Task
from . import cost, in_bohr
from .cavity import Cavity, strength
from .kernel import Metric
from .sizes import Sizes
from .tensor import Tensor
from .tiling import Pattern, Tiling, ao_tiling, aux_tiling
from .two_centre import screening_factor

DISK_SHARE = 0.25  # of the free disk, which stored integrals may take
TOLERANCE = 1e-11  # of primitive integrals; with a filter, these are no more exact


def metric_of(task: Task) -> Metric:
    return Metric(in_bohr(task.settings.cutoff), tolerance=TOLERANCE if task.numerics.filter else Metric().tolerance)


@dataclass(frozen=True)
class Integrals:
    tensor: Tensor
    file: StageFile

    @classmethod
    def open(cls, task: Task) -> Integrals:
        file = task.parent("integrals")
        ao, aux = ao_tiling(task.system), aux_tiling(task.system, task.system.ri_basis)
        active = np.unpackbits(file["active"], axis=1, count=len(aux.site_starts) - 1).view(bool)
        stored = file.units("blocks") if "blocks" in file else None
        return cls(Tensor(Pattern(ao, aux, file["pairs"], active), metric_of(task), stored), file)

    @property
    def size(self) -> int:
        return self.tensor.aux.shells.size

    def factor(self, algebra: Algebra) -> Matrix:
        """The upper triangular U, with UᵀU = M⁻¹ V M⁻¹."""
        return MatrixStack(self.file.units("factor"), self.tensor.aux.panels).read(algebra)


def _in_solvent(task: Task, algebra: Algebra, aux: Tiling, bare: Matrix) -> Matrix:
    """V + v_reac of the solvent's electrons. So it takes the place of V in ε, in W and in the BSE."""
    if not (solvent := task.system.solvent):
        return bare
    return add_gram(bare, Cavity(algebra, task.system).response(aux), -strength(solvent.optical))


def run(task: Task, team: Team, folder: Path) -> StageFile:
    sizes, metric = Sizes(task), metric_of(task)
    algebra, pattern = Algebra.fitting(team, cost.demand(sizes), "Factorising the RI metric"), sizes.pattern
    space = min(team.budget, DISK_SHARE * shutil.disk_usage(folder).free / team.size)
    is_stored = team.broadcast(cost.is_stored(pattern, team.size, space))
    units = {"factor": pattern.aux.panels.sizes()} | ({"blocks": pattern.block_sizes} if is_stored else {})
    file = WorkFile(team, task.path(folder), task.fingerprint, units)

    if is_stored:
        Tensor(pattern, metric).store(team, file.units("blocks"))
    log(f"{pattern.block_sizes.sum():,} three-centre integrals, {'stored' if is_stored else 'left to later stages'}")
    factor, dependent = screening_factor(algebra, pattern.aux, metric, partial(_in_solvent, task, algebra, pattern.aux))
    MatrixStack(file.units("factor"), pattern.aux.panels).write(algebra, 0, factor)

    warnings = [f"{dependent} of {len(factor)} RI functions are linearly dependent and were dropped."] * bool(dependent)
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
