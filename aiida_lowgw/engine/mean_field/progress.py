"""Saving the orbitals of an SCF, so that a later job can go on from them."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import StageFileError
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix
from ..linalg.stored import MatrixStack, Panels
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..system import HARTREE
from .determinant import Determinant

LEAST_CYCLES = 4  # in one job, since DIIS starts afresh in each
SAVE_INTERVAL = 20.0  # seconds


@dataclass
class Progress:
    """Counts the cycles, saves their orbitals for a later job, and stops this one in time."""

    algebra: Algebra
    path: Path
    fingerprint: str
    limit: float
    cycles: int = 0
    is_descending: bool = False
    """Once the second-order solver has taken over, DIIS must not undo its work."""
    _cycles_here: int = 0
    _last_save: float = field(default_factory=time.monotonic)

    def saved_factors(self) -> list[Matrix] | None:
        with suppress(StageFileError, KeyError):
            file = StageFile(self.path, self.fingerprint)
            file.verify(self.algebra.team)
            shapes, self.cycles, self.is_descending = (file.meta[key] for key in ("shapes", "cycles", "is_descending"))
            stacks = [MatrixStack(file.units(f"factor{s}"), Panels.even(shape)) for s, shape in enumerate(shapes)]
            return [stack.read(self.algebra) for stack in stacks]
        return None

    def save(self, state: Determinant) -> None:
        factors = {f"factor{spin}": factor for spin, factor in enumerate(state.factors)}
        panels = {name: Panels.even(factor.shape) for name, factor in factors.items()}
        file = WorkFile(
            self.algebra.team, self.path, self.fingerprint, {name: own.sizes() for name, own in panels.items()}
        )
        for name, factor in factors.items():
            MatrixStack(file.units(name), panels[name]).write(self.algebra, 0, factor)
        shapes = [factor.shape for factor in factors.values()]
        file.complete({}, {"cycles": self.cycles, "shapes": shapes, "is_descending": self.is_descending})
        self._last_save = time.monotonic()

    def __call__(self, state: Determinant) -> None:
        team, self.cycles, self._cycles_here = self.algebra.team, self.cycles + 1, self._cycles_here + 1
        log(f"SCF cycle {self.cycles}: energy {state.energy * HARTREE:.6f} eV, gradient {state.gradient:.1e}")
        late = any(team.gather(team.is_late() and state.gradient > self.limit and self._cycles_here >= LEAST_CYCLES))
        if team.broadcast(late or time.monotonic() - self._last_save > SAVE_INTERVAL):
            self.save(state)
        team.stop_if(late)
