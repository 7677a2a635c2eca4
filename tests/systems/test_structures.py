"""Structure files as users bring them."""

import gzip
import pickle

import ase.io
import numpy as np
import pytest
from support import INPUTS, WATER, read

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.runtime.text_files import MAX_FILE_BYTES
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.molecule import MAX_ATOMS
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure

POSITIONS = np.array([[0, 0, 0], [0.7571, 0, 0.5861], [-0.7571, 0, 0.5861]])
TEXT = WATER.read_text()
ATOMS = TEXT.split("\n", 2)[2]
MOLFILE = (
    "water\n  program          3D\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n"
    + "".join(
        f"{x:10.4f}{y:10.4f}{z:10.4f} {symbol}   0  0  0  0\n"
        for symbol, (x, y, z) in zip("OHH", POSITIONS, strict=True)
    )
    + "  1  2  1  0\n  1  3  1  0\n"
)


def assert_water(structure, precision=1e-8):
    assert structure.symbols == ["O", "H", "H"]
    assert structure.positions == pytest.approx(POSITIONS, abs=precision)


@pytest.mark.parametrize("name", ["windows", "labels", "atomic_numbers", "no_header", "fortran_exponents"])
def test_spellings_of_water(name):
    structure = read_structure(INPUTS / f"water_{name}.xyz")
    assert_water(structure)
    assert not structure.notes


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("water", "é").encode("cp1252"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\r\r\n"),
        TEXT.replace("\n", "\n\n"),
        f"\n\n{TEXT}\n\n",
        TEXT.lower(),
        TEXT.replace(" ", ","),
        TEXT.replace(" ", ", "),
        TEXT.replace(" ", ";").replace(".", ","),
        TEXT.replace(".", ","),
        TEXT.replace(" ", "\u00a0").replace("-", "\u2212"),
        TEXT.replace("0.7571", "7.571E-1"),
        TEXT.replace("0.5861", "+.5861"),
        TEXT.replace("O", "18O").replace("H ", "D "),
        TEXT.replace("O", "Oxygen").replace("H ", "H_a "),
        TEXT.replace("water", "3"),
        TEXT.replace("water", "O 1 2 3"),
        TEXT.replace("water", "# a title"),
        f"3\n{ATOMS}",
        f"water\n{ATOMS}",
        f"element x y z\n{ATOMS}",
        "3\n\n" + ATOMS.replace("\n", " -0.4 1.0 2.0 3.0\n"),
        "3\n\n" + ATOMS.replace("\n", " # a note\n"),
        TEXT.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "),
        "3\n\n" + "".join(f"{k} {row}\n" for k, row in enumerate(ATOMS.splitlines(), 1)),
        "3\nProperties=id:I:1:species:S:1:mass:R:1:pos:R:3\n"
        + "".join(f"7 {row[0]} 2.5{row[1:]}\n" for row in ATOMS.splitlines()),
    ],
    ids=lambda content: ascii(content[:28]),
)
def test_xyz_as_people_save_and_type_it(tmp_path, content):
    assert_water(read(tmp_path, content))


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("w.pdb", "proteindatabank"),
        ("coord", "turbomole"),
        ("w.com", "gaussian-in"),
        ("w.traj", "traj"),
        ("w@1.json", "json"),
        ("w.gen", "gen"),
    ],
)
def test_formats_of_ase(tmp_path, name, form):
    ase.io.write(tmp_path / "written", ase.Atoms("OHH", POSITIONS), format=form)
    assert_water(read(tmp_path, (tmp_path / "written").read_bytes(), name), 5e-4 if name == "w.pdb" else 1e-6)


@pytest.mark.parametrize("heading", ["", "Variables:"])
def test_a_gaussian_z_matrix(tmp_path, heading):
    structure = read(tmp_path, f"# pbe\n\nrun 1\n\n0 1\nO\nH 1 r\nH 1 r 2 a\n{heading}\nr=0.96\na=90.0\n\n", "z.com")
    assert np.linalg.norm(structure.positions[1] - structure.positions[2]) == pytest.approx(0.96 * 2**0.5)


