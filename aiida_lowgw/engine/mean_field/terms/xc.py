"""The terms of the functional that live on a grid: its semilocal part, and VV10."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyscf.dft import gen_grid, numint

from ...basis.shells import Shells
from ...linalg.matrix import Matrix
from ..cost import AO_DECAY, ROUGH_AO_DECAY
from .grid import XcGrid
from .term import Density, Setup, Term


@dataclass(frozen=True)
class Semilocal(Term):
    IS_VXC = True
    grid: XcGrid

    @classmethod
    def of(cls, setup: Setup, level: int | None = None) -> Semilocal | None:
        """On the grid of the settings; or for rough cycles on that of another `level`, where AOs end sooner."""
        if setup.functional.kind == "HF":
            return None
        system, accurate = setup.task.system, (setup.task.settings.grid_level, AO_DECAY)
        shells = Shells.place(system.basis, system.kinds, system.positions)
        fineness = accurate if level is None else (level, ROUGH_AO_DECAY)
        return cls(XcGrid(setup.algebra, setup.mol, shells, setup.functional.name, *fineness))

    def evaluate(self, density: Density) -> tuple[float, list[Matrix]]:
        return self.grid.matrices(density.factors, density.matrices)


@dataclass(frozen=True)
class Vv10(Term):
    IS_VXC = True
    setup: Setup
    grid: Any

    @classmethod
    def of(cls, setup: Setup) -> Vv10 | None:
        level = max(1, setup.task.settings.grid_level - 1)
        return cls(setup, gen_grid.Grids(setup.mol).set(level=level).build()) if setup.functional.has_vv10 else None

    def evaluate(self, density: Density) -> tuple[float, list[Matrix]]:
        setup, whole = self.setup, self.setup.algebra.whole(density.total)
        _, energy, matrix = numint.NumInt().nr_nlc_vxc(setup.mol, self.grid, setup.functional.name, whole)
        return energy, [setup.algebra.distributed(matrix)] * len(density.factors)
