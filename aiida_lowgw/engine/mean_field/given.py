"""A mean field whose occupied orbitals come from a user's file, in the place of the SCF."""

from __future__ import annotations

import hashlib
from pathlib import Path

import numpy as np

from ..basis.molecule import build_mole
from ..errors import InputError
from ..linalg.algebra import Algebra
from ..linalg.matrix import largest
from ..runtime.arrays import Array
from ..task import Task
from . import ORBITALS
from .determinant import Space
from .potential import Potential
from .scf import Converged
from .terms.term import Setup

LARGEST_COUPLING = 1e-3  # Ha, of the Fock matrix between an occupied and an unoccupied orbital


def digest(orbitals: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(orbitals, dtype=float).tobytes()).hexdigest()


def take_orbitals(task: Task, algebra: Algebra, folder: Path) -> Converged:
    """They must be self-consistent for the task's functional. Their energies come from its Fock matrix."""
    system, settings, path = task.system, task.settings, folder / ORBITALS
    if not path.exists() or digest(given := np.load(path, allow_pickle=False)) != settings.orbitals:
        raise InputError(f"The settings name given orbitals, but {ORBITALS} is missing or holds others.")
    mol = build_mole(system)
    space, potential = Space.of(algebra, task, mol), Potential.accurate(Setup(algebra, task, mol))
    factors = [algebra.distributed(own[:, :count]) for own, count in zip(given, system.electrons, strict=False)]
    state = space.determinant(space.occupied_by(factors), potential)
    if (coupling := algebra.team.broadcast(max(map(largest, state.residuals)))) > LARGEST_COUPLING:
        raise InputError(
            f"The file's orbitals are not those of --xc {settings.xc}: they miss self-consistency by "
            f"{coupling:.1e} Ha. Name the functional, and the --relativity, with which they were converged."
            + " A Molden file is taken to have def2's ECPs; for others, give the checkpoint."
            * bool(system.ecp)
        )
    return Converged(mol, potential, state, 0, False, "untested", [], None, potential.setup.fit_errors)
