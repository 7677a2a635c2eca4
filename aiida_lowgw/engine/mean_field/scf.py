"""The self-consistent field: from free atoms to a minimum of the energy."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import scf

from ..basis.molecule import build_mole
from ..errors import InputError, ScfError, StageFileError
from ..job import Job
from ..result import Stability
from ..runtime.arrays import Array
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..system import HARTREE
from .determinant import Determinant, Space
from .diis import extrapolate, extrapolate_roughly
from .hessian import Hessian
from .newton import descend
from .potential import Potential
from .stability import FLAT, screened_curvature, step_down

GRADIENT = 2e-5  # largest norm of the orbital gradient, per 10 occupied orbitals in quadrature
ROUGH_FROM = 150  # AOs; for fewer, the rough cycles save less than setting them up costs
MATRICES = 30  # N_AO × N_AO matrices that the SCF holds for each spin
MOST_DESCENTS = 12  # from one saddle point to the next
SAME_ENERGY = 1e-5  # Ha
LOW_TRIPLET = 1.0 / HARTREE  # with less curvature against flipping spins, the triplet is computed for comparison
COMPARISON_SLACK = 100.0  # its energy needs less of an SCF than levels do
LEAST_CYCLES = 4  # in one job, since DIIS starts afresh in each
SAVE_INTERVAL = 5.0  # seconds


@dataclass(frozen=True)
class Converged:
    mol: Any
    potential: Potential
    state: Determinant
    cycles: int
    remedied: bool
    """Whether the second-order solver was needed."""
    stability: Stability
    warnings: list[str]

    @property
    def factors(self) -> list[Array]:
        return self.state.space.factors(self.state.occupied)


@dataclass
class Progress:
    """Counts the cycles, saves their orbitals for a later job, and stops this one in time."""

    team: Team
    path: Path
    fingerprint: str
    limit: float
    cycles: int = 0
    is_descending: bool = False
    """Once the second-order solver has taken over, DIIS must not undo its work."""
    _cycles_here: int = 0
    _last_save: float = field(default_factory=time.monotonic)

    def saved_factors(self) -> list[Array] | None:
        with suppress(StageFileError, KeyError):
            file = StageFile(self.path, self.fingerprint)
            factors = [file[f"factor{spin}"] for spin in range(file.meta["spins"])]
            self.cycles, self.is_descending = file.meta["cycles"], file.meta["is_descending"]
            return factors
        return None

    def save(self, state: Determinant) -> None:
        arrays = {f"factor{spin}": factor for spin, factor in enumerate(state.space.factors(state.occupied))}
        meta = {"cycles": self.cycles, "spins": len(arrays), "is_descending": self.is_descending}
        WorkFile(self.team, self.path, self.fingerprint, {}).complete(arrays, meta)
        self._last_save = time.monotonic()

    def __call__(self, state: Determinant) -> None:
        team, self.cycles, self._cycles_here = self.team, self.cycles + 1, self._cycles_here + 1
        late = any(team.gather(team.is_late() and state.gradient > self.limit and self._cycles_here >= LEAST_CYCLES))
        if team.broadcast(late or time.monotonic() - self._last_save > SAVE_INTERVAL):
            self.save(state)
        team.stop_if(late)


def atomic_factors(mol: Any, spins: int) -> list[Array]:
    """Of the density of free atoms."""
    try:
        density = scf.hf.init_guess_by_minao(mol)
    except (AssertionError, IndexError, KeyError, ValueError, RuntimeError):  # PySCF does not know every ECP's core
        return [np.zeros((mol.nao, 0))] * spins
    used = np.asarray(density.mo_occ) > 0
    return [np.asarray(density.mo_coeff)[:, used] * np.sqrt(np.asarray(density.mo_occ)[used] / spins)] * spins


@dataclass
class Solver:
    space: Space
    potential: Potential
    rough: Potential | None
    cycles: int
    progress: Progress

    def from_density(self, factors: Sequence[Array], counts: Sequence[int], limit: float, observe: Any) -> Determinant:
        """Iterate with DIIS. The result may not be converged."""
        space, first = self.space, self.rough or self.potential
        state = space.determinant(space.lowest(space.fock(first(factors)), counts), first)
        if self.rough:
            state = extrapolate_roughly(state, self.rough, self.potential, limit, self.cycles, observe)
        return extrapolate(state, self.potential, limit / 2, (self.cycles + 1) // 2, observe)

    def stationary(self, state: Determinant) -> Determinant:
        """A converged state, by the second-order solver if it is not one yet."""
        progress = self.progress
        if state.gradient >= progress.limit:
            progress.is_descending = True
            state = descend(state, self.potential, progress.limit, self.cycles, progress)
        if state.gradient >= progress.limit:
            progress.save(state)
            raise ScfError(
                "The SCF did not converge, neither by DIIS nor by the second-order solver. Check the geometry, "
                "charge and spin (a system with no gap needs another --spin), or raise --scf-cycles."
            )
        return state

    def hessian(self, state: Determinant, flips_spin: bool = False) -> Hessian:
        return Hessian(state, self.rough or self.potential, None if self.rough else state.field, flips_spin)

    def minimum(self, state: Determinant) -> Determinant:
        """Follow each instability down, until there is none."""
        for _ in range(MOST_DESCENTS):
            hessian = self.hessian(state)
            curvature, mode = hessian.lowest_mode()
            if curvature > -FLAT or (start := step_down(hessian, mode, self.potential)) is None:
                return state
            before, state = state.energy, self.stationary(start)
            if state.energy > before - SAME_ENERGY:
                return state
        raise ScfError(
            f"The SCF is still on a saddle point after {MOST_DESCENTS} descents. Check the geometry, charge and spin."
        )

    def unrestricted(self, closed: Determinant) -> Determinant:
        """Let the two spins differ, if that lowers the energy."""
        hessian = self.hessian(closed, flips_spin=True)
        curvature, mode = hessian.lowest_mode()
        start = step_down(hessian, mode, self.potential) if curvature < -FLAT else None
        return self.stationary(start or self.space.determinant(closed.occupied * 2, self.potential))

    def lower_states(self, closed: Determinant) -> list[str]:
        """Warnings of open shells that lie below a closed one."""
        hessian, warnings = self.hessian(closed, flips_spin=True), []
        curvature, mode = hessian.lowest_mode()
        if curvature < LOW_TRIPLET:
            (count,), limit = closed.counts, COMPARISON_SLACK * self.progress.limit
            factors = self.space.factors(closed.occupied * 2)
            triplet = self.from_density(factors, (count + 1, count - 1), limit, lambda state: None)
            triplet = descend(triplet, self.potential, limit, self.cycles, lambda state: None)
            if triplet.energy < closed.energy - SAME_ENERGY:  # converged or not, it is an upper bound
                gain = (closed.energy - triplet.energy) * HARTREE
                warnings.append(
                    f"The triplet lies lower than this closed shell, by {gain:.2f} eV in the mean field. "
                    "Take it with --spin 2."
                )
        if curvature < -FLAT and step_down(hessian, mode, self.potential):
            warnings.append(
                "A solution in which the two spins differ lies lower than this closed shell. "
                "Take it with --broken-symmetry."
            )
        return warnings


def converge(job: Job, team: Team, folder: Path, guess: Sequence[Array] | None = None, slack: float = 1.0) -> Converged:
    """`guess` holds the factors of a density to start from, and `slack` loosens the convergence."""
    system, settings = job.system, job.settings
    team.room(MATRICES * job.spins * system.size(system.basis) ** 2, "The SCF")
    mol = build_mole(system)
    space, potential = Space.of(team, mol, settings.relativity), Potential(team, system, settings, mol, folder, False)
    if system.electrons[0] > (size := space.orthonormal.shape[1]):
        raise InputError(f"The basis has only {size} independent functions. Choose a larger --basis.")
    use_rough = mol.nao >= ROUGH_FROM and not potential.exchanges
    rough = Potential(team, system, settings, mol, folder, rough=True) if use_rough else None
    limit = slack * GRADIENT * max(1.0, sum(system.electrons) / 20) ** 0.5
    progress = Progress(team, folder / "scf.h5", job.fingerprint("dft"), limit)
    solver = Solver(space, potential, rough, settings.scf_cycles, progress)

    factors = guess or progress.saved_factors() or atomic_factors(mol, 1 + bool(mol.spin))
    if progress.is_descending:
        occupied = [space.orthonormalised(space.orthonormal.T @ (space.overlap @ factor)) for factor in factors]
        state = space.determinant(occupied, potential)
    else:
        state = solver.from_density(factors, system.electrons[: len(factors)], limit, progress)
    state = solver.stationary(state)
    if job.spins > len(state.occupied):
        state = solver.unrestricted(state)

    stability: Stability = "tested" if settings.stability else "untested"
    if settings.stability and job.spins == 1 and screened_curvature(state, rough or potential) > 0:
        stability = "screened"
    if stability == "tested":
        state = solver.minimum(state)
    warnings = solver.lower_states(state) if stability == "tested" and job.spins == 1 else []
    return Converged(mol, potential, state, progress.cycles, progress.is_descending, stability, warnings)
