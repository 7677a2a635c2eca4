"""PySCF's periodic DFT of one monolayer: its energy with the derivatives, and its gap. Lengths are in bohr."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from dftd3.interface import DispersionModel, ZeroDampingParam
from pyscf.gto import charge
from pyscf.pbc import dft, gto, tools

from ..basis.molecule import pyscf_shells
from ..errors import InputError, ScfError
from ..pyscf_internals import on_multigrid
from ..runtime.arrays import Array
from ..runtime.log import log
from ..system import BOHR, HARTREE
from ..task import Task
from .monolayer import Monolayer

PSEUDOPOTENTIAL = "gth-pbe"
FOR_FORCES = 1e-8  # the precision of integrals; an SCF's energy converges to ten times that, in Ha
MOST_MB = 2000  # PySCF fills what it is given, and is no faster for it
DIFFERENCE = 2e-4  # bohr or radians, of finite differences
LEAST_GAP = 0.01 / HARTREE


def gap_of(scf: Any) -> float:
    """Over all k-points of a converged mean field."""
    occupied = scf.cell.nelectron // 2
    return float(min(e[occupied] for e in scf.mo_energy) - max(e[occupied - 1] for e in scf.mo_energy))


@dataclass
class Slab:
    task: Task
    kpoints: tuple[int, int]
    start: Monolayer
    """Its cell gives the mesh, which then stays, so that the energy is smooth."""
    megabytes: float
    valence_basis: str = "gth-tzvp-molopt"
    plane_wave_cutoff: float = 80.0
    """In Ha, of the density's mesh."""
    height: float = 14.0 / BOHR
    """Of the cell, with its vacuum."""
    gap_precision: float = 1e-7
    """Of the integrals of the all-electron SCF, which also takes the next two."""
    gap_grid_level: int = 2
    coulomb_fit: str = "def2-universal-jkfit"

    def _lattice(self, layer: Monolayer) -> Array:
        return np.vstack([layer.vectors, [0, 0, self.height]])

    def _cell(self, layer: Monolayer, **choices: Any) -> Any:
        atoms = [("P", position) for position in layer.positions]
        options = {"unit": "bohr", "max_memory": min(self.megabytes, MOST_MB), "verbose": 0}
        return gto.M(a=self._lattice(layer), atom=atoms, parse_arg=False, **options, **choices)

    def _converged(self, scf: Any, density: Array | None = None) -> Any:
        scf.set(
            conv_tol=10 * scf.cell.precision, max_cycle=self.task.settings.scf_cycles, chkfile=None, conv_check=False
        )
        scf.callback = lambda now: log(f"SCF cycle {now['cycle'] + 1}: energy {now['e_tot'] * HARTREE:.6f} eV")
        scf.kernel(density)
        if not scf.converged:
            raise ScfError("The periodic SCF did not converge. Give more --kpoints, or raise --scf-cycles.")
        if gap_of(scf) < LEAST_GAP:
            raise InputError("The monolayer has no gap with these k-points. Give more, as in --kpoints 8,6.")
        return scf

    def _with_pseudopotentials(self, layer: Monolayer) -> Any:
        mesh = tools.cutoff_to_mesh(self._lattice(self.start), self.plane_wave_cutoff)
        cell = self._cell(layer, basis=self.valence_basis, pseudo=PSEUDOPOTENTIAL, mesh=mesh, precision=FOR_FORCES)
        return on_multigrid(dft.KRKS(cell, cell.make_kpts([*self.kpoints, 1]), xc="pbe"))

    def valence_scf(self, layer: Monolayer, density: Array | None) -> Any:
        """PBE with GTH pseudopotentials, from the `density` matrices of a nearby geometry."""
        return self._converged(self._with_pseudopotentials(layer), density)

    def all_electron_scf(self, layer: Monolayer) -> Any:
        """PBE in the job's basis."""
        cell = self._cell(layer, basis={"P": pyscf_shells(self.task.system.basis["P"])}, precision=self.gap_precision)
        scf = dft.KRKS(cell, cell.make_kpts([*self.kpoints, 1], time_reversal_symmetry=True), xc="pbe")
        scf = scf.density_fit(self.coulomb_fit)
        scf.grids.level = self.gap_grid_level
        scf.with_df.build(j_only=True)
        return self._converged(scf)

    def gradient(self, layer: Monolayer, scf: Any) -> Array:
        """Of the PBE-D3 energy, by the layer's `valence` coordinates.

        E[D] − Tr(W S) is stationary in the orbitals, so its finite differences need no further SCF. W is the density
        matrix weighted by the orbital energies.
        """
        density = scf.make_rdm1()
        weighted = np.zeros(density.shape, complex)
        for k, (c, e, n) in enumerate(zip(scf.mo_coeff, scf.mo_energy, scf.mo_occ, strict=True)):
            weighted[k] = c[:, n > 0] * (e * n)[n > 0] @ c[:, n > 0].conj().T

        def lagrangian(at: Monolayer, known: Any = None) -> float:
            own = known or self._with_pseudopotentials(at)
            pulay = np.einsum("kuv,kvu->", weighted, own.get_ovlp()).real / len(weighted)
            return float((own.e_tot if known else own.energy_tot(density)) - pulay + self.dispersion(at))

        moved = [lagrangian(Monolayer.from_valence(layer.valence + step)) for step in DIFFERENCE * np.eye(len(layer))]
        return (np.array(moved) - lagrangian(layer, scf)) / DIFFERENCE

    def dispersion(self, layer: Monolayer) -> float:
        """D3 with zero damping, per cell."""
        numbers = np.full(len(layer.positions), charge("P"))
        model = DispersionModel(numbers, layer.positions, self._lattice(layer), np.array([True, True, False]))
        return float(model.get_dispersion(ZeroDampingParam(method="pbe"), grad=False)["energy"])
