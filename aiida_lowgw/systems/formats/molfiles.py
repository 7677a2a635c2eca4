"""MOL, SDF and MOL2 files, through RDKit."""

from __future__ import annotations

import re
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from ase.cell import Cell
from rdkit import Chem, rdBase

from ...engine.errors import InputError
from ..molecule import Molecule, check_atom_count
from ..sense import LONGEST_BOND, SHORTEST_BOND, refuse_bare_skeleton, single_bond
from ..smiles import Drawing, Smiles, sanitized
from .labels import labelled_molecule
from .source import Contents, Source
from .statements import read_atomic_values, read_columns, read_title, state

TAKES_HYDROGENS = {"B", "C", "N", "O", "F", "Si", "P", "S", "Cl", "Ge", "As", "Se", "Br", "Te", "I"}
POLYMERS = {"SRU", "MON", "MER", "COP", "CRO", "MOD", "GRA", "ANY"}  # kinds of a MOL file's groups
_FIELD = re.compile(r"(?m)^>[^<\n]*<([^>\n]*)>.*\n((?:.+\n?)*)")
_COUNTS = re.compile(r"(?m)^[ \d]{6}.*V[23]000\s*$")


def _molecule(parsed: Any, title: str) -> Molecule:
    if parsed is None or not parsed.GetNumConformers():
        raise InputError("RDKit cannot read this record. Check its counts and columns, or export it again.")
    labels = [atom.GetSymbol() if not atom.HasQuery() else "a query" for atom in parsed.GetAtoms()]
    molecule = labelled_molecule(labels, parsed.GetConformer().GetPositions(), title)
    molecule.charge = Chem.GetFormalCharge(parsed) if any(a.GetFormalCharge() for a in parsed.GetAtoms()) else None
    return molecule


def _singlet_centres(block: str) -> int:
    """RDKit counts their two electrons as unpaired."""
    values = [v for line in re.findall(r"(?m)^M  RAD.*", block) for v in re.findall(r"\d+", line)[2::2]]
    return [*values, *re.findall(r"\bRAD=(\d)", block)].count("1")


def _implicit_hydrogens(parsed: Any) -> int:
    return sum(atom.GetTotalNumHs() for atom in parsed.GetAtoms() if atom.GetSymbol() in TAKES_HYDROGENS)


