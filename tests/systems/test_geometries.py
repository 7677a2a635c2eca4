"""A SMILES or a drawing becomes the molecule that was meant, in its lowest state. Distances are measured ones."""

from itertools import combinations

import numpy as np
import pytest
from ase import Atoms
from rdkit import Chem
from support import INPUTS, read

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.geometry import lowest_state
from aiida_lowgw.systems.lists import read_list, read_one
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.systems.smiles import Smiles, graph_of
from aiida_lowgw.systems.tight_binding import Surface

METHANOL = (INPUTS / "methanol_drawn.sdf").read_text()


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def around(molecule, element):
    """The distances of all other atoms from this one, and the angles between them."""
    atoms, centre = Atoms(molecule.symbols, molecule.positions), molecule.symbols.index(element)
    others = [atom for atom in range(len(atoms)) if atom != centre]
    angles = [atoms.get_angle(i, centre, j) for i, j in combinations(others, 2)]
    return sorted(atoms.get_distances(centre, others)), sorted(angles)


@pytest.mark.parametrize(
    ("text", "centre", "bonds", "angles"),
    [
        ("O=C=O", "C", [1.160] * 2, [180]),
        ("N#N", "N", [1.098], []),
        ("O=S=O", "S", [1.431] * 2, [119.3]),
        ("Cl[Be]Cl", "Be", [1.791] * 2, [180]),
        ("FS(F)(F)F", "S", [1.545] * 2 + [1.646] * 2, [87.8] * 4 + [101.6, 173.1]),
        ("FCl(F)F", "Cl", [1.598, 1.698, 1.698], [87.5, 87.5, 175]),
        long("[Li][Li]", "Li", [2.673], []),
        long("FS(F)(F)(F)(F)F", "S", [1.561] * 6, [90] * 12 + [180] * 3),
        long("F[Xe](F)(F)F", "Xe", [1.935] * 4, [90] * 4 + [180] * 2),
        long("Cl[I-](Cl)(Cl)Cl", "I", [2.51] * 4, [90] * 4 + [180] * 2),
    ],
)
def test_shapes(text, centre, bonds, angles):
    found = around(Smiles.parse(text).molecule(), centre)
    assert found[0] == pytest.approx(bonds, rel=0.05)
    assert found[1] == pytest.approx(angles, abs=10)


def test_two_spellings_give_one_geometry_every_time():
    first = Smiles.parse("OCC").molecule()
    lowest_state.cache_clear()
    assert np.array_equal(first.positions, Smiles.parse("C(C)O").molecule().positions)
    assert "GFN2-xTB" in first.notes[0]


def test_a_saddle_point_is_left():
    surface, turns = Surface(["N", "H", "H", "H"], 0, 0), np.radians([0, 120, 240])
    planar = surface.descend(np.vstack([[0, 0, 0], np.column_stack([np.cos(turns), np.sin(turns), np.zeros(3)])]))
    assert np.abs(planar.positions[:, 2]).max() < 1e-3
    assert Atoms("NH3", surface.leave_saddles(planar).positions).get_angle(1, 0, 2) == pytest.approx(106.7, abs=2)


@pytest.mark.parametrize(
    ("text", "charge", "spin", "is_noted"),
    [
        *((f"[{atom}]", 0, spin, True) for atom, spin in (("C", 2), ("Be", 0), ("Mg", 0), ("Fe", 4), ("Pd", 0))),
        ("[B]", 0, 1, False),
        ("[He]", 0, 0, False),
        ("[O+]", 1, 3, True),
        ("[CH3]", 0, 1, False),
        ("[NH4+]", 1, 0, False),
        ("[O][O-]", -1, 1, False),
        ("OO", 0, 0, False),
        ("[CH]", 0, 1, True),
        ("[CH2]", 0, 2, True),
        ("[CH2] |^3:0|", 0, 0, False),
        ("F[C]F", 0, 0, True),
        ("C[N]", 0, 2, True),
        ("O=O", 0, 2, True),
        long("S=O", 0, 2, True),
        long("[C]1NC=CN1", 0, 0, True),
        long("[CH]Cl", 0, 0, True),
        long("[CH+]", 1, 0, True),
        long("[SiH2]", 0, 0, True),
        long("[Fe+2]", 2, 4, True),
        long("[Ti]=O", 0, 2, True),
    ],
)
def test_the_measured_ground_state(text, charge, spin, is_noted):
    prepared = prepare(Smiles.parse(text).molecule(), Settings(basis="def2-SVP"), {})
    assert (prepared.resolved["charge"], prepared.resolved["spin"]) == (charge, spin)
    assert any("No spin was given" in warning for warning in prepared.warnings) == is_noted


