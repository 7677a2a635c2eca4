"""Whether a structure makes chemical sense: its elements against its bond lengths, and missing hydrogens."""

from __future__ import annotations

from functools import cache

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from scipy.spatial import KDTree

from ..engine.errors import InputError
from ..engine.runtime.arrays import Array
from .molecule import BONDED, Molecule

SHORTEST_BOND, LONGEST_BOND = 0.64, 1.25  # times the length of a single bond
NOBLE_GASES = {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}
VALENCES = {"C": 4, "N": 3, "O": 2}
NONMETALS = {"H", "C", "N", "O", "F", "Si", "P", "S", "Cl", "Se", "Br", "I"}
REPELLING_RADII = {"N": 0.73, "O": 0.72, "F": 0.71}  # Å; lone pairs lengthen the bonds between these
H_H = 0.74  # Å
ORDER_DECAY = 0.185  # a bond's order grows e-fold where it is shorter than a single one by this share (Pauling)
OPEN_VALENCE = 0.7  # from which on an atom counts as lacking a bond
CLEARLY_MISSING = 4  # hydrogens; so many are no carbene and no diradical


@cache
def single_bond(first: str, second: str) -> float:
    """Its usual length in Å."""
    if first in REPELLING_RADII and second in REPELLING_RADII:
        return REPELLING_RADII[first] + REPELLING_RADII[second]
    if first == second == "H":
        return H_H
    return float(covalent_radii[[atomic_numbers[first], atomic_numbers[second]]].sum())


def _bonds(molecule: Molecule) -> tuple[Array, Array]:
    """The pairs of bonded atoms, and their lengths over those of single bonds."""
    symbols, positions = molecule.symbols, molecule.positions
    pairs = KDTree(positions).query_pairs(2 * BONDED * molecule.radii.max(), output_type="ndarray")
    usual = np.array([single_bond(symbols[i], symbols[j]) for i, j in pairs.tolist()])
    ratios = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1) / usual
    return pairs[ratios < BONDED], ratios[ratios < BONDED]


def open_valences(molecule: Molecule) -> Array:
    """The bonds that each C, N and O lacks, with bond orders judged by length. One on a metal lacks none."""
    pairs, ratios = _bonds(molecule)
    orders = np.clip(np.exp((1 - ratios) / ORDER_DECAY), 1, 3)
    lacking = np.array([VALENCES.get(symbol, 0) for symbol in molecule.symbols], dtype=float)
    is_metal = np.array([symbol not in NONMETALS for symbol in molecule.symbols])
    for atoms, partners in (pairs.T, pairs.T[::-1]):
        np.subtract.at(lacking, atoms, np.where(is_metal[partners], np.inf, orders))
    return np.floor(np.maximum(lacking, 0) + 1 - OPEN_VALENCE).astype(int)


def _lacking(molecule: Molecule, charge: int, spin: int) -> tuple[int, str]:
    """How many hydrogens seem to be missing, and where. Charge and spin explain open valences; so does one in CO."""
    lacking = open_valences(molecule)
    count, atoms = int(lacking.sum()), np.flatnonzero(lacking)
    where = ", ".join(map(molecule.name, atoms[:5])) + " and more" * (len(atoms) > 5)
    return count if count - abs(charge) - spin > 1 else 0, where


def refuse_bare_skeleton(molecule: Molecule) -> Molecule:
    """For the formats in which hydrogens are often left out."""
    count, where = _lacking(molecule, molecule.charge or 0, molecule.spin or 0)
    if count >= CLEARLY_MISSING or (count and "H" not in molecule.symbols):
        raise InputError(
            f"Hydrogens seem to be missing from {molecule.formula}: about {count}, on atoms {where}. Add them; "
            "if the structure is meant so, save it as xyz."
        )
    return molecule


def doubts(molecule: Molecule, charge: int, spin: int) -> list[str]:
    """Warnings, since unusual molecules are computed on purpose too."""
    real, warnings = molecule.without_ghosts(), []
    pairs, ratios = _bonds(real)
    if not len(pairs):
        return []
    for (i, j), ratio in zip(pairs.tolist(), ratios, strict=True):
        elements = {real.symbols[i], real.symbols[j]}
        is_inert = elements & {"He", "Ne"} and elements & set(VALENCES)
        if is_inert or (ratio < SHORTEST_BOND and elements & NONMETALS):  # two metals can be as close, as in Cr2
            length = np.linalg.norm(real.positions[i] - real.positions[j])
            warnings.append(
                f"Atoms {real.name(i)} and {real.name(j)} are {length:.2f} Å apart, which is too close for these "
                "elements. Check the elements and the unit."
            )
            break
    count, where = _lacking(real, charge, spin)
    if count:
        warnings.append(
            f"Hydrogens may be missing: the bond lengths leave {count} valences open, on atoms {where}. "
            "Add them, or check the elements, the charge and the spin."
        )
    return warnings
