"""PDB and GROMACS files, whose atoms have names, from which the elements may have to be guessed."""

from __future__ import annotations

import io
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
from ase.data import atomic_numbers
from ase.io.proteindatabank import read_proteindatabank
from scipy.spatial import KDTree

from ...engine.errors import InputError
from ...engine.runtime.arrays import Array
from ..molecule import BONDED, Molecule, check_atom_count
from ..sense import LONGEST_BOND, NOBLE_GASES, SHORTEST_BOND, refuse_bare_skeleton, single_bond
from .labels import coordinates, labelled_molecule, no_element
from .source import Contents, Source
from .statements import read_title, state

NANOMETRE = 10.0  # Å
SHORTEST_OF_TWO_LETTERS = 0.8  # of a single bond; CA, HG and PB are C, H and P if their neighbour is any closer
LONGEST_OF_LIGHT = 1.13  # of a single bond; C2 at the distance of a chlorine is no carbon
_VIRTUAL_SITE = re.compile(r"(?i)(?:M|MW|OM|EPW?|LP[A-Z]?|DUM?|MC(?:H3|B|G)|MNH?[23]?|MNZ)\d*")


def _is_virtual(name: str) -> bool:
    return bool(_VIRTUAL_SITE.fullmatch(name)) and not re.fullmatch(r"(?i)mn\d*", name)


def _candidates(name: str) -> list[str]:
    """The elements that a name starts with, the shorter first."""
    letters = re.sub(r"^\d+", "", name).capitalize()
    symbols = [{"D": "H"}.get(letters[:1], letters[:1]), letters[:2]]
    return [symbol for symbol in dict.fromkeys(symbols) if atomic_numbers.get(symbol)]


def guess_elements(names: Sequence[str], known: Sequence[str], positions: Array) -> list[str]:
    """Of the atoms whose element is not `known`. Each must agree with the distance to its nearest neighbour."""
    options = [[symbol] if symbol else _candidates(name) for name, symbol in zip(names, known, strict=True)]
    for atom in (atom for atom, own in enumerate(options) if not own):
        raise InputError(f"Atom {atom + 1}: {no_element(names[atom])}")
    if len(names) == 1 or all(known) or not np.isfinite(positions).all():
        return [own[-1] for own in options]
    distances, neighbours = (column[:, 0] for column in KDTree(positions).query(positions, k=[2]))
    symbols = [own[0] for own in options]

    def stretch(atom: int, symbol: str) -> float:
        return distances[atom] / single_bond(symbol, symbols[neighbours[atom]])

    for _ in range(2):  # the second time, the neighbours are right too
        for atom, (first, *rest) in enumerate(options):
            for second in rest:
                fits = stretch(atom, second) > (LONGEST_BOND if second in NOBLE_GASES else SHORTEST_OF_TWO_LETTERS)
                is_too_far = stretch(atom, first) > LONGEST_OF_LIGHT and stretch(atom, second) > SHORTEST_BOND
                symbols[atom] = second if fits or (is_too_far and second not in NOBLE_GASES) else first
    for atom in (atom for atom, symbol in enumerate(known) if not symbol):
        symbol, ratio = symbols[atom], stretch(atom, symbols[atom])
        is_light = {symbol, symbols[neighbours[atom]]} <= set("HCNO")
        is_named_in_full = re.sub(r"[\d+-]", "", names[atom]).capitalize() == symbol
        may_be_alone = symbol == "O" or (is_named_in_full and symbol not in ("H", "C", "N"))
        is_bonded = SHORTEST_BOND < ratio <= (LONGEST_OF_LIGHT if is_light else BONDED)
        if not (is_bonded or (may_be_alone and ratio > BONDED)):
            raise InputError(
                f"The name {names[atom]!r} of atom {atom + 1} suggests {symbol}, but its nearest neighbour is "
                f"{distances[atom]:.2f} Å away. Give the elements, in columns 77 and 78 of a PDB file or as xyz."
            )
    return symbols


def named_molecule(names: Sequence[str], known: Sequence[str], positions: Array, title: str = "") -> Molecule:
    """Unchecked, and without the virtual sites of a force field."""
    real = [k for k, name in enumerate(names) if not _is_virtual(known[k] or name)]
    check_atom_count(len(real))
    symbols = guess_elements([names[k] for k in real], [known[k] for k in real], positions[real])
    molecule = labelled_molecule(symbols, positions[real], title)
    if virtual := sorted({names[k] for k in set(range(len(names))) - set(real)}):
        molecule.notes.append(f"Virtual sites are no atoms, and were left out: {', '.join(virtual[:8])}.")
    read_title(molecule)
    return molecule