def _is_drawing(molecule: Molecule, parsed: Any, block: str) -> bool:
    """A flat record is one if it says so, leaves out hydrogens, or has bonds of impossible lengths."""
    if parsed.GetConformer().Is3D() and molecule.positions[:, 2].any():
        return False
    ends = ((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in parsed.GetBonds())
    symbols, positions = molecule.symbols, molecule.positions
    ratios = [np.linalg.norm(positions[i] - positions[j]) / single_bond(symbols[i], symbols[j]) for i, j in ends]
    says_so = bool(re.search(r"2D\b", block.split("\n")[1])) and bool(ratios)
    is_odd = not parsed.GetConformer().Is3D() and not all(SHORTEST_BOND < ratio < LONGEST_BOND for ratio in ratios)
    return says_so or is_odd or bool(_implicit_hydrogens(parsed))


def _drawing(molecule: Molecule, parsed: Any) -> Drawing:
    for atom in parsed.GetAtoms():
        atom.SetNoImplicit(atom.GetNoImplicit() or atom.GetSymbol() not in TAKES_HYDROGENS | {"Sb", "Sn"})
    smiles = Smiles.of(sanitized(parsed, "The drawing")).with_state(molecule.charge, molecule.spin, "its record")
    added = len(smiles.symbols) - len(molecule.symbols)
    note = f"The record is a 2D drawing, so only its bonds were used{f', and {added} hydrogen(s) added' * bool(added)}."
    return Drawing(smiles.noting(note, *molecule.notes), molecule.title, molecule.fields)


def _mol_record(record: str) -> Molecule | Drawing:
    if counts := _COUNTS.search(record):  # editors add or trim blank lines, but the header must have three
        header = record[: counts.start()].split("\n")[:-1]
        record = "\n".join(["", "", "", *header][-3:] + [record[counts.start() :]])
    for count in re.findall(r"(?m)^M  V30 COUNTS +(\d+) +(\d+)", record):
        check_atom_count(max(int(count[0]), int(count[1]) // 8))
    block, _, fields = record.partition("\nM  END")
    with rdBase.BlockLogs():
        parsed = Chem.MolFromMolBlock(block.rstrip() + "\nM  END\n", sanitize=False, removeHs=False)
        molecule = _molecule(parsed, block.split("\n")[0])
        parsed.UpdatePropertyCache(strict=False)
    if any(group.GetProp("TYPE") in POLYMERS for group in Chem.GetMolSubstanceGroups(parsed)):
        raise InputError("The record is the repeat unit of a polymer. Build an oligomer of the length that you want.")
    is_drawing = _is_drawing(molecule, parsed, block)
    centres = [atom.GetNumRadicalElectrons() for atom in parsed.GetAtoms()]
    if max(centres) > is_drawing:  # of a drawing's radicals, only those marked as singlet or triplet state a spin
        state(molecule, spin=sum(centres) - 2 * _singlet_centres(block))
    read_columns(molecule, dict(re.findall(r"(?m)^>[^<\n]*<([^>\n]*)>.*\n(.*)", fields)))
    molecule.fields = {name: text.strip() for name, text in _FIELD.findall(fields)}
    read_title(molecule)
    if is_drawing:
        return _drawing(molecule, parsed)
    if implicit := _implicit_hydrogens(parsed):
        raise InputError(
            f"The record leaves {implicit} hydrogen(s) implicit beside {molecule.formula}, with no position. Export it "
            "with all hydrogens, or as a 2D drawing; for a radical or an ion, mark the atom so, or save it as xyz."
        )
    if not parsed.GetConformer().Is3D():
        molecule.notes.append("The record is flat, and was taken as a geometry. If it is a drawing, save it as 2D.")
    return molecule.check()


def read_sdf(source: Source) -> Contents:
    records = re.split(r"(?m)^\$\$\$\$.*\n?", source.text)
    starts = accumulate((record.count("\n") + 1 for record in records), initial=1)
    kept = {line: record for line, record in zip(starts, records, strict=False) if record.strip()}
    return Contents([partial(_mol_record, record) for record in kept.values()], "record", list(kept))


def _mol2_record(record: str) -> Molecule:
    def section(name: str) -> list[list[str]]:
        text = record.partition(f"@<TRIPOS>{name}\n")[2].partition("@<TRIPOS>")[0]
        return [line.split() for line in text.split("\n") if line.strip()]

    atoms, (title, counts) = section("ATOM"), record.split("\n")[1:3]
    check_atom_count(len(atoms))
    if int(counts.split()[0]) != len(atoms):
        raise InputError(f"The record announces {counts.split()[0]} atoms, but has {len(atoms)}. Correct the count.")
    with rdBase.BlockLogs():
        whole = record.rstrip() + "\n" + "@<TRIPOS>BOND\n" * ("@<TRIPOS>BOND" not in record)
        parsed = Chem.MolFromMol2Block(whole, sanitize=False, removeHs=False, cleanupSubstructures=False)
    molecule = _molecule(parsed, title)
    if lone_pairs := len(atoms) - len(molecule.symbols):
        molecule.notes.append(f"{lone_pairs} lone pair(s) of the file are no atoms, and were left out.")
    # The format has no total charge. Best is a list of formal charges, then the partial ones, then the atom types.
    formal = [int(row[1]) for row in section("UNITY_ATOM_ATTR") if row[0] == "charge"]
    molecule.charge = sum(formal) if formal else None
    read_title(molecule)
    read_atomic_values(molecule, np.array([float(row[8]) for row in atoms if len(row) > 8]), None)
    types = [row[5].lower() for row in atoms]
    ammonium = sum(atom.GetAtomicNum() == 7 and atom.GetDegree() == 4 for atom in parsed.GetAtoms())
    if molecule.charge is None and (charge := ammonium + types.count("c.cat") - types.count("o.co2") // 2):
        molecule.notes.append(f"The atom types suggest the charge {charge:+d}, which was not used. Give --charge.")
    refuse_bare_skeleton(molecule.check())
    for row in section("CRYSIN")[:1]:
        molecule.check(Cell.fromcellpar(list(map(float, row[:6])))[:], (True,) * 3)
    return molecule


def read_mol2(source: Source) -> Contents:
    text = re.sub(r"(?m)^#.*\n|[ \t]+$", "", source.text)
    records = re.split(r"(?m)^(?=@<TRIPOS>MOLECULE)", text)[1:]
    return Contents([partial(_mol2_record, record) for record in records], "record")
