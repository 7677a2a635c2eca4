"""Solvents, point charges and spin-orbit coupling: `environment.py [CASE | charges | splittings] ...`."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from ase import Atoms
from harness import case, load, molecule, report_of, save, setup

from aiida_lowgw.systems.preparation import Prepared
from aiida_lowgw.systems.reading import from_atoms

METHYL = [(1.034, 0, 2.459), (-0.517, 0.8955, 2.459), (-0.517, -0.8955, 2.459)]
SPLITTINGS = {  # the structure, the spinors in its highest level, and the measured splitting in eV
    "Xe": (Atoms("Xe"), 4, 1.306),
    "HI": (Atoms("IH", [(0, 0, 0), (0, 0, 1.609)]), 2, 0.66),
    "CH3I": (Atoms("ICH3", [(0, 0, 0), (0, 0, 2.132), *METHYL]), 2, 0.62),
    "Ar": (Atoms("Ar"), 4, 0.177),
    "Br2": (Atoms("Br2", [(0, 0, 0), (0, 0, 2.281)]), 2, 0.35),
}


def seconds(prepared: Prepared) -> dict[str, float]:
    """Of the stages that know of a solvent. Their ratio bounds that of the whole run."""
    return {stage: round(report_of(prepared, stage, True)["seconds"], 1) for stage in ("dft", "integrals")}


def solvent(name: str) -> dict[str, Any]:
    dry, wet = seconds(case(name)), seconds(case(name, solvent="water"))
    return {"vacuum": dry, "water": wet, "ratio": round(sum(wet.values()) / sum(dry.values()), 2)}


def charges() -> dict[str, float]:
    """The DFT of benzene, in a shell of random charges."""
    random, results = np.random.default_rng(0), {}
    for count in (1, 1_000, 10_000, 100_000):
        directions = random.standard_normal((count, 3))
        places = directions / np.linalg.norm(directions, axis=1, keepdims=True) * random.uniform(8, 60, (count, 1))
        rows = np.column_stack([random.normal(0, 0.02, count), places]).tolist()
        report = report_of(setup(molecule("benzene"), "fast", point_charges=rows), "dft", True)
        results[str(count)] = round(report["seconds"], 1)
    return results


def splittings() -> dict[str, Any]:
    results: dict[str, Any] = {}
    for name, (atoms, upper, measured) in SPLITTINGS.items():
        results[name] = {"measured": measured}
        for basis in ("def2-TZVPP", "x2c-TZVPall"):
            spinors = report_of(setup(from_atoms(atoms), "fast", basis=basis, spin_orbit=True), "spin_orbit")["spinors"]
            energies = [one["energy"] for one in reversed(spinors) if one["occupied"]]
            results[name][basis] = round(energies[0] - energies[upper], 3)
    return results


if __name__ == "__main__":
    for name in sys.argv[1:] or ("naphthalene-pbe0", "ice64", "charges", "splittings"):
        measured = charges() if name == "charges" else splittings() if name == "splittings" else solvent(name)
        save("environment", load("environment") | {name: measured})