def _one_location(atoms: list[str]) -> tuple[list[str], list[str]]:
    """The lines of each residue's most occupied alternate location, and the names of those that were taken."""
    occupancies: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for line in (line for line in atoms if line[16] != " "):
        occupancies[line[21:27]][line[16]].append(float(line[54:60].strip() or 0))
    best = {residue: max(own, key=lambda name: round(np.mean(own[name]), 3)) for residue, own in occupancies.items()}
    return [line for line in atoms if line[16] in (" ", best.get(line[21:27]))], sorted(set(best.values()))


def _pdb_model(header: str, model: str) -> Molecule:
    atoms = [line.ljust(80) for line in re.findall(r"(?m)^(?:ATOM|HETATM).*", model)]
    check_atom_count(len(atoms))
    atoms, locations = _one_location(atoms)
    # ASE reads the cell and the positions; it would take the name CA for calcium, and CL1 for carbon.
    placed = [f"HETATM{line[6:22]}   1{line[26:76]} C" for line in atoms]
    parsed = read_proteindatabank(io.StringIO("\n".join([*re.findall(r"(?m)^CRYST1.*", header + model)[-1:], *placed])))
    title = " ".join(re.findall(r"(?m)^(?:TITLE|COMPND) *(.*?) *$", header))
    known = [re.sub(r"[^A-Za-z]", "", line[76:78]).capitalize() for line in atoms]
    known = ["H" if symbol == "D" else symbol for symbol in known]
    molecule = named_molecule([line[12:16].strip() for line in atoms], known, parsed.positions, title)
    signed = [re.fullmatch(r"(\d?)([+-])(\d?)", line[78:80].strip()) for line in atoms]
    if charges := [int(match[2] + (match[1] or match[3] or "1")) for match in signed if match]:
        state(molecule, charge=sum(charges))
    if locations:
        molecule.notes.append(
            f"The file has alternate locations; the most occupied, {', '.join(locations)}, was taken."
        )
    if shared := Counter(0 < float(line[54:60].strip() or 1) < 1 and line[16] == " " for line in atoms)[True]:
        molecule.notes.append(f"{shared} atom(s) have an occupancy below 1, and were taken as whole atoms.")
    return refuse_bare_skeleton(molecule.check(parsed.cell[:], parsed.pbc))


def read_pdb(source: Source) -> Contents:
    if shifted := re.search(
        r"(?mi)^(?!ATOM|HETATM)\W+(?:ATOM|HETATM)\s*\d+ .*\d\.\d.*|^(?-i:atom|hetatm) +\d.*", source.text
    ):
        raise InputError(f"The record {shifted[0][:30]!r} does not start with ATOM or HETATM. Correct its columns.")
    parts = re.split(r"(?m)^(?:END|MODEL)\w*\b.*$", source.text)
    models = [part for part in parts if re.search(r"(?m)^(?:ATOM|HETATM)", part)] or parts[:1]
    header = re.split(r"(?m)^(?:ATOM|HETATM)", source.text, maxsplit=1)[0]
    return Contents([partial(_pdb_model, header, model) for model in models])


def _gro_frame(title: str, atoms: list[str], box: str) -> Molecule:
    """ASE would read only three decimals, and only one frame."""
    first = atoms[0].index(".", 20)
    width = atoms[0].index(".", first + 1) - first
    fields = ([line[20 + k * width : 20 + (k + 1) * width].strip() for k in range(3)] for line in atoms)
    positions = NANOMETRE * np.array(list(map(coordinates, fields, atoms)))
    molecule = named_molecule([line[10:15].strip() for line in atoms], [""] * len(atoms), positions, title)
    cell, lengths = np.zeros(9), [NANOMETRE * float(token) for token in box.split()]
    cell[[0, 4, 8, 1, 2, 3, 5, 6, 7][: len(lengths)]] = lengths
    return refuse_bare_skeleton(molecule.check(cell.reshape(3, 3), (True,) * 3))


def read_gro(source: Source) -> Contents:
    lines, frames, start = source.text.rstrip().split("\n"), [], 0
    while start < len(lines):
        count = int(lines[start + 1])
        check_atom_count(count)
        end = start + 2 + count
        if end >= len(lines) or len(lines[end].split()) not in (3, 9):
            raise InputError(
                f"Line {start + 2} announces {count} atoms, but no box follows so many. Correct the count."
            )
        frames.append(partial(_gro_frame, lines[start], lines[start + 2 : end], lines[end]))
        start = end + 1
    return Contents(frames)