@pytest.mark.parametrize(("spin", "angle"), [(0, 102.4), (2, 133.9)])
def test_the_geometry_is_that_of_the_spin_asked_for(spin, angle):
    molecule = read_one("[CH2]", spin=spin).molecule()
    assert prepare(molecule, Settings(basis="def2-SVP", spin=spin), {}).resolved["spin"] == spin
    assert around(molecule, "C")[1] == pytest.approx([angle], abs=5)


@pytest.mark.parametrize(
    ("text", "state", "message"),
    [
        ("[CH2]", {"spin": 1}, "impossible with 8 electrons"),
        ("[NH4+]", {"charge": 0}, "has the charge 1, but an option gives 0"),
        ("F[Eu]", {}, "Give --spin"),
        ("C(C)(C)(C)(C)C", {}, "no molecule"),
        ("CCC |Sg:n:1::ht|", {}, "repeat unit"),
        long("[NH3+]CC(=O)[O-]", {}, "a bond between N and H breaks"),
    ],
)
def test_refusals(text, state, message):
    with pytest.raises(InputError, match=message) as caught:
        read_one(text, **state).molecule()
    assert "The file" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "named", "dihedral"), [("CC=CC", "C/C=C/C (E)", 180), ("C/C=C\\C", None, 0), ("C/N=N\\C", None, 0)]
)
def test_double_bonds(text, named, dihedral):
    molecule = Smiles.parse(text).molecule()
    found = Atoms(molecule.symbols, molecule.positions).get_dihedral(0, 1, 2, 3)
    assert np.cos(np.radians(found - dihedral)) > 0.95
    assert [named in note for note in molecule.notes[1:]] == [True] * bool(named)


def test_the_isomer_that_is_named_is_the_one_taken():
    molecule = Smiles.parse("CC(F)Cl").molecule()
    named = Smiles.parse(molecule.notes[1].split("isomer ")[1].split()[0]).molecule()
    mirrored = Smiles.parse(named.title.replace("@@", "@") if "@@" in named.title else named.title.replace("@", "@@"))
    hands = [np.linalg.det(m.positions[[0, 2, 3]] - m.positions[1]) for m in (molecule, named, mirrored.molecule())]
    assert np.sign(hands).tolist() in ([1, 1, -1], [-1, -1, 1])


def test_cxsmiles():
    (record,) = read_list(str(INPUTS / "extended.smi"))
    molecule = record.content.molecule()
    assert (record.name, molecule.formula) == ("racemic_chlorofluoroethane", "C2H4ClF")
    assert "mixture: C[C@" in molecule.notes[-1]


def test_drawings(tmp_path):
    methanol = read_structure(INPUTS / "methanol_drawn.sdf")
    assert np.array_equal(methanol.positions, Smiles.parse("CO").molecule().positions)
    assert (methanol.title, "4 hydrogen(s) added" in methanol.notes[-1]) == ("methanol", True)
    assert read_structure(INPUTS / "formaldehyde_implicit_hydrogens.mol").formula == "CH2O"
    assert read(tmp_path, METHANOL.replace("M  END", "M  RAD  1   2   2\nM  END"), "a.sdf").formula == "CH3O"
    assert read(tmp_path, METHANOL.replace("M  END", "M  CHG  1   2  -1\nM  END"), "b.sdf").charge == -1
    (record,) = read_list(str(INPUTS / "methanol_drawn.sdf"))
    assert (record.name, record.content.text) == ("methanol", "CO")


@pytest.mark.parametrize(
    "text", ["C/C=C\\C", "C/C=C/C", "C[C@H](F)Cl", "C[C@@H](F)Cl", "CC=CC", "FCl(F)F", "c1cc[nH]c1"]
)
def test_a_drawing_keeps_its_isomer(tmp_path, text):
    (tmp_path / "drawn.mol").write_text(Chem.MolToMolBlock(graph_of(text)))
    assert read_one(str(tmp_path / "drawn.mol")).text == Smiles.parse(text).text


@pytest.mark.parametrize(
    ("text", "basis", "is_warned"),
    [
        *(("[OH-]", basis, True) for basis in ("def2-TZVPP", "def2-QZVP", {"H": "aug-cc-pVDZ", "O": "cc-pVDZ"})),
        *(("[OH-]", basis, False) for basis in ("aug-cc-pVDZ", "def2-SVPD")),
        ("[H-]", "cc-pVTZ", True),
        ("[H-]", "aug-cc-pVDZ", False),
        ("O", "def2-SVP", False),
    ],
)
def test_an_anion_needs_diffuse_functions(text, basis, is_warned):
    warnings = prepare(Smiles.parse(text).molecule(), Settings(basis=basis), {}).warnings
    assert any("diffuse functions" in warning and "aug-cc-pVTZ" in warning for warning in warnings) == is_warned
