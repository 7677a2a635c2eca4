"""Trial geometries for a molecule's bonds, and whether a geometry is still that molecule."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import covalent_radii
from rdkit import Chem
from rdkit.Chem import rdCIPLabeler, rdDistGeom, rdForceFieldHelpers
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from ..engine.runtime.arrays import Array
from .molecule import BONDED
from .sense import NONMETALS
from .smiles import open_valences
from .spin_states import D_BLOCK, F_BLOCK

SEED, CONFORMERS, STEPS = 7, 10, 2000
NEW_BOND = 1.15  # times the sum of the covalent radii; atoms across a small ring are closer than BONDED
STIFFNESS = 30.0  # of a bond, against the repulsion of all atoms, in Å⁻³
LONE_PAIR = 1.0  # Å from its atom
SHUFFLES, SHUFFLE = 20, 2.0  # further starts around an atom with several lone pairs, and their spread in Å
OPPOSITE = np.cos(np.radians(140))
TETRAHEDRAL = (Chem.ChiralType.CHI_TETRAHEDRAL_CW, Chem.ChiralType.CHI_TETRAHEDRAL_CCW)


@dataclass(frozen=True)
class Conformers:
    positions: list[Array]
    are_ranked: bool
    """Whether MMFF94 knows the molecule. Then they are its minima, lowest first."""


def _single_bonds(graph: Any) -> Array:
    """The sum of the covalent radii of each pair of atoms."""
    radii = covalent_radii[[atom.GetAtomicNum() for atom in graph.GetAtoms()]]
    return radii[:, None] + radii


def _lone_pairs(atom: Any) -> int:
    """Of a main-group element. Those of a transition metal take no room."""
    outer = Chem.GetPeriodicTable().GetNOuterElecs(atom.GetAtomicNum()) - atom.GetFormalCharge()
    return 0 if atom.GetAtomicNum() in D_BLOCK | F_BLOCK else max(outer - atom.GetTotalValence(), 0) // 2


def _is_hypervalent(atom: Any) -> bool:
    """Whether its neighbours and lone pairs are more than a tetrahedron holds."""
    return atom.GetDegree() > 1 and atom.GetDegree() + _lone_pairs(atom) > 4


def _axes(atom: Any, positions: Array) -> int:
    """How many pairs of its bonds point in opposite directions."""
    arms = positions[[one.GetIdx() for one in atom.GetNeighbors()]] - positions[atom.GetIdx()]
    return int((1 - pdist(arms, "cosine") <= OPPOSITE).sum())


def _spread(graph: Any, start: Array, random: np.random.Generator) -> Array:
    """The minimum of E = k/2 Σ_bonds (r − r₀)² + Σ_pairs 1/r, which needs no atom types.

    As in the VSEPR model, the lone pairs of a hypervalent atom repel too.
    """
    owners = [atom.GetIdx() for atom in graph.GetAtoms() if _is_hypervalent(atom) for _ in range(_lone_pairs(atom))]
    usual = np.pad(Chem.GetAdjacencyMatrix(graph) * _single_bonds(graph), (0, len(owners)))
    pairs = len(start) + np.arange(len(owners))
    usual[owners, pairs] = usual[pairs, owners] = LONE_PAIR

    def energy_and_gradient(flat: Array) -> tuple[float, Array]:
        points = flat.reshape(-1, 3)
        distances = squareform(pdist(points)) + np.eye(len(points))
        stretch = (usual > 0) * (distances - usual)
        slopes = (STIFFNESS * stretch - distances**-2) / distances
        gradient = slopes.sum(axis=1)[:, None] * points - slopes @ points
        return (STIFFNESS / 2 * stretch**2 + 1 / distances).sum() / 2, gradient.ravel()

    def minimum(own: Array) -> Array:
        points = np.vstack([own, start[owners] + random.normal(0, LONE_PAIR, (len(owners), 3))])
        return minimize(energy_and_gradient, points.ravel(), jac=True, method="L-BFGS-B").x.reshape(-1, 3)[: len(own)]

    # Several lone pairs have several minima. The true shape has the most axes: a T for ClF₃, and a square for XeF₄.
    crowded = [atom for atom in set(owners) if owners.count(atom) > 1]
    moves = usual[: len(start), crowded].any(axis=1, keepdims=True)
    starts = [start, *(start + moves * random.normal(0, SHUFFLE, (SHUFFLES * bool(crowded), *start.shape)))]
    return max(map(minimum, starts), key=lambda one: sum(_axes(graph.GetAtomWithIdx(atom), one) for atom in crowded))


def _embedded(graph: Any) -> Any:
    """A copy with conformers from RDKit's distance geometry (ETKDG). It finds none for some strained rings."""
    graph = Chem.Mol(graph)
    parameters: Any = rdDistGeom.ETKDGv3()
    parameters.randomSeed = SEED
    for parameters.useRandomCoords in (False, True):
        with suppress(RuntimeError):
            if rdDistGeom.EmbedMultipleConfs(graph, CONFORMERS, parameters):
                break
    return graph


