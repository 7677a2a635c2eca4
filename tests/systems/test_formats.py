"""Whatever in a file changes the molecule is used, or refused by name."""

import subprocess
import sys

import numpy as np
import pytest
from samples import BOHR_WATER, FCHK, WATER, gaussian, gro, molden_file, pdb
from scipy.spatial.distance import pdist
from support import INPUTS, read

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.molecule import MAX_ATOMS
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.systems.writing import structure_text

DISTANCES = [0.957452, 0.957452, 1.5142]
SITES = [("OW", 0, 0, 0), ("HW1", 0.7571, 0, 0.5861), ("HW2", -0.7571, 0, 0.5861)]
COORD = (INPUTS / "water_angstrom.coord").read_text()
SDF = (INPUTS / "three_molecules.sdf").read_text().split("$$$$\n")
LOG = (INPUTS / "methylene_triplet.log").read_text()
AIMS = "atom 0 0 0 O\n{}atom 0.7571 0 0.5861 H\natom -0.7571 0 0.5861 H\n"


def short(value):
    return ascii(value[:18]) if isinstance(value, str) else None


@pytest.mark.parametrize(
    ("name", "formula", "charge", "spin", "note"),
    [
        ("water_angstrom.coord", "H2O", None, None, ""),
        ("water.mol2", "H2O", None, None, ""),
        ("water_qm9.xyz", "H2O", None, None, ""),
        ("water_alternate_locations.pdb", "H2O", None, None, "the most occupied, A,"),
        ("chloromethane_atom_names.pdb", "CH3Cl", None, None, ""),
        ("hydrogen_chloride_water.gro", "ClH3O", None, None, "cell"),
        ("hydroxide_v3000.mol", "HO", -1, None, ""),
        ("hydroxide_quoted_comment.xyz", "HO", -1, None, ""),
        ("methylene_triplet.log", "CH2", 0, 2, ""),
        ("methylene_triplet.inp", "CH2", 0, 2, ""),
        ("methylene_magnetic_moments.xyz", "CH2", None, 2, ""),
        ("three_molecules.sdf", "H2O", None, None, "3 records; the first one"),
    ],
)
def test_files_that_once_ran_as_another_molecule(name, formula, charge, spin, note):
    molecule = read_structure(INPUTS / name)
    assert (molecule.formula, molecule.charge, molecule.spin) == (formula, charge, spin)
    assert [note in text for text in molecule.notes] == [True] * bool(note)
    if formula == "H2O":
        assert pdist(molecule.positions) == pytest.approx(DISTANCES, abs=3e-4)


@pytest.mark.parametrize(
    ("name", "content", "charge", "spin"),
    [
        ("w.com", gaussian(), 0, 0),
        ("w.com", gaussian(BOHR_WATER, "1,2", "units=au"), 1, 1),
        ("w.gjf", gaussian(WATER.replace("O ", "O(Fragment=1) -1 "), "1 2 1 2 0 1"), 1, 1),
        ("w.com", gaussian("O1\nX 1 1.0\nH O1 r 2 a\nH 1 r 2 a 3 180.0\n\nr 0.957452\na=52.2553\n"), 0, 0),
        ("w.inp", f"! PBE Bohrs # a note\n*xyz 1 2\n{BOHR_WATER}*\n", 1, 1),
        ("w.inp", "* int 0 3\nO 0 0 0 0 0 0\nH 1 0 0 0.957452 0 0\nH 1 2 0 0.957452 104.5106 0\n*\n", 0, 2),
        ("w.inp", "* gzmt 0 1\nO\nH 1 0.957452\nH 1 0.957452 2 104.5106\n*\n", 0, 0),
        ("w.inp", "! PBE\n* xyzfile -1 2 geometry.xyz\n", -1, 1),
        ("w.fchk", FCHK.format(charge=1, multiplicity=2, last=1), 1, 1),
        ("w.molden", molden_file(), 0, 0),
        ("w.molden.input", molden_file(charge=1, spin=1), 1, 1),
        ("coord", COORD.replace("$end", "$chrg 1\n$spin 1\n$end"), 1, 1),
        ("w.gro", gro(*SITES, ("MW", 0, 0, 0.15), digits=5), None, None),
        ("w.pdb", pdb(*SITES, ("EPW", 0, 0, 0.15)), None, None),
        ("w.xyz", f"3\nunits=bohr chg=1+\n{BOHR_WATER}", 1, None),
        ("w.xyz", "3\nProperties=species:S:1:pos:R:3:initial_charges:R:1\n" + WATER.replace("\n", " 0.333\n"), 1, None),
        ("w.sdf", SDF[0] + "> <Multiplicity>\n3\n\n$$$$\n", None, 2),
        ("w.nw", f"charge 1\ngeometry units au\n{BOHR_WATER}end\ndft\n mult 2\nend\n", 1, 1),
        ("geometry.in", AIMS.format("initial_moment 2\n"), None, 2),
    ],
    ids=short,
)
def test_water_with_its_unit_charge_and_spin(tmp_path, name, content, charge, spin):
    (tmp_path / "geometry.xyz").write_text(WATER)
    for text in (content, "\ufeff" + content.replace("\n", "\r\n"), content.encode("utf-16")):
        molecule = read(tmp_path, text, name)
        assert (molecule.kinds, molecule.charge, molecule.spin) == (["O", "H", "H"], charge, spin)
        assert pdist(molecule.positions) == pytest.approx(DISTANCES, abs=3e-4)


