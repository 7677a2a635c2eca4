"""The nearest minimum of the energy in GFN2-xTB (Bannwarth, Ehlert and Grimme, 2019), through tblite."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorError
from ase.optimize import BFGS
from scipy.linalg import null_space
from tblite.ase import TBLite
from tblite.interface import Calculator

from ..engine.runtime.arrays import Array
from ..engine.system import BOHR, HARTREE

LARGEST_FORCE = 2e-3  # eV/Å
STEPS, STEPS_PER_ATOM = 100, 20
SCC_ACCURACY = 0.05  # times tblite's thresholds; differences of forces need it
DIFFERENCE = 1e-3  # Å, the step for the Hessian
FLAT = 0.02  # eV/Å²; a smaller negative curvature is noise
PUSH = 0.3  # Å, along a direction of negative curvature
SAME_ENERGY = 1e-3  # eV
MOST_SADDLES = 5


@dataclass(frozen=True)
class Stationary:
    """A geometry without forces on its atoms, in Å and eV."""

    positions: Array
    energy: float


@dataclass(frozen=True)
class Surface:
    """The energy of one state as a function of the positions. A method gives None where it does not converge."""

    symbols: list[str]
    charge: int
    spin: int
    """0 stands for the lowest that the valence electrons allow."""

    def _atoms(self, positions: Array) -> Atoms:
        state: dict[str, Any] = {"multiplicity": self.spin + 1, "spin_polarization": 1.0} if self.spin else {}
        calculator = TBLite(method="GFN2-xTB", charge=self.charge, accuracy=SCC_ACCURACY, verbosity=0, **state)
        return Atoms(self.symbols, positions, calculator=calculator)

    def descend(self, start: Array) -> Stationary | None:
        atoms = self._atoms(start)
        try:
            is_converged = BFGS(atoms, logfile=None).run(LARGEST_FORCE, STEPS + STEPS_PER_ATOM * len(atoms))
        except CalculatorError:
            return None
        return Stationary(atoms.positions, atoms.get_potential_energy()) if is_converged else None

    def softest_mode(self, positions: Array) -> tuple[float, Array]:
        """The Hessian's lowest eigenvalue and its vector, without translations and rotations."""
        atoms = self._atoms(positions)
        forces, rows = atoms.get_forces(), []
        for step in DIFFERENCE * np.eye(positions.size):
            atoms.positions = positions + step.reshape(-1, 3)
            rows.append((forces - atoms.get_forces()).ravel() / DIFFERENCE)
        translations = np.tile(np.eye(3), len(positions))
        rotations = [np.cross(axis, positions - positions.mean(axis=0)).ravel() for axis in np.eye(3)]
        internal = null_space(np.vstack([translations, rotations]), rcond=1e-2)  # a linear molecule has two rotations
        hessian = internal.T @ np.array(rows) @ internal
        curvatures, modes = np.linalg.eigh((hessian + hessian.T) / 2)
        return curvatures[0], (internal @ modes[:, 0]).reshape(-1, 3)

    def leave_saddles(self, point: Stationary) -> Stationary | None:
        """The point itself if it is a minimum, or else the minimum below it."""
        for _ in range(MOST_SADDLES):
            try:
                curvature, mode = self.softest_mode(point.positions)
            except CalculatorError:
                return None
            if curvature > -FLAT:
                return point
            if (lower := self.descend(point.positions + PUSH * mode)) is None:
                return None
            if lower.energy > point.energy - SAME_ENERGY:
                return point
            point = lower
        return None

    def gap(self, positions: Array) -> float:
        """Between the HOMO and the LUMO of the closed shell, in eV."""
        calculator = Calculator("GFN2-xTB", Atoms(self.symbols).numbers, positions / BOHR, self.charge)
        calculator.set("verbosity", 0)
        try:
            result = calculator.singlepoint()
        except RuntimeError:  # charges swing between levels that have no gap
            return 0.0
        occupied = round(result["orbital-occupations"].sum() / 2)
        frontier = result["orbital-energies"][max(occupied - 1, 0) : occupied + 1]
        return float(np.ptp(frontier)) * HARTREE if len(frontier) == 2 else np.inf