def _with_plain_centres(graph: Any, centres: list[int]) -> Any:
    """RDKit's rules fail at unusual atoms. It has none for an atom of no element and no hybridisation."""
    graph = Chem.Mol(graph)
    for atom in map(graph.GetAtomWithIdx, centres):
        atom.SetAtomicNum(0)
        atom.SetHybridization(Chem.HybridizationType.UNSPECIFIED)
    return graph


def conformers(graph: Any) -> Conformers:
    unusual = [problem.GetAtomIdx() for problem in Chem.DetectChemistryProblems(graph)]
    unusual += [atom.GetIdx() for atom in graph.GetAtoms() if _is_hypervalent(atom)]
    written, graph, random = graph, _embedded(_with_plain_centres(graph, unusual)), np.random.default_rng(SEED)
    rough = [one.GetPositions() for one in graph.GetConformers()]
    if unusual or not rough:
        rough = rough or list(random.normal(size=(CONFORMERS, graph.GetNumAtoms(), 3)))
        return Conformers([_spread(written, one, random) for one in rough], are_ranked=False)
    # MMFF94 has no types for radicals, and would take them for other atoms.
    if open_valences(graph) or not rdForceFieldHelpers.MMFFHasAllMoleculeParams(graph):
        return Conformers(rough, are_ranked=False)
    energies = [energy for _, energy in rdForceFieldHelpers.MMFFOptimizeMoleculeConfs(graph, maxIters=STEPS)]
    order = np.unique(np.round(energies, 3), return_index=True)[1]
    return Conformers([graph.GetConformer(int(k)).GetPositions() for k in order], are_ranked=True)


def _perceived(graph: Any, positions: Array) -> Any:
    """With the stereochemistry that these positions have."""
    placed, conformer = Chem.Mol(graph), Chem.Conformer(len(positions))
    conformer.SetPositions(np.ascontiguousarray(positions))
    placed.AddConformer(conformer)
    Chem.AssignStereochemistryFrom3D(placed)
    for atom in placed.GetAtoms():  # only around a metal do the ligands keep their places
        is_fluxional = atom.GetSymbol() in NONMETALS or len({one.GetSymbol() for one in atom.GetNeighbors()}) < 2
        if atom.GetChiralTag() not in TETRAHEDRAL and is_fluxional:
            atom.SetChiralTag(Chem.ChiralType.CHI_UNSPECIFIED)
    return placed


def change(graph: Any, positions: Array) -> str:
    """How a geometry differs from the molecule that was written, or nothing."""
    symbols, is_bond = [atom.GetSymbol() for atom in graph.GetAtoms()], Chem.GetAdjacencyMatrix(graph).astype(bool)
    ratios, is_nonmetal = squareform(pdist(positions)) / _single_bonds(graph), np.isin(symbols, list(NONMETALS))
    is_new = ~is_bond & (ratios < NEW_BOND) & np.outer(is_nonmetal, is_nonmetal)
    for verb, pairs in (("breaks", is_bond & (ratios > BONDED)), ("forms", is_new)):
        for i, j in np.argwhere(np.triu(pairs, 1))[:1]:
            return f"a bond between {symbols[i]} and {symbols[j]} {verb}"
    for atom in filter(_is_hypervalent, graph.GetAtoms()):  # each of their shapes has an axis, but GFN2-xTB may lose it
        if _lone_pairs(atom) and not _axes(atom, positions):
            return f"the bonds of {atom.GetSymbol()} leave no room for its lone pairs"
    return "" if _perceived(graph, positions).HasSubstructMatch(graph, useChirality=True) else "a stereocentre turns"


def isomer_note(graph: Any, positions: Array) -> list[str]:
    """Names the stereoisomer, if the bonds as they were written leave it open."""
    placed = Chem.RemoveHs(_perceived(graph, positions), sanitize=False)
    if (taken := Chem.MolToSmiles(placed)) == Chem.MolToSmiles(Chem.RemoveHs(graph, sanitize=False)):
        return []
    rdCIPLabeler.AssignCIPLabels(placed)
    parts: list[Any] = [*placed.GetAtoms(), *placed.GetBonds()]
    labels = [one.GetProp("_CIPCode") for one in parts if one.HasProp("_CIPCode")]
    named = f"{taken} ({', '.join(labels)})" if labels else taken
    return [f"The stereochemistry was left open, and the isomer {named} was taken. For another, write its SMILES."]
