"""Molecules that come as bonds alone: SMILES, CXSMILES and drawings. `geometry.py` gives them positions."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any

from rdkit import Chem, rdBase

from ..engine.errors import InputError
from .molecule import Molecule

MOST_CHARACTERS, MOST_ATOMS = 2000, 300  # with hydrogens; a larger molecule needs a real search for its conformers
NEON = 10  # heavier atoms can have more bonds than RDKit allows, as in ClF3
PAIRED_IN_CXSMILES = {"3": 2, "4": 0, "6": 2, "7": 0}  # of its radical centres that state a spin, such as |^3:0|


@dataclass(frozen=True)
class Smiles:
    """In RDKit's canonical form, so that two spellings give one geometry. `spin` is None unless it was stated."""

    text: str
    charge: int | None = None
    spin: int | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Smiles:
        parsed, extension = graph_of(text), text.partition(" ")[2]
        if re.search(r"\b(?:Sg|LN):", extension):
            raise InputError(f"{text[:60]!r} has a repeat unit. Write an oligomer of the length that you want.")
        centres = re.findall(rf"\^([{''.join(PAIRED_IN_CXSMILES)}]):(\d+(?:,\d+)*)", extension)
        paired = sum(PAIRED_IN_CXSMILES[kind] * len(atoms.split(",")) for kind, atoms in centres)
        return replace(cls.of(parsed), spin=open_valences(parsed) - paired if centres else None)

    @classmethod
    def of(cls, graph: Any) -> Smiles:
        charge = Chem.GetFormalCharge(graph) if any(atom.GetFormalCharge() for atom in graph.GetAtoms()) else None
        smiles = cls(Chem.MolToSmiles(graph), charge)
        if any(group.GetGroupType() != Chem.StereoGroupType.STEREO_ABSOLUTE for group in graph.GetStereoGroups()):
            return smiles.noting(
                f"It is given as one of several stereoisomers, or as their mixture: {smiles.text} ran."
            )
        return smiles

    def noting(self, *notes: str) -> Smiles:
        return replace(self, notes=(*self.notes, *notes))

    def with_state(self, charge: int | None, spin: int | None, source: str = "its row") -> Smiles:
        """With the charge and the spin that another `source` gives, which must agree with those it has."""
        for key, own, given in (("charge", self.charge, charge), ("spin", self.spin, spin)):
            if None not in (own, given) and own != given:
                raise InputError(f"{self.text[:60]} has the {key} {own}, but {source} gives {given}. Correct one.")
        return replace(self, charge=self.charge if charge is None else charge, spin=self.spin if spin is None else spin)

    @property
    def graph(self) -> Any:
        """RDKit's molecule, with its hydrogens."""
        return Chem.AddHs(graph_of(self.text))

    @property
    def symbols(self) -> list[str]:
        return [atom.GetSymbol() for atom in self.graph.GetAtoms()]

    def molecule(self) -> Molecule:
        from .geometry import lowest_state  # tblite and ASE's optimisers are slow to import

        found = lowest_state(self.text, self.charge or 0, self.spin)
        notes = [*found.notes, *self.notes]
        return Molecule(self.symbols, found.positions.copy(), self.text, self.charge, found.spin, notes).check()


@dataclass(frozen=True)
class Drawing:
    """A record whose coordinates only lay out its bonds on paper."""

    smiles: Smiles
    title: str
    fields: dict[str, str] = field(default_factory=dict)

    def molecule(self) -> Molecule:
        return replace(self.smiles.molecule(), title=self.title, fields=self.fields)


def open_valences(graph: Any) -> int:
    return sum(atom.GetNumRadicalElectrons() for atom in graph.GetAtoms())


def _may_exceed_valence(atom: Any) -> bool:
    """A heavy atom, or one of a borane's B-H-B bridge."""
    is_bridge = [
        one.GetSymbol() == "H" and [other.GetSymbol() for other in one.GetNeighbors()] == ["B", "B"]
        for one in (atom, *atom.GetNeighbors())
    ]
    return atom.GetAtomicNum() > NEON or any(is_bridge)


def sanitized(graph: Any, shown: str) -> Any:
    """RDKit's molecule with its rings, radicals and stereocentres perceived, if it is one molecule."""
    if not all(atom.GetAtomicNum() and not atom.HasQuery() for atom in graph.GetAtoms()):
        raise InputError(f"{shown} has an atom that is no element. Replace it.")
    if len(Chem.GetMolFrags(graph)) > 1:
        raise InputError(f"{shown} has several molecules, and does not say where. Give one, or a 3D file.")
    with rdBase.BlockLogs():
        for problem in Chem.DetectChemistryProblems(graph):
            is_valence = problem.GetType() == "AtomValenceException"
            if not (is_valence and _may_exceed_valence(graph.GetAtomWithIdx(problem.GetAtomIdx()))):
                raise InputError(f"{shown} is no molecule: {problem.Message().strip()}. Correct it.")
        graph.UpdatePropertyCache(strict=False)
        Chem.SanitizeMol(graph, Chem.SANITIZE_ALL ^ Chem.SANITIZE_PROPERTIES)
        graph = Chem.RemoveHs(graph, sanitize=False)
        graph.UpdatePropertyCache(strict=False)
        Chem.AssignStereochemistry(graph, cleanIt=True, force=True)
    if Chem.AddHs(graph).GetNumAtoms() > MOST_ATOMS:
        raise InputError(f"{shown} has more than {MOST_ATOMS} atoms. Give its geometry as a file.")
    return graph


def graph_of(text: str) -> Any:
    shown = repr(text[:60])
    if len(text) > MOST_CHARACTERS or not re.fullmatch(r"[!-~]+(?: \|[ -{}~]*\|)?", text):
        raise InputError(f"{shown} is no SMILES: it is empty, too long, or has spaces or special characters.")
    with rdBase.BlockLogs():
        if (graph := Chem.MolFromSmiles(text, sanitize=False)) is None:
            raise InputError(f"{shown} is no valid SMILES. Check its brackets, ring numbers and elements.")
    return sanitized(graph, f"The SMILES {shown}")


def skeleton(text: str) -> str:
    """The canonical SMILES without stereochemistry, or nothing if the text is no molecule."""
    try:
        return Chem.MolToSmiles(graph_of(text), isomericSmiles=False)
    except InputError:
        return ""