def test_a_molden_file_with_an_ecp_is_neutral(tmp_path):
    molecule = read(tmp_path, molden_file("I 0 0 0; H 0 0 1.6", basis="def2-svp", ecp="def2-svp"), "hi.molden")
    assert (molecule.formula, molecule.charge, molecule.spin) == ("HI", 0, 0)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(
            ("w.xyz", WATER.replace("H -", f"{label} -"))
            for label in ("H:", "H :", "@H", "Gh(H)", "ghost-H", "GHOST_h2", "X-H", "H-Bq", "bqH", "H_ghost")
        ),
        ("w.com", gaussian(WATER.replace("H -", "H-Bq -"), "0 2")),
        ("w.inp", "* xyz 0 2\n" + WATER.replace("H -", "H : -") + "*"),
        ("w.fchk", FCHK.format(charge=0, multiplicity=2, last=0)),
        ("w.molden", molden_file(WATER.replace("H -", "ghost-H -"), spin=1)),
    ],
    ids=short,
)
def test_ghost_atoms(tmp_path, name, content):
    molecule = read(tmp_path, content, name)
    assert (molecule.kinds, molecule.formula) == (["O", "H", "ghost-H"], "HO")
    assert "ghost" in molecule.notes[0]


@pytest.mark.parametrize(
    ("atoms", "formula"),
    [
        ([("CL", 0, 0, 0), ("NA", 2.36, 0, 0)], "ClNa"),
        ([("BR1", 0, 0, 0), ("BR2", 2.28, 0, 0)], "Br2"),
        ([("CA", 0, 0, 0), ("NE", 1.16, 0, 0), ("HG", -1.07, 0, 0)], "CHN"),
        ([("CA", 0, 0, 0), ("O", 1.82, 0, 0)], "CaO"),
        ([("SE", 0, 0, 0), ("1H", 1.46, 0, 0), ("HE2", 0, 1.46, 0)], "H2Se"),
        ([("NE", 0, 0, 0), ("HE", 3.0, 0, 0)], "HeNe"),
    ],
)
@pytest.mark.parametrize(("name", "writer"), [("a.pdb", pdb), ("a.gro", gro)])
def test_elements_from_names_agree_with_the_bonds(tmp_path, atoms, formula, name, writer):
    assert read(tmp_path, writer(*atoms), name).formula == formula


@pytest.mark.parametrize(
    "title",
    ["q = -1", "Q:1", "net charge is -1", "water cation", "H2O+", "[H2O]2+", "H2O (-1)", "triplet", "S=1", "1 2"],
)
def test_a_charge_or_spin_in_other_words_is_named(tmp_path, title):
    assert "may state a charge or spin" in read(tmp_path, f"3\n{title}\n{WATER}").notes[0]


