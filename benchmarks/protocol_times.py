"""The protocols against PySCF doing the same steps: `protocol_times.py [PROTOCOL ...]`.

Our time is that of the whole command, in a new AiiDA profile. PySCF's is without the start of Python.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from harness import load, save, setup
from peers import pyscf_gw, pyscf_mean_field, refuse_a_slow_peer, with_our_ri_basis
from pyscf.gw.bse import BSE
from pyscf.gw.gw_ac import GWAC
from spectroscopy import DAVIDSON_VECTORS

from aiida_lowgw.engine.basis.orbitals import shifted
from aiida_lowgw.engine.runtime.machine import find_program
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import Prepared
from aiida_lowgw.systems.smiles import Smiles
from aiida_lowgw.systems.writing import structure_text

SMILES = {"ionization": "O=C1OC(=O)C=C1", "optical": "C=O"}  # maleic anhydride and formaldehyde


def ours(structure: Molecule, protocol: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "molecule.xyz")).write_text(structure_text(structure, ".xyz"))
        command, start = (
            [str(find_program("lowgw")), "run", path, "--protocol", protocol, "--json"],
            time.perf_counter(),
        )
        printed = subprocess.check_output(command, env=os.environ | {"AIIDA_PATH": folder})
        seconds, run = round(time.perf_counter() - start, 1), json.loads(printed)
    energies = [part["homo"] for part in run["basis_limit"]] or [state["energy"] for state in run["excitations"][:2]]
    return {"seconds": seconds, "energies": energies, "timings": run["timings"]}


def pyscf_optical(prepared: Prepared) -> list[float]:
    """The lowest triplet and singlet."""
    mf, (below, above), occupied = pyscf_mean_field(prepared), prepared.settings.window, prepared.system.electrons[0]
    levels = np.arange(max(0, occupied - below), min(len(mf.mo_energy), occupied + above))
    gw = with_our_ri_basis(GWAC(mf).set(orbs=levels.tolist()), prepared)
    gw.kernel()
    gw.mo_energy = shifted(mf.mo_energy, mf.mo_occ > 0, levels, gw.mo_energy[levels])
    solver = BSE(gw)
    solver.nroot, solver.max_vec, solver.TDA = prepared.settings.bse, DAVIDSON_VECTORS, True
    return [float(solver.kernel(spin)[0][0]) * HARTREE for spin in "ts"]


def theirs(structure: Molecule, protocol: str) -> dict[str, Any]:
    prepared, start = setup(structure, protocol), time.perf_counter()
    energies = [pyscf_gw(part)["homo"] for part in prepared.parts] or pyscf_optical(prepared)
    return {"seconds": round(time.perf_counter() - start, 1), "energies": energies}


if __name__ == "__main__":
    refuse_a_slow_peer()
    for name in sys.argv[1:] or SMILES:
        molecule = Smiles.parse(SMILES[name]).molecule()
        entry = {"ours": ours(molecule, name), "pyscf": theirs(molecule, name)}
        speedup = round(entry["pyscf"]["seconds"] / entry["ours"]["seconds"], 1)
        save("protocol_times", load("protocol_times") | {name: entry | {"speedup": speedup}})