def test_compressed(tmp_path):
    assert_water(read(tmp_path, gzip.compress(TEXT.encode()), "water.xyz.gz"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("w.gjf", f"# pbe\n\ncation\n\n1 2\n{ATOMS}\n"),
        ("w.mol", f"{MOLFILE}M  CHG  1   1   1\nM  RAD  1   1   2\nM  END\n"),
        ("w.sdf", f"{MOLFILE}M  CHG  1   1   1\nM  RAD  1   1   2\nM  END\n$$$$\n"),
        ("w.xyz", TEXT.replace("water", "charge=1 multiplicity=2")),
        (
            "coord",
            "$coord\n"
            + "".join(f"{x} {y} {z} {s}\n" for s, (x, y, z) in zip("ohh", POSITIONS / 0.52917721, strict=True))
            + "$eht charge=1 unpaired=1\n$end\n",
        ),
    ],
)
def test_charge_and_multiplicity_in_the_file(tmp_path, name, content):
    structure = read(tmp_path, content, name)
    assert_water(structure, 1e-6)
    assert prepare(structure, Settings(), {}).system.electrons == (5, 4)
    with pytest.raises(InputError, match="conflict with --charge 0"):
        prepare(structure, Settings(charge=0), {})


@pytest.mark.parametrize(("name", "note"), [("in_box", "cell was ignored"), ("trajectory", "2 frames; the last")])
def test_notes(name, note):
    structure = read_structure(INPUTS / f"water_{name}.xyz")
    assert_water(structure)
    assert note in structure.notes[0]


def test_bohr_is_suspected():
    assert "bohr" in read_structure(INPUTS / "water_bohr.xyz").notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((INPUTS / "silicon_crystal.xyz").read_text(), "Bonds cross.*only finite"),
        ((INPUTS / "water_wrong_count.xyz").read_text(), "Line 1 announces 4 atoms, but 3"),
        ((INPUTS / "water_duplicate_atom.xyz").read_text(), r"Atoms 3 \(H\) and 4 \(H\)"),
        ((INPUTS / "water_in_box.xyz").read_text().replace("-0.7571", "19.2429"), "unwrap"),
        ("", "empty"),
        (TEXT.replace("3\n", "2\n"), "announces 2"),
        (TEXT.replace("0.5861", "nan"), "Line 4.*'nan'"),
        (TEXT.replace("0.5861", "1+1"), r"Line 4.*'1\+1'"),
        (TEXT.replace("0.5861", "1e999"), "Atom 2"),
        (TEXT.replace("0.5861", "1²"), "Line 4"),
        (TEXT.replace("O ", "X "), "Line 3.*no element"),
        (TEXT.replace(" 0.5861", "", 1), "Line 4"),
        (TEXT.replace("H ", "HG ", 1), "'HG' reads as Hg"),
        (TEXT.replace(" ", ",").replace(".", ","), "decimal"),
        ("O,0,0,0\nH,,0,1,2\n", "Line 2"),
        (TEXT.replace("0.7571", "0.07571").replace("0.5861", "0.05861"), "apart"),
        (f"{10**9}\n\n{ATOMS}", "limit"),
        ("He 0 0 0\n" * (MAX_ATOMS + 1), "limit"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_file_over_the_limit_is_refused_even_if_compressed(tmp_path):
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, gzip.compress(b" " * (MAX_FILE_BYTES + 1), 1), "large.xyz.gz")


@pytest.mark.parametrize("start", [b"", b"PickleTrajectory"])
def test_pickles_are_never_loaded(tmp_path, start):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    with pytest.raises(InputError, match="pickle"):
        read(tmp_path, start + pickle.dumps(Trap()), "old.traj")
    assert not (tmp_path / "ran").exists()


def test_ten_thousand_atoms(tmp_path):
    rows = "".join(f"C {1.5 * i} {1.5 * j} 0\n" for i in range(100) for j in range(100))
    assert read(tmp_path, f'10000\nLattice="200 0 0 0 200 0 0 0 20"\n{rows}').formula == "C10000"
