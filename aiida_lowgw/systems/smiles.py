"""Molecules from SMILES: RDKit's conformers from a fixed seed, and the lowest of them in a force field."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdDistGeom, rdForceFieldHelpers

from ..engine.errors import InputError
from .molecule import FORCE_FIELD_NOTE, Molecule

SEED, CONFORMERS, STEPS = 7, 10, 2000
MOST_CHARACTERS, MOST_ATOMS = 2000, 300  # with hydrogens; a larger molecule needs a real search for its conformers
CHALCOGENS = {"O", "S", "Se", "Te"}
TRIPLET_NOTE = "It runs as a triplet, as O₂ and its heavier relatives are. In a list, a column spin can say otherwise."


@dataclass(frozen=True)
class Smiles:
    """In RDKit's canonical form, so that two spellings give one geometry."""

    text: str
    charge: int | None = None
    spin: int | None = None

    @classmethod
    def parse(cls, text: str) -> Smiles:
        parsed = _parsed(text)
        radicals = sum(atom.GetNumRadicalElectrons() for atom in parsed.GetAtoms())
        charge = Chem.GetFormalCharge(parsed) if any(atom.GetFormalCharge() for atom in parsed.GetAtoms()) else None
        is_known = all(atom.GetAtomicNum() <= 20 or not atom.GetNumRadicalElectrons() for atom in parsed.GetAtoms())
        return cls(Chem.MolToSmiles(parsed), charge, radicals if radicals > 1 and is_known else None)

    def with_state(self, charge: int | None, spin: int | None) -> Smiles:
        """What a row's other columns say. SMILES fixes the charge, but hardly the spin."""
        if charge is not None and self.charge not in (None, charge):
            raise InputError(f"The SMILES has the charge {self.charge}, but its row gives {charge}. Correct one.")
        return replace(self, charge=self.charge if charge is None else charge, spin=self.spin if spin is None else spin)

    @property
    def symbols(self) -> list[str]:
        return [atom.GetSymbol() for atom in Chem.AddHs(_parsed(self.text)).GetAtoms()]

    def molecule(self) -> Molecule:
        parsed = Chem.AddHs(_parsed(self.text))
        with rdBase.BlockLogs():
            conformer, field = _lowest_conformer(parsed)
        notes = [f"{FORCE_FIELD_NOTE} ({field}), made from SMILES. --relax optimises it by DFT."]
        symbols, positions, spin = self.symbols, parsed.GetConformer(conformer).GetPositions().round(6), self.spin
        if spin is None and not self.charge and len(symbols) == 2 and set(symbols) <= CHALCOGENS:
            spin, notes = 2, [*notes, TRIPLET_NOTE]
        return Molecule(symbols, positions, self.text, self.charge, spin, notes).check()


def _parsed(text: str) -> Any:
    shown = repr(text[:60])
    if not text or len(text) > MOST_CHARACTERS or not text.isascii() or not text.isprintable() or " " in text:
        raise InputError(f"{shown} is no SMILES: it is empty, too long, or has spaces or special characters.")
    with rdBase.BlockLogs():
        if (unchecked := Chem.MolFromSmiles(text, sanitize=False)) is None:
            raise InputError(f"{shown} is no valid SMILES. Check its brackets, ring numbers and elements.")
        if problems := Chem.DetectChemistryProblems(unchecked):
            raise InputError(f"The SMILES {shown} is no molecule: {problems[0].Message().strip()}. Correct it.")
        parsed = Chem.MolFromSmiles(text)
    if parsed is None or not all(atom.GetAtomicNum() for atom in parsed.GetAtoms()):
        raise InputError(f"The SMILES {shown} has an atom that is no element. Replace it.")
    if len(Chem.GetMolFrags(parsed)) > 1:
        raise InputError(f"The SMILES {shown} has several molecules, and does not say where. Give one, or a 3D file.")
    if Chem.AddHs(parsed).GetNumAtoms() > MOST_ATOMS:
        raise InputError(f"The SMILES {shown} has more than {MOST_ATOMS} atoms. Give its geometry as a file.")
    return parsed


def _lowest_conformer(parsed: Any) -> tuple[int, str]:
    """Its number, and the name of the force field."""
    parameters: Any = rdDistGeom.ETKDGv3()
    parameters.randomSeed = SEED
    for parameters.useRandomCoords in (False, True):
        if conformers := list(rdDistGeom.EmbedMultipleConfs(parsed, CONFORMERS, parameters)):
            break
    else:
        raise InputError("RDKit finds no geometry for this SMILES. Check its stereocentres, or give a 3D file.")
    helpers = rdForceFieldHelpers
    # MMFF has no types for radicals, and would take them for other atoms.
    if helpers.MMFFHasAllMoleculeParams(parsed) and not any(a.GetNumRadicalElectrons() for a in parsed.GetAtoms()):
        field, results = "MMFF94", helpers.MMFFOptimizeMoleculeConfs(parsed, maxIters=STEPS)
    elif helpers.UFFHasAllMoleculeParams(parsed):
        field, results = "UFF", helpers.UFFOptimizeMoleculeConfs(parsed, maxIters=STEPS)
    else:
        return conformers[0], "ETKDG alone"
    return conformers[int(np.round([energy for _, energy in results], 4).argmin())], field
