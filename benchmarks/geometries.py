"""Our geometries from SMILES against those of GW100: `geometries.py GW100_FOLDER [CAS...]`.

A bond is right within 5 %. A shape is right if no angle between two bonds is off by more than 10°; rotations about
bonds are free.
"""

import json
import sys
import time
from itertools import combinations
from pathlib import Path

import numpy as np
from ase import Atoms
from rdkit import Chem

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.systems.molecule import BONDED, Molecule
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.systems.smiles import Smiles

BOND, ANGLE = 5.0, 10.0  # per cent, degrees
HERE = Path(__file__).parent


def skeleton(symbols: list[str], is_bond: np.ndarray) -> Chem.Mol:
    """Atoms and bonds, with no orders or charges."""
    graph = Chem.RWMol()
    for symbol in symbols:
        graph.AddAtom(Chem.Atom(symbol))
    for i, j in np.argwhere(np.triu(is_bond, 1)).tolist():
        graph.AddBond(i, j, Chem.BondType.SINGLE)
    return graph.GetMol()


def errors(smiles: Smiles, ours: Molecule, theirs: Molecule) -> tuple[float, float]:
    """The largest of a bond and of an angle, for the numbering of the atoms that fits best."""
    is_bond, a = Chem.GetAdjacencyMatrix(smiles.graph), Atoms(ours.symbols, ours.positions)
    b = Atoms(theirs.symbols, theirs.positions)
    is_near = b.get_all_distances() < BONDED * (theirs.radii[:, None] + theirs.radii)
    matches = skeleton(theirs.symbols, is_near).GetSubstructMatches(skeleton(ours.symbols, is_bond), uniquify=False)
    if not matches or len(a) != len(b):
        raise InputError("The set's structure has other bonds.")
    bonds = np.argwhere(is_bond).tolist()
    angles = [(i, j, k) for j, row in enumerate(is_bond) for i, k in combinations(np.flatnonzero(row), 2)]
    found = []
    for c in (b[list(match)] for match in matches):
        bond = max((100 * (a.get_distance(*pair) / c.get_distance(*pair) - 1) for pair in bonds), key=abs, default=0)
        found.append((bond, max(abs(a.get_angles(angles) - c.get_angles(angles))) if angles else 0))
    return min(found, key=lambda pair: abs(pair[0]) / BOND + pair[1] / ANGLE)


if __name__ == "__main__":
    folder, rows = Path(sys.argv[1]) / "structures", {}
    for line in (HERE / "gw100.smi").read_text().splitlines():
        text, cas = line.split()
        if sys.argv[2:] and cas not in sys.argv[2:]:
            continue
        corrected, start, smiles = folder / f"{cas}v2.xyz", time.process_time(), Smiles.parse(text)
        theirs = read_structure(corrected if corrected.exists() else folder / f"{cas}.xyz")
        try:
            ours, seconds = smiles.molecule(), time.process_time() - start
            bond, angle = errors(smiles, ours, theirs)
            row = {"bond_percent": bond, "angle_degrees": angle, "spin": ours.spin or 0, "seconds": seconds}
            row = {key: round(float(value), 1) for key, value in row.items()}
            row["right"] = bool(abs(bond) <= BOND and angle <= ANGLE and not ours.spin)
        except InputError as error:
            row = {"right": False, "failure": str(error)}
        rows[cas] = {"formula": theirs.formula, **row}
        print(cas, rows[cas], flush=True)
    print(f"{sum(row['right'] for row in rows.values())} of {len(rows)} are right")
    if not sys.argv[2:]:
        lines = ",\n".join(f" {json.dumps(cas)}: {json.dumps(row)}" for cas, row in rows.items())
        (HERE / "results" / "geometries.json").write_text(f"{{\n{lines}\n}}\n")
