"""The Kohn-Sham potential of a density, in the form that PySCF's SCF driver asks for."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib, scf
from pyscf.dft import gen_grid, numint

from ..basis.molecule import functional_name
from ..basis.shells import Shells
from ..linalg.triangles import gram_factor
from ..runtime.arrays import Array
from ..runtime.team import Team
from ..settings import Settings
from ..system import System
from .coulomb import Exact, Fitted
from .methods import exchange_method
from .xc import XcGrid

LARGEST_CACHE = 2**26  # doubles of AO values; beyond that, getting the memory costs what it saves


class Potential:
    """J + v_xc, with exact exchange if the functional has any. A `rough` one serves the first cycles."""

    def __init__(self, team: Team, system: System, settings: Settings, mol: Any, folder: Path, rough: bool) -> None:
        self._mol, self._xc, self._numint = mol, functional_name(settings.xc), numint.NumInt()
        omega, long_range, self._share = self._numint.rsh_and_hybrid_coeff(self._xc)
        self._extra = long_range - self._share if omega else 0.0
        self.has_exchange = bool(self._share or self._extra)
        method = exchange_method(system, settings)
        self.two_electron: Exact | Fitted
        self._attenuated: Exact | Fitted
        if method == "exact":
            plain = scf.hf.RHF(mol)
            plain.max_memory = lib.current_memory()[0] + 0.5 * team.room() / 2**17
            self.two_electron, self._attenuated = Exact(plain), Exact(plain, omega)
        else:
            compact = (rough or method == "ri") and not self.has_exchange
            self.two_electron = Fitted(team, system, folder, compact=compact)
            if self._extra:
                self._attenuated = Fitted(team, system, folder, omega)
        self.grid = self._nonlocal = None
        if self._numint._xc_type(self._xc) != "HF":
            shells = Shells.place(system.basis, system.kinds, system.positions)
            cache = min(LARGEST_CACHE, 0.3 * (team.room() - 50 * shells.size**2))
            self.grid = XcGrid(team, mol, shells, self._xc, 0 if rough else settings.grid_level, cache)
        if self._numint.libxc.is_nlc(self._xc) and not rough:
            self._nonlocal = gen_grid.Grids(mol).set(level=max(1, settings.grid_level - 1)).build()

    def __call__(self, dm: Array) -> Any:
        densities = np.asarray(dm).reshape(-1, *dm.shape[-2:])
        total = densities.sum(axis=0)
        hartree = self.two_electron.coulomb(total)
        factors = [gram_factor(density) for density in densities]
        energy, vxc = self.grid.matrices(factors) if self.grid else (0.0, np.zeros(densities.shape))
        if self._nonlocal:
            _, extra, matrix = self._numint.nr_nlc_vxc(self._mol, self._nonlocal, self._xc, total)
            energy, vxc = energy + extra, vxc + matrix
        for density, factor, matrix in zip(densities, factors, vxc, strict=True):
            if self.has_exchange:
                exchange = self._exchange(factor) * len(densities) / 2
                matrix -= exchange
                energy -= np.vdot(density, exchange) / 2
        veff = (hartree + vxc).reshape(dm.shape)
        return lib.tag_array(veff, ecoul=np.vdot(total, hartree) / 2, exc=energy, vj=hartree, vk=None)

    def _exchange(self, occupied: Array) -> Array:
        matrix = self._share * self.two_electron.exchange(occupied) if self._share else np.zeros((len(occupied),) * 2)
        return matrix + self._extra * self._attenuated.exchange(occupied) if self._extra else matrix