@pytest.mark.parametrize(
    "title", ["q = 0", "E = -76.4", "n-butyl 6-31+G* 7732-18-5", "charge=0 spin=0", "0 1", "i = 5"]
)
def test_other_titles_are_left_alone(tmp_path, title):
    assert not read(tmp_path, f"3\n{title}\n{WATER}").notes


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("coord", (INPUTS / "water_periodic.coord").read_text(), "Bonds cross"),
        ("coord", COORD.replace("$end", "$periodic 1\n$lattice angs\n2.2\n$end"), "Bonds cross"),
        ("coord", COORD.replace("angs", "frac"), "frac"),
        ("w.com", gaussian(WATER + "Tv 2.2 0 0\n"), "Bonds cross"),
        ("w.com", gaussian(WATER + "Bq 0 1 0\n"), "'Bq' is no element"),
        ("w.com", gaussian(route="charge"), "point charges"),
        ("w.inp", f"* xyz 0 1\n{WATER}", "closing"),
        ("w.inp", f"* xyz 0 1\n{WATER}Q 0.5 3 0 0\n*", "three coordinates"),
        ("w.log", LOG.replace(" H       ", " H-Bq    "), "ghost atoms"),
        (
            "f.mol",
            (INPUTS / "formaldehyde_implicit_hydrogens.mol")
            .read_text()
            .replace("2D", "3D")
            .replace("0.0000 O", "0.1000 O"),
            "2 hydrogen.s. implicit",
        ),
        ("w.mol", SDF[0].replace(" O  ", " R# "), "no element"),
        ("w.sdf", SDF[1] + "> <charge>\n1\n\n", "both as -1 and as 1"),
        ("a.pdb", pdb(("C1", 0, 0, 0), ("C2", 1.78, 0, 0), ("H", -1.09, 0, 0)), "'C2' of atom 2 suggests C"),
        ("a.pdb", pdb(("C1", 0, 0, 0), ("C2", 1.53, 0, 0)), "Hydrogens seem to be missing"),
        ("geometry.in", AIMS.format("empty 0 2 0 O\n"), "ghost atoms"),
        ("w.xyz", "O: 0 0 0\n", "only ghost"),
        ("w.inp", "* xyz 0 1\n" + "He 0 0 0\n" * (MAX_ATOMS + 1) + "*", "limit"),
        ("w.molden", "[Molden Format]\n[Atoms] AU\n" + "He 1 2 0 0 0\n" * (MAX_ATOMS + 1), "limit"),
        ("w.mol", (INPUTS / "hydroxide_v3000.mol").read_text().replace("COUNTS 2", "COUNTS 2000000000"), "limit"),
    ],
    ids=short,
)
def test_refusals(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, name)


RING = "".join(f"C {1.39 * np.cos(k * np.pi / 3)} {1.39 * np.sin(k * np.pi / 3)} 0\n" for k in range(6))


@pytest.mark.parametrize(
    ("atoms", "settings", "warning"),
    [
        (RING, {}, "Hydrogens may be missing"),
        ("C 0 0 0\nO 1.43 0 0\n", {}, "Hydrogens may be missing"),
        ("Ca 0 0 0\nH 1.09 0 0\nH -1.09 0 0\n", {}, "too close for these elements"),
        ("C 0 0 0\nO 1.128 0 0\n", {}, ""),
        ("C 0 0 0\nH 0.99 0 0.42\nH -0.99 0 0.42\n", {"spin": 2}, ""),
        ("O 0 0 0\nO 1.09 0 0.67\nO -1.09 0 0.67\n", {}, ""),
        ("Cr 0 0 0\nCr 1.68 0 0\n", {}, ""),
    ],
    ids=short,
)
def test_chemical_sense(tmp_path, atoms, settings, warning):
    warnings = prepare(read(tmp_path, atoms), Settings(**settings), {}).warnings
    assert [warning in text for text in warnings] == [True] * bool(warning)


def test_no_atom_of_a_pdb_file_is_lost_to_colours_or_an_indent(tmp_path):
    lines = (INPUTS / "chloromethane_atom_names.pdb").read_text().splitlines()
    last = max(k for k, line in enumerate(lines) if line.startswith(("ATOM", "HETATM")))
    coloured, indented = (
        "\n".join([*lines[:last], start + lines[last], *lines[last + 1 :]]) for start in ("\x1b[31m", " ")
    )
    assert read(tmp_path, coloured, "a.pdb").formula == "CH3Cl"
    with pytest.raises(InputError, match="does not start with ATOM"):
        read(tmp_path, indented, "a.pdb")


def test_the_engine_imports_no_reader():
    source = (
        "import importlib, pkgutil, sys, aiida_lowgw.engine as e\n"
        "for m in pkgutil.walk_packages(e.__path__, e.__name__ + '.'):\n"
        "    if '_kernel_' not in m.name and 'remez' not in m.name: importlib.import_module(m.name)\n"
        "assert not {'ase', 'rdkit', 'cclib', 'aiida'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", source]).returncode == 0


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("water_with_ghosts.xyz", ".xyz"),
        ("hydroxide_quoted_comment.xyz", ".xyz"),
        ("water.xyz", ".pdb"),
        ("water.xyz", ".coord"),
    ],
)
def test_a_written_structure_is_read_as_it_was(tmp_path, name, suffix):
    before = read_structure(INPUTS / name)
    after = read(tmp_path, structure_text(before, suffix), f"written{suffix}")
    assert (after.kinds, after.charge or 0) == (before.kinds, before.charge or 0)
    assert after.positions == pytest.approx(before.positions, abs=1e-3)
