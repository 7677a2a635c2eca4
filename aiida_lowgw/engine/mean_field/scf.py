"""The self-consistent field: PySCF's driver around our potential, with saved progress."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.dft import rks, uks

from ..basis.molecule import build_mole
from ..errors import ScfError, StageFileError
from ..job import Job
from ..runtime.arrays import Array
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from .potential import Potential

DEPENDENT = 1e-7  # directions of the AO space with a smaller overlap eigenvalue are dropped
GRADIENT = 2e-5  # largest norm of the orbital gradient, per 10 occupied orbitals in quadrature
ROUGH_FROM = 150  # AOs; for fewer, the rough cycles save less than setting them up costs
ROUGH_GRADIENT = 0.2
LEVEL_SHIFT = 0.25
LEAST_CYCLES = 3  # in one job, since DIIS starts afresh in each
SAVE_INTERVAL = 5.0  # seconds


@dataclass(frozen=True)
class Converged:
    """Arrays have a spin axis first. `energies` come from the unshifted Fock matrix."""

    mol: Any
    potential: Potential
    energies: Array
    coefficients: Array
    densities: Array
    vxc: Array
    total_energy: float
    cycles: int
    remedied: bool


class _Diis(lib.diis.DIIS):
    """Pulay's extrapolation as in PySCF, but with NumPy's matrix products."""

    def __init__(self, overlap: Array, orthonormal: Array, space: int) -> None:
        super().__init__(incore=True)
        self.space, self.verbose, self._x, self._sx = space, 0, orthonormal, overlap @ orthonormal

    def update(self, s: Array, d: Array, f: Array, *args: Any, **kwargs: Any) -> Array:
        error = self._sx.T @ d @ f @ self._x
        rows, columns = np.triu_indices(error.shape[-1], 1)
        return super().update(f, xerr=(error - error.swapaxes(-1, -2))[..., rows, columns])


class _Driver:
    def __init__(self, job: Job, team: Team, folder: Path) -> None:
        self._team, self._saved, self._fingerprint = team, folder / "scf.h5", job.fingerprint("dft")
        self.mol = mol = build_mole(job.system)
        self.scf = (uks.UKS if mol.spin else rks.RKS)(mol).set(chkfile=None, conv_check=False, verbose=0)
        self.overlap, self.core = self.scf.get_ovlp(), self._core_hamiltonian()
        values, vectors = np.linalg.eigh(self.overlap)
        self.orthonormal = team.broadcast(vectors[:, values > DEPENDENT] / np.sqrt(values[values > DEPENDENT]))
        self.scf.get_hcore = lambda *args: self.core
        self.scf.get_ovlp = lambda *args: self.overlap
        self.scf.check_linear_dependency = lambda *args: self.orthonormal
        self.scf._eigh = self.diagonalise
        self.veff: Any = None
        self.cycles, self._last_save = 0, time.monotonic()

    def _core_hamiltonian(self) -> Array:
        mol, team = self.mol, self._team
        core, offsets = np.zeros((mol.nao, mol.nao)), mol.ao_loc_nr()

        def rows(atom: int) -> None:
            first, last = mol.aoslice_by_atom()[atom, :2]
            block = sum(mol.intor(name, shls_slice=(first, last, 0, last)) for name in ("int1e_kin", "int1e_nuc"))
            core[offsets[first] : offsets[last], : offsets[last]] = block

        list(team.map(rows, range(team.rank, mol.natm, team.size)))
        core = np.tril(team.sum(core))
        return core + np.tril(core, -1).T + (mol.intor_symmetric("ECPscalar") if mol.has_ecp() else 0)

    def diagonalise(self, fock: Array, *args: Any, **kwargs: Any) -> tuple[Array, Array]:
        """Rank 0's solution, so that ranks cannot drift apart in a degenerate space."""
        energies, vectors = np.linalg.eigh(self.orthonormal.T @ fock @ self.orthonormal)
        return self._team.broadcast(energies), self._team.sum(self.orthonormal @ vectors * (self._team.rank == 0))

    def first_density(self) -> Array:
        """The density at which an earlier attempt stopped, or else that of free atoms."""
        with suppress(StageFileError):
            file = StageFile(self._saved, self._fingerprint)
            self.cycles = file.meta["cycles"]
            return file["density"]
        return np.asarray(self.scf.get_init_guess(key="minao"))

    def gradient(self, veff: Array) -> float:
        scf = self.scf
        return self._team.broadcast(float(np.linalg.norm(scf.get_grad(scf.mo_coeff, scf.mo_occ, self.core + veff))))

    def iterate(
        self, potential: Callable[[Array], Any], density: Array, cycles: int, limit: float, shift: float = 0.0
    ) -> Array:
        """Run cycles from a density until the gradient is below `limit`; `scf.converged` tells."""
        team = self._team

        def veff(mol: Any, dm: Array, *args: Any) -> Any:
            with team.step():
                self.veff = potential(np.asarray(dm))
            return self.veff

        def after_cycle(state: dict[str, Any]) -> None:
            self.cycles += 1
            late = any(team.gather(team.is_late() and not state["scf_conv"] and state["cycle"] >= LEAST_CYCLES))
            if team.broadcast(
                late or state["cycle"] == cycles - 1 or time.monotonic() - self._last_save > SAVE_INTERVAL
            ):
                file = WorkFile(team, self._saved, self._fingerprint, {})
                file.complete({"density": np.asarray(state["dm"])}, {"cycles": self.cycles})
                self._last_save = time.monotonic()
            team.stop_if(late)

        self.scf.get_veff = veff
        self.scf.check_convergence = lambda state: team.broadcast(bool(state["norm_gorb"] < limit))
        self.scf.set(diis=_Diis(self.overlap, self.orthonormal, 12 if shift else 8), max_cycle=cycles)
        self.scf.set(
            level_shift=shift, damp=0.5 * bool(shift), diis_start_cycle=5 if shift else 1, callback=after_cycle
        )
        self.scf.kernel(density)
        self.scf.diis = self.scf.callback = self.scf.get_veff = None
        return np.asarray(self.scf.make_rdm1())


