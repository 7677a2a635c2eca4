"""HOMO and LUMO by `separable` against `dense`, in meV: `separable.py [CASE ...]`.

A case is a CAS number of GW100, or one of `OTHERS`. phosphorene.py has the sheets in their own basis.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from harness import alkane, discard, from_gw100, load, run, save, setup

from aiida_lowgw.engine.integrals.sizes import Sizes
from aiida_lowgw.engine.separable.cost import FitCost
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.phosphorene import sheet

MOLECULES = ("7732-18-5", "7803-62-5", "7647-14-5", "7783-60-0", "7784-42-1", "19287-45-7", "7758-02-3", "7553-56-2")
MOLECULES += ("12190-70-4", "7783-63-3", "7580-67-8", "71-43-2")


OTHERS: dict[str, tuple[Molecule, str, dict[str, Any]]] = {  # the structure, the protocol and the settings of each
    "O2, triplet": (Molecule(["O", "O"], np.array([[0, 0, 0], [0, 0, 1.2075]])).check(), "balanced", {"spin": 2}),
    "C32H66": (alkane(32), "fast", {"points": 6}),
    "sheet5": (sheet(5), "fast", {"basis": "sto-3g", "ri_basis": "def2-SVP-RIFIT", "points": 8, "exchange": "ri"}),
}


def errors(structure: Molecule, protocol: str, settings: dict[str, Any]) -> list[float]:
    energies = []
    for algorithm in ("dense", "separable"):
        prepared = setup(structure, protocol, algorithm=algorithm, levels=(1, 1), **settings)
        energies.append([level["g0w0"] for level in run(prepared, "self_energy")["levels"]])
        discard(prepared, ("screening", "self_energy"))
    print(prepared.formula, "is fitted in", len(FitCost(Sizes(prepared.job())).fit.regions), "regions")
    return [round(1e3 * (ours - dense), 2) for dense, ours in zip(*energies, strict=True)]


if __name__ == "__main__":
    results = load("separable")
    for name in sys.argv[1:] or (*MOLECULES, *OTHERS):
        structure, *rest = OTHERS.get(name) or (from_gw100([name])[0], "balanced", {})
        results[name if name in OTHERS else structure.formula] = errors(structure, *rest)
        save("separable", results)
