"""The relaxation stage: the hydrogens move, or all atoms, with a local functional and D3."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import ConvergenceError, InputError, StageFileError
from ...linalg.matrix import Matrix
from ...runtime.arrays import Array
from ...runtime.log import log
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...system import BOHR, GHOST, HARTREE
from ...task import Task
from ..functional import functional
from ..scf import algebra_for, converge
from .forces import energy_and_gradient
from .hydrogens import HydrogenCoordinates
from .optimiser import geometric
from .saddle import rigid_motions, way_down

STEPS = 150
LARGEST_FORCE = 6e-4  # Ha/bohr, or 0.03 eV/Å: a P-H bond is then right to 0.002 Å
SCF_SLACK = 10.0  # forces need less of an SCF than levels do
PUSH = 0.6  # bohr, off a saddle point: from less, the force on a rotor would pass for none
SAME_ENERGY = 1e-3 / HARTREE
MOST_DESCENTS = 10


class _Done(Exception):  # noqa: N818
    """Ends geomeTRIC's loop: its own criteria also want small steps, which costs SCFs and moves no gap."""


def _at(task: Task, positions: Array, stability: bool) -> Task:
    """The SCF of one step."""
    system = task.system.at(positions)
    numerics = task.numerics.model_copy(update={"exchange": "fitted", "ri_exchange": True})
    return replace(task, system=system, settings=task.settings.replace(stability=stability), numerics=numerics)


def _molecule(task: Task, positions: Array) -> Any:
    molecule = geometric.molecule.Molecule()
    molecule.elem, molecule.xyzs = list(task.system.kinds), [positions * BOHR]
    return molecule


class _Geometry(NamedTuple):
    positions: Array
    energy: float
    gradient: Array


class _Engine(geometric.engine.Engine):
    def __init__(self, task: Task, team: Team, folder: Path, start: Array) -> None:
        super().__init__(_molecule(task, start))
        self.task, self.team, self.folder, self.start = task, team, folder, start
        self.algebra = algebra_for(_at(task, start, stability=False), team)
        self.free = [
            atom for atom, kind in enumerate(task.system.kinds) if kind == "H" or task.settings.free_atoms == "all"
        ]
        self.factors: list[Matrix] | None = None
        self.history: list[list[float]] = []
        self.evaluations = 0

    def evaluate(self, positions: Array) -> _Geometry:
        tested = self.task.settings.stability and self.factors is None  # later steps stay on that solution
        task = _at(self.task, positions := self.team.broadcast(positions), tested)
        scf = converge(task, self.algebra, self.folder, self.factors, SCF_SLACK)
        self.factors = scf.factors
        self.evaluations += 1
        energy, gradient = self.team.broadcast(energy_and_gradient(task, self.team, scf, self.free))
        if len(self.free) == len(gradient):  # the grid stays behind, which leaves a force on the whole
            rigid = rigid_motions(positions)
            gradient = gradient - (rigid @ (gradient.ravel() @ rigid)).reshape(gradient.shape)
        return _Geometry(positions, energy, gradient)

    def calc_new(self, coords: Array, dirname: str) -> dict[str, Any]:
        positions = self.start.copy()
        positions[self.free] = coords.reshape(-1, 3)[self.free]
        WorkFile(self.team, self.folder / "geometry.h5", self.task.fingerprint, {}).complete(
            {"positions": positions}, {}
        )
        self.last = last = self.evaluate(positions)
        force = float(np.linalg.norm(last.gradient, axis=1).max())
        self.history.append([last.energy * HARTREE, force * HARTREE / BOHR])
        log("Geometry {}: energy {:.5f} eV, largest force {:.3f} eV/Å".format(len(self.history), *self.history[-1]))
        if force < LARGEST_FORCE:
            raise _Done
        return {"energy": last.energy, "gradient": last.gradient.ravel()}


def _coordinates(engine: _Engine, molecule: Any) -> Any:
    if engine.task.settings.free_atoms == "hydrogens":
        if len(engine.free) == len(engine.start):
            raise InputError("There are only hydrogens, and so nothing to hold fixed. Use --no-relax.")
        return HydrogenCoordinates(molecule)
    if len(engine.start) == 1:
        engine.calc_new(engine.start, "")  # an atom has no force, so this ends the relaxation
    return geometric.internal.DelocalizedInternalCoordinates(molecule, build=True, connect=False, addcart=False)


def _stationary(engine: _Engine, start: Array) -> _Geometry:
    """Downhill, until the forces vanish."""
    molecule = _molecule(engine.task, start)
    parameters = geometric.params.OptParams(
        maxiter=STEPS, convergence_gmax=1e-6, convergence_grms=1e-6, trust=0.3, tmax=0.5, usedmax=True, subfrctor=0
    )
    try:
        arguments = start.ravel(), molecule, _coordinates(engine, molecule), engine, str(engine.folder), parameters
        with suppress(geometric.errors.GeomOptNotConvergedError):
            geometric.optimize.Optimizer(*arguments, print_info=False).optimizeGeometry()
    except _Done:
        return engine.last
    raise ConvergenceError(
        f"The relaxation did not converge in {STEPS} steps. "
        "Run again to go on from the last geometry, or do without the relaxation."
    )


def _minimum(engine: _Engine, found: _Geometry) -> _Geometry:
    """No force breaks a symmetry, so a symmetric start may end on a saddle point. Push it off, until it is on none."""
    for _ in range(MOST_DESCENTS):
        molecule = _molecule(engine.task, found.positions)
        move = way_down(molecule, found.positions, found.gradient, lambda x: engine.evaluate(x).gradient)
        if move is None:
            return found
        log("This is a saddle point")
        if (lower := _stationary(engine, found.positions + PUSH * move)).energy > found.energy - SAME_ENERGY:
            return found
        found = lower
    raise ConvergenceError(
        f"The relaxation is still on a saddle point after {MOST_DESCENTS} descents. Give a less symmetric start."
    )


def run(task: Task, team: Team, folder: Path) -> StageFile:
    start, xc = task.system.positions, functional(task.settings.xc)
    if any(xc.exact_exchange) or xc.has_vv10 or xc.kind not in ("LDA", "GGA"):
        raise InputError("The relaxation takes LDA and GGA functionals only. Use pbe.")
    if task.settings.relativity == "x2c" or any(kind.startswith(GHOST) for kind in task.system.kinds):
        raise InputError("The relaxation has no forces for X2C or ghost atoms. Relax without them.")
    if task.system.point_charges:
        raise InputError("The relaxation has no forces from point charges. Relax without them.")
    with suppress(StageFileError):
        start = StageFile(folder / "geometry.h5", task.fingerprint)["positions"]
    engine = _Engine(task, team, folder, start)
    logging.getLogger("geometric").setLevel(logging.ERROR)
    first = found = _stationary(engine, start)
    if task.settings.free_atoms == "all" and len(start) > 2:
        found = _minimum(engine, first)
    gain = (first.energy - found.energy) * HARTREE
    note = f"The structure led to a saddle point. The relaxation went on to a minimum, {gain:.2f} eV lower."
    meta = {
        "positions": (found.positions * BOHR).tolist(),
        "history": engine.history,
        "evaluations": engine.evaluations,
        "warnings": [note] * (found is not first),
    }
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete({}, meta)
