"""Lists of molecules, SMILES, and mean fields in files."""

import json

import h5py
import numpy as np
import pytest
from pyscf import dft, gto
from pyscf.tools import molden
from rdkit import Chem
from rdkit.Chem import rdDistGeom
from support import CASES, INPUTS

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.mean_field import ORBITALS
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.lists import MOST_MOLECULES, read_list
from aiida_lowgw.systems.mean_fields import read_mean_field
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.workflows.orbitals import molden_header


def listed(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_list(str(folder / name)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_table_as_spreadsheets_save_it(tmp_path, encoding, separator):
    rows = [
        ["Name", "SMILES", "Charge", "multiplicity", "price €"],
        ["água", "O", "", "", "1.5"],
        ["água", "[OH-]", "-1", "", '"a,b;c"'],
        ["", "", "", "", ""],
        ["oxygen", "O=O", "0", "3", ""],
        ["clash", "[NH4+]", "-1", "", ""],
        ["ring", "C1CC", "", "", ""],
        ["long", "C", "", "", "", "surplus"],
        ["word", "C", "anion", "", ""],
        ["#5", "N", "", "", ""],
    ]
    records = listed(tmp_path, "list.csv", "\r\n".join(map(separator.join, rows)).encode(encoding))
    assert [record.name for record in records] == [row[0] for row in rows[1:] if row[0]]
    assert [(r.content.charge, r.content.spin) for r in records[:3]] == [(None, None), (-1, None), (0, 2)]
    assert records[1].fields["price €"] == "a,b;c"
    causes = ("has the charge 1", "no valid SMILES", "more cells", "no number")
    for record, line, cause in zip(records[3:], (6, 7, 8, 9), causes, strict=False):
        assert f"line {line}:" in str(record.content)
        assert cause in str(record.content)


def test_a_smiles_file(tmp_path):
    records = listed(tmp_path, "a.smi", "# mine\nOCC ethyl alcohol\n\nCCO\n[Na+].[Cl-] salt\nC |^1:0|\n")
    assert [record.name for record in records[:3]] == ["ethyl alcohol", "CCO", "salt"]
    assert records[0].content == records[1].content
    assert "line 5" in str(records[2].content)
    assert records[3].content.text == "[CH3]"


def test_every_record_keeps_its_fields_and_every_frame_counts(tmp_path):
    water = Chem.AddHs(Chem.MolFromSmiles("O"))
    rdDistGeom.EmbedMolecule(water, randomSeed=1)
    record = "mine" + Chem.MolToMolBlock(water) + "> <a.b>\none\ntwo\n\n> <cost>\n3\n\n$$$$\n"
    first, bad, last = listed(tmp_path, "set.sdf", record + "broken\n$$$$\n" + record)
    assert (first.name, last.fields) == ("mine", {"a.b": "one\ntwo", "cost": "3"})
    assert f"record 2 (line {record.count(chr(10)) + 1})" in str(bad.content)
    frames = listed(tmp_path, "path.xyz", "".join(f"2\n\nH 0 0 0\nH 0 0 {z}\n" for z in (0.7, 0.8, 0.9)))
    assert [(one.name, one.content.positions[1, 2]) for one in frames] == [
        ("path-1", 0.7),
        ("path-2", 0.8),
        ("path-3", 0.9),
    ]


def test_a_list_past_the_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match="limit of 100,000"):
        listed(tmp_path, "all.smi", "C\n" * (MOST_MOLECULES + 1))


def given_stage(engine, path, xc):
    read = read_mean_field(path.name, path.read_bytes(), Settings(xc=xc))
    prepared = prepare(read.molecule, read.settings, {path.name: read.basis})
    engine.folder(prepared, "dft").mkdir(exist_ok=True)
    np.save(engine.folder(prepared, "dft") / ORBITALS, read.orbitals)
    return engine.stage(prepared, "dft")


@pytest.mark.parametrize(
    ("name", "basis", "spin", "suffix"),
    [
        ("water-hf", "cc-pVDZ", 0, "chk"),
        ("methyl-radical", "6-31G*", 1, "molden"),
        ("hydrogen-iodide-ecp", "def2-SVP", 0, "chk"),
    ],
)
def test_a_mean_field_from_a_file(engine, tmp_path, name, basis, spin, suffix):
    ecp = {"I": basis} if "ecp" in name else {}
    mol = gto.M(atom=CASES[name]["atoms"], basis=basis, ecp=ecp, spin=spin, verbose=0)
    mf = dft.KS(mol, xc="pbe").run(chkfile=str(tmp_path / "scf.chk"))
    molden.from_scf(mf, str(tmp_path / "scf.molden"))
    report = given_stage(engine, tmp_path / f"scf.{suffix}", "pbe")
    assert report["total_energy"] == pytest.approx(mf.e_tot * HARTREE, abs=1e-4)
    with pytest.raises(InputError, match="not those of --xc b3lyp"):
        given_stage(engine, tmp_path / f"scf.{suffix}", "b3lyp")


@pytest.mark.parametrize("key", ["atom", "basis", "_atom", "_basis"])
def test_a_checkpoint_is_never_evaluated(tmp_path, key):
    path, mark = tmp_path / "scf.chk", tmp_path / "evaluated"
    gto.M(atom="He", basis="6-31G", verbose=0).RHF().run(chkfile=str(path))
    with h5py.File(path, "r+") as file:
        stored = json.loads(file["mol"][()]) | {key: f"open({str(mark)!r}, 'w')"}
        file["mol"][()] = json.dumps(stored)
    if key.startswith("_"):
        with pytest.raises(InputError):
            read_mean_field("scf.chk", path.read_bytes(), Settings())
    else:
        assert read_mean_field("scf.chk", path.read_bytes(), Settings()).molecule.symbols == ["He"]
    assert not mark.exists()


def test_the_dialects_of_molden():
    """Both hold the same orbitals, whose density is compared with PySCF's own."""
    mol = gto.M(atom="F 0 0 0; H 0 0 1.73287885622616", unit="bohr", basis="def2-SVP", verbose=0)
    density = dft.KS(mol, xc="pbe0").run().make_rdm1()
    for dialect in ("orca", "cartesian"):
        data = (INPUTS / f"hydrogen_fluoride_{dialect}.molden").read_bytes()
        (orbitals,) = read_mean_field("hf.molden", data, Settings(xc="pbe0")).orbitals
        assert abs(2 * orbitals @ orbitals.T) == pytest.approx(abs(density), abs=1e-3)


def test_orbitals_that_need_cartesian_functions_are_refused(tmp_path):
    mol = gto.M(atom="F 0 0 0; H 0 0 0.92", basis="6-31G*", cart=True, verbose=0)
    molden.from_scf(mol.RHF().run(), str(tmp_path / "6d.molden"))
    with pytest.raises(InputError, match="need Cartesian functions"):
        read_mean_field("6d.molden", (tmp_path / "6d.molden").read_bytes(), Settings(xc="hf"))


def test_our_molden_file_with_an_ecp_reads_back(engine, tmp_path):
    mol = gto.M(atom="I 0 0 0; H 0 0 1.6", basis="def2-SVP", ecp={"I": "def2-SVP"}, verbose=0)
    mf, path = mol.RHF().run(), tmp_path / "hi.molden"
    with path.open("w") as file:
        file.write(header := molden_header(mol))
        molden.orbital_coeff(mol, file, mf.mo_coeff, ene=mf.mo_energy, occ=mf.mo_occ)
    assert ("I   1   53 " in header, "[core]\n1 : 28" in header) == (True, True)
    molecule = read_structure(path)
    assert (molecule.formula, molecule.charge, molecule.spin) == ("HI", 0, 0)
    assert given_stage(engine, path, "hf")["total_energy"] == pytest.approx(mf.e_tot * HARTREE, abs=1e-4)
