"""The periodic stage: relax the monolayer's cell with PBE-D3, and give its all-electron PBE gap."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.optimize import BFGS

from ..errors import ConvergenceError, InputError, StageFileError
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..system import BOHR, HARTREE
from ..task import Task
from .monolayer import COUNTS, Monolayer
from .slab import PSEUDOPOTENTIAL, Slab, gap_of

STIFFNESS = np.array([0.11, 0.11, 0.17, 0.15])  # Ha per bohr² or rad² of one bond or angle: the first Hessian
STEPS, LONGEST_STEP = 20, 0.1  # the second in bohr or radians
LAST_STEP = 0.005 / BOHR  # the relaxation ends with a step that changes no length of the cell by more


def _relax(slab: Slab, team: Team, path: Path) -> tuple[Monolayer, list[list[float]]]:
    """The cell; and for each geometry its a and b in Å, and its energy and gap in eV.

    Quasi-Newton steps in bonds and angles, which are scaled so that the first Hessian is 1.
    """
    scale, inverse, fingerprint = np.sqrt(COUNTS * STIFFNESS), BFGS(init_scale=1.0), slab.task.fingerprint
    inverse.initialize(len(scale), "inv_hess")
    layer, history, density, last = slab.start, [], None, None
    with suppress(StageFileError):
        saved = StageFile(path, fingerprint)
        layer, history = Monolayer(*saved["layer"]), saved.meta["history"]
        if saved.meta["is_relaxed"]:
            return layer, history
    for _ in range(STEPS):
        with team.step():
            scf = slab.valence_scf(layer, density)
            density, gradient = scf.make_rdm1(), slab.gradient(layer, scf) / scale
        history.append(
            [layer.a * BOHR, layer.b * BOHR, (scf.e_tot + slab.dispersion(layer)) * HARTREE, gap_of(scf) * HARTREE]
        )
        log("Cell {}: a = {:.4f} Å, b = {:.4f} Å, energy {:.5f} eV, gap {:.3f} eV".format(len(history), *history[-1]))
        if last:
            inverse.update(layer.valence * scale - last[0], gradient - last[1])
        last, step = (layer.valence * scale, gradient), -inverse.dot(gradient) / scale
        step /= max(1.0, np.abs(step).max() / LONGEST_STEP)
        before, layer = layer, Monolayer.from_valence(layer.valence + step)
        meta = {"history": history, "is_relaxed": bool(np.abs(np.subtract(layer, before)).max() < LAST_STEP)}
        WorkFile(team, path, fingerprint, {}).complete({"layer": np.array(layer)}, meta)
        if meta["is_relaxed"]:
            return layer, history
        team.stop_if(team.is_late())
    raise ConvergenceError(f"The cell did not relax in {STEPS} steps. Run again to go on, or give more --kpoints.")


def run(task: Task, team: Team, folder: Path) -> StageFile:
    if task.lattice is None or set(task.system.kinds) != {"P"} or task.system.ecp or team.size > 1:
        raise InputError("The periodic stage needs phosphorene's cell, k-points, an all-electron basis and one rank.")
    start = Monolayer.from_atoms(np.array(task.lattice.vectors), task.system.positions)
    slab = Slab(task, task.lattice.kpoints, start, team.budget / 2**20)
    layer, history = _relax(slab, team, folder / "geometry.h5")
    scf = slab.all_electron_scf(layer)
    meta = {
        **{name: float(length * BOHR) for name, length in layer._asdict().items()},
        "gap": gap_of(scf) * HARTREE,
        "kpoints": task.lattice.kpoints,
        "relaxed_with": f"PBE-D3, {PSEUDOPOTENTIAL}, {slab.valence_basis}",
        "history": history,
        "warnings": [],
    }
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete({}, meta)
