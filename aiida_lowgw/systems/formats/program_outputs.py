"""Other programs' results: their logs and fchk files through cclib, and Molden files."""

from __future__ import annotations

import logging
import re
from functools import partial
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ...engine.errors import InputError
from ...engine.runtime.arrays import Array
from ...engine.system import BOHR
from ..molecule import Molecule
from .labels import coordinates, element, labelled_molecule, number
from .program_inputs import refuse_features
from .source import Contents, Source
from .statements import WHOLE, state

LARGEST_CHARGE = 8  # more means that a Molden file lacks orbitals, or does not tell of an ECP
SIGNATURES = {  # of each of cclib's parsers
    "FChk": r"^Number of atoms +I +\d+",
    "Gaussian": r"Entering Gaussian System|Gaussian, Inc\.",
    "ORCA": r"O   R   C   A",
    "NWChem": r"Northwest Computational Chemistry Package",
    "Psi4": r"Psi4: An Open-Source",
    "QChem": r"A Quantum Leap Into The Future|Welcome to Q-Chem",
    "Molpro": r"PROGRAM SYSTEM MOLPRO",
    "GAMESSUK": r"G A M E S S - U K",
    "GAMESS": r"GAMESS VERSION|Firefly \(PC GAMESS\)",
    "DALTON": r"Dalton - An Electronic Structure Program",
    "ADF": r"Amsterdam Density Functional",
    "Jaguar": r"Jaguar version",
    "Molcas": r"This run of MOLCAS",
    "MOPAC": r"\*\*.*MOPAC ?(?:20|v)",
}
_NOT_READ = {
    r"^[ \t]*(?:\w{1,2}-bq\b|bq\w*|@\w{1,2}|gh\(\w+\)|\w{1,2}\(gh\)|\|[ \t]*\d+>[ \t]*\w{1,2}[ \t]*:)\S*"
    r"(?:[ \t]+-?[\d.]+){3}": "ghost atoms",
    r"^[ \t]*tv(?:[ \t]+-?[\d.]+){3}": "a periodic cell",
    r"^ ONIOM: ": "layers",
}


def parser_of(text: str) -> str | None:
    head = text[:200_000]
    return next((name for name, pattern in SIGNATURES.items() if re.search(pattern, head, re.MULTILINE)), None)


def _fchk_nuclear_charges(text: str) -> list[float]:
    match = re.search(r"(?m)^Nuclear charges +R +N= *\d+\n([-+.\dE\s]*?)^[A-Z]", text)
    return [float(token) for token in match[1].split()] if match else []


def _step(data: Any, step: int, ghosts: list[int]) -> Molecule:
    molecule = labelled_molecule([str(z) for z in data.atomnos], data.atomcoords[step])
    molecule.ghosts = ghosts
    charge, multiplicity = getattr(data, "charge", None), getattr(data, "mult", None)
    state(molecule, None if charge is None else int(charge), None if multiplicity is None else int(multiplicity) - 1)
    if charge is None or multiplicity is None:
        molecule.notes.append("The output's charge or multiplicity could not be read. Give --charge and --spin.")
    if getattr(data, "optdone", True) in (False, []):
        molecule.notes.append("The output's geometry optimisation did not converge.")
    return molecule.check()


def read_output(source: Source) -> Contents:
    from cclib import parser

    name = parser_of(source.text) or ""
    refuse_features(source.text, _NOT_READ)
    with source.clean_copy("output.log") as copy:
        reader = getattr(parser, name)(str(copy), loglevel=logging.CRITICAL + 1)
        if name == "FChk":  # only its geometry is needed, and it may hold no orbitals
            reader.after_parsing = lambda: None
        try:
            data = reader.parse()
        finally:
            reader.inputfile.close()
    if not len(getattr(data, "atomcoords", ())) or np.shape(data.atomcoords)[1:] != (len(data.atomnos), 3):
        raise InputError(f"cclib finds no whole geometry in this output of {name}. Save the structure as xyz.")
    ghosts = [atom for atom, charge in enumerate(_fchk_nuclear_charges(source.text)) if not charge]
    return Contents([partial(_step, data, step, ghosts) for step in range(len(data.atomcoords))])


def molden_atoms(text: str) -> tuple[Molecule, Array]:
    """And their charges, less the electrons of an ECP. The libraries need a basis, and pass over ECPs or ghosts."""
    parts = re.split(r"(?m)^[ \t]*\[([\w -]+)\](.*)$", text)
    sections = {name.lower(): (rest, body) for name, rest, body in zip(*(parts[k::3] for k in (1, 2, 3)), strict=True)}
    if "atoms" not in sections or "cell" in sections:
        raise InputError("The Molden file has a cell, or no [Atoms]. Save the finite molecule as xyz.")
    unit = sections["atoms"][0].lower()
    rows = [line.split() for line in sections["atoms"][1].split("\n") if line.strip()]
    if not re.search("au|ang|bohr", unit):
        raise InputError("[Atoms] names no unit. Write '[Atoms] AU' or '[Atoms] Angs'.")
    positions = np.array([coordinates(row[3:], " ".join(row)) for row in rows]) * (1.0 if "ang" in unit else BOHR)
    molecule = labelled_molecule([row[0] if element(row[0]) else row[2] for row in rows], positions)
    nuclei = np.array([float(row[2]) for row in rows])
    molecule.ghosts = sorted({*molecule.ghosts, *np.flatnonzero(nuclei == 0).tolist()})
    nuclei[molecule.ghosts] = 0
    for atom, core in re.findall(r"(\d+)\s*:\s*(\d+)", sections.get("core", ("", ""))[1]):
        nuclei[int(atom) - 1] = min(nuclei[int(atom) - 1], atomic_numbers[molecule.symbols[int(atom) - 1]] - int(core))
    for atom, valence in re.findall(r"(\d+)[ \t]+(\d+)", sections.get("pseudo", ("", ""))[1]):
        nuclei[int(atom) - 1] = int(valence)
    orbitals = "\n".join(body for name, body in zip(parts[1::3], parts[3::3], strict=True) if name.lower() == "mo")
    occupations = np.array([number(token) for token in re.findall(r"(?i)occup\s*=\s*(\S+)", orbitals)], dtype=float)
    if occupations.any():
        is_beta = np.array([spin.lower() == "beta" for spin in re.findall(r"(?i)spin\s*=\s*(\w+)", orbitals)])
        charge, is_whole = nuclei.sum() - occupations.sum(), np.abs(occupations - occupations.round()).max() < WHOLE
        has_both_spins = is_beta.any() or occupations.max() > 1
        if has_both_spins and abs(charge) <= LARGEST_CHARGE and abs(charge - round(charge)) < WHOLE:
            unpaired = occupations @ (1 - 2 * is_beta) if is_beta.any() else (occupations.round() == 1).sum()
            state(molecule, round(charge), abs(round(unpaired)) if is_whole else None)
        if molecule.spin is None:
            molecule.notes.append("The occupations do not tell the charge or the spin. Give --charge and --spin.")
    return molecule.check(), nuclei


def read_molden(source: Source) -> Contents:
    return Contents([lambda: molden_atoms(source.text)[0]])
