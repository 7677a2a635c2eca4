"""HOMO and LUMO by `separable` against `dense`, in meV: `separable.py [CASE ...]`.

A case is a CAS number of GW100, or one of `OTHERS`. phosphorene.py has the sheets in their own basis. The 4×4 one in
STO-3G is cut into small regions, so that each reaches only a part of it.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from harness import discard, from_gw100, load, run, save, setup
from structures import alkane

from aiida_lowgw.engine.plan import Plan
from aiida_lowgw.engine.separable.cost import FitCost
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.phosphorene import sheet

MOLECULES = ("7732-18-5", "7803-62-5", "7647-14-5", "7783-60-0", "7784-42-1", "19287-45-7", "7758-02-3", "7553-56-2")
MOLECULES += ("12190-70-4", "7783-63-3", "7580-67-8", "71-43-2")


OTHERS: dict[str, tuple[Molecule, str, dict[str, Any]]] = {  # the structure, the protocol and the settings of each
    "O2, triplet": (Molecule(["O", "O"], np.array([[0, 0, 0], [0, 0, 1.2075]])).check(), "balanced", {"spin": 2}),
    "C32H66": (alkane(32), "fast", {"points": 6}),
    "sheet4": (sheet(4), "fast", {"basis": "sto-3g", "ri_basis": "def2-SVP-RIFIT", "points": 8, "exchange": "ri"}),
}
FORCED_REGIONS = {"C32H66": 4, "sheet4": 16}  # about so many


def measure(structure: Molecule, protocol: str, settings: dict[str, Any], regions: int = 0) -> dict[str, Any]:
    energies = []
    for algorithm in ("dense", "separable"):
        numerics = {"regions": regions} if regions and algorithm == "separable" else "default"
        prepared = setup(structure, protocol, algorithm=algorithm, levels=(1, 1), numerics=numerics, **settings)
        energies.append([level["g0w0"] for level in run(prepared, "self_energy", fresh=False)["levels"]])
        discard(prepared, ("screening", "self_energy"))
    errors = [round(1e3 * (ours - dense), 2) for dense, ours in zip(*energies, strict=True)]
    return {"errors": errors, "regions": len(FitCost(Plan(prepared.job()).sizes).fit.regions)}


if __name__ == "__main__":
    results = load("separable")
    for name in sys.argv[1:] or (*MOLECULES, *OTHERS):
        structure, protocol, settings = OTHERS.get(name) or (from_gw100([name])[0], "balanced", {})
        found = measure(structure, protocol, settings, FORCED_REGIONS.get(name, 0))
        results[name if name in OTHERS else structure.formula] = found
        save("separable", results)