class _Corrected:
    """The rough potential plus its difference from the accurate one at some density."""

    def __init__(self, rough: Potential, density: Array, accurate: Any, approximate: Any) -> None:
        self._rough, self._density, self._accurate, self._start = rough, density, accurate, approximate
        self.latest = approximate

    def __call__(self, density: Array) -> Any:
        accurate, start = self._accurate, self._start
        now = self.latest = start if np.array_equal(density, self._density) else self._rough(density)
        offset = (
            accurate.ecoul + accurate.exc - start.ecoul - start.exc + np.vdot(accurate - start, density - self._density)
        )
        return lib.tag_array(
            now + accurate - start, ecoul=now.ecoul, exc=now.exc + offset, vj=now.vj + accurate.vj - start.vj
        )


def _converge_roughly(
    driver: _Driver, rough: Potential, potential: Potential, density: Array, limit: float, cycles: int
) -> Array:
    """Iterate the corrected rough potential. Each new correction cuts the true gradient by about the
    same factor, 10 to 20, so a few are enough. It gives up, unconverged, if that stops paying."""
    density = driver.iterate(rough, density, min(cycles, 20), min(1000 * limit, ROUGH_GRADIENT))
    approximate, last = driver.veff, 0.0
    for _ in range(min(cycles, 8)):
        corrected = _Corrected(rough, density, potential(density), approximate)
        gradient = driver.gradient(corrected(density))
        if last and gradient > 0.5 * last:
            break
        final = gradient**2 < limit * max(last, gradient)
        density = driver.iterate(
            corrected, density, min(cycles, 12), limit / 2 if final else max(limit, 0.03 * gradient)
        )
        if final:
            return density
        approximate, last = corrected.latest, gradient
    driver.scf.converged = False
    return density


def converge(job: Job, team: Team, folder: Path, guess: Array | None = None, slack: float = 1.0) -> Converged:
    """Converge with a rough potential's help, else plainly, else damped and level-shifted."""
    system, settings = job.system, job.settings
    team.room(30 * (1 + (system.electrons[0] != system.electrons[1])) * system.size(system.basis) ** 2, "The SCF")
    driver = _Driver(job, team, folder)
    limit = slack * GRADIENT * max(1.0, sum(system.electrons) / 20) ** 0.5
    result = driver.first_density() if guess is None else guess
    potential = Potential(team, system, settings, driver.mol, folder, rough=False)
    if driver.mol.nao >= ROUGH_FROM and not potential.has_exchange:
        rough = Potential(team, system, settings, driver.mol, folder, rough=True)
        result = _converge_roughly(driver, rough, potential, result, limit, settings.scf_cycles)
    if not driver.scf.converged:
        result = driver.iterate(potential, result, (settings.scf_cycles + 1) // 2, limit / 2)
    if remedied := not driver.scf.converged:
        result = driver.iterate(potential, result, settings.scf_cycles, limit, shift=LEVEL_SHIFT)
    if not driver.scf.converged:
        raise ScfError(
            "The SCF did not converge, even when repeated with damping and a level shift. Check "
            "the geometry, charge and spin (a system with no gap needs another --spin), or raise --scf-cycles."
        )
    shape = (-1, *driver.core.shape)
    veff = np.asarray(driver.veff).reshape(shape)
    energies, coefficients = map(np.array, zip(*(driver.diagonalise(driver.core + v) for v in veff), strict=True))
    return Converged(
        driver.mol,
        potential,
        energies,
        coefficients,
        result.reshape(shape),
        veff - driver.veff.vj,
        float(driver.scf.energy_tot(result, driver.core, driver.veff)),
        driver.cycles,
        remedied,
    )
