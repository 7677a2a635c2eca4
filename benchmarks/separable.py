"""HOMO and LUMO by `separable` against `dense`, in meV: `separable.py [CAS_NUMBER ...]`.

phosphorene.py has the sheets.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from harness import alkane, discard, from_gw100, load, run, save, setup

from aiida_lowgw.systems.molecule import Molecule

MOLECULES = ("7732-18-5", "7803-62-5", "7647-14-5", "7783-60-0", "7784-42-1", "19287-45-7", "7758-02-3", "7553-56-2")
MOLECULES += ("12190-70-4", "7783-63-3", "7580-67-8", "71-43-2")


def errors(structure: Molecule, protocol: str, **settings: Any) -> list[float]:
    energies = []
    for algorithm in ("dense", "separable"):
        prepared = setup(structure, protocol, algorithm=algorithm, levels=(1, 1), **settings)
        energies.append([level["g0w0"] for level in run(prepared, "self_energy")["levels"]])
        discard(prepared, ("screening", "self_energy"))
    return [round(1e3 * (ours - dense), 2) for dense, ours in zip(*energies, strict=True)]


if __name__ == "__main__":
    oxygen = Molecule(["O", "O"], np.array([[0, 0, 0], [0, 0, 1.2075]])).check()
    results = load("separable") | {"O2, triplet": errors(oxygen, "balanced", spin=2)}
    for structure in from_gw100(sys.argv[1:] or MOLECULES):
        results[structure.formula] = errors(structure, "balanced")
        save("separable", results)
    save("separable", results | {"C32H66": errors(alkane(32), "fast", points=6)})
