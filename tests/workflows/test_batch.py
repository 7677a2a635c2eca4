"""`lowgw batch`, and what `lowgw results` makes of it, in a real profile."""

import csv
import json
import subprocess

import numpy as np
import psutil
import pytest
from pyscf import gto
from pyscf.tools import molden
from support import BIN, CASES, WATER, WATER_HOMO, Home, eventually, write_xyz

FAST = ("--protocol", "fast", "--levels", "1,1", "--points", "8")
TRICKY = "=cmd|<i>$(touch x)"
LIST = f"name,smiles,note.1,gap_eV\n{TRICKY},[He],@x,1\ntwin,[H][H],a,2\ntwin,[Li+],b,3\nbad,C1C,c,4\nagain,[He],d,5\n"


@pytest.fixture(scope="module")
def study(home):
    (home.path / "list.csv").write_text(LIST)
    return home.json("batch", "list.csv", *FAST, "--group", "screen", status=1)


def test_each_row_has_its_result_or_its_cause(study):
    assert [(run["name"], run["formula"], run["settings"]["charge"]) for run in study["runs"]] == [
        (TRICKY, "He", 0),
        ("twin", "H2", 0),
        ("twin", "Li", 1),
        ("again", "He", 0),
    ]
    assert study["runs"][0]["homo"] == pytest.approx(CASES["helium-narrow-range"]["levels"][0]["g0w0"], abs=2e-3)
    assert study["runs"][3]["fields"] == {"smiles": "[He]", "note.1": "d", "gap_eV": "5"}
    assert [(one["name"], "line 5" in one["message"]) for one in study["failed"]] == [("bad", True)]


def test_a_longer_list_computes_only_what_is_new(home, study):
    before = home.jobs()
    assert len(before) == 12
    again = home.json("batch", "list.csv", WATER, *FAST, status=1)
    assert [run["uuid"] for run in again["runs"][:4]] == [run["uuid"] for run in study["runs"]]
    assert len(home.jobs()) == len(before) + 4
    assert (
        "SCF cycle 2"
        in home.run(
            "verdi",
            "calcjob",
            "outputcat",
            home.script(
                "print(orm.QueryBuilder().append(orm.CalcJobNode, filters={'label': 'dft'}).all(flat=True)[-1].pk)"
            ),
        ).stdout
    )


def test_a_new_column_computes_nothing_even_after_cleaning(home, study):
    runs, jobs = [], []
    for text in ("smiles\n[H-]\n", "smiles,price\n[H-],12\n"):
        (home.path / "hydride.csv").write_text(text)
        runs += home.json("batch", "hydride.csv", *FAST, "--clean")["runs"]
        jobs.append(len(home.jobs()))
    assert (runs[1]["fields"]["price"], runs[1]["homo"], jobs[1]) == ("12", runs[0]["homo"], jobs[0])


def test_provenance_and_pandas(home, study):
    structures, creator, reused, gaps = home.script(f"""
from aiida_lowgw.results import runs_table
run = orm.load_node({study["runs"][3]["uuid"]!r})
helium = [node for node in orm.StructureData.collection.all() if node.get_formula() == "He"]
reused = sorted(node.creator.label for node in run.inputs.reused.values())
table = runs_table(group="screen", where="ionization_potential<30")
print(json.dumps([len(helium), run.inputs.structure.creator.process_label, reused, table["gap_eV"].tolist()]))
""")
    assert (structures, creator) == (1, "structure_from_smiles")
    assert reused == ["dft", "integrals", "screening", "self_energy"]
    assert sorted(gaps) == pytest.approx(sorted(run["gap"] for run in study["runs"] if run["formula"] != "Li"))


@pytest.mark.long
def test_the_builders_of_studies_give_a_smiles_the_spin_that_was_asked_for(home, study):
    angle, spin = home.script("""
from aiida.plugins import WorkflowFactory
arguments = "lowgw@lowgw-localhost", "[CH2]", "fast", {"spin": 0}
scan = WorkflowFactory("lowgw.convergence").get_builder_from_protocol(*arguments, over=["points"])
batch = WorkflowFactory("lowgw.batch").get_builder_from_protocol(*arguments)
print(json.dumps([scan.structure.get_ase().get_angle(1, 0, 2), batch.parameters["rows"][0]["smiles"]["spin"]]))
""")
    assert (angle, spin) == (pytest.approx(102, abs=5), 0)  # the triplet has 134°


def test_names_and_fields_stay_text(home, study):
    home.lowgw("results", "export", "out.csv", study["uuid"], "--where", "note.1=@x")
    (row,) = csv.DictReader((home.path / "out.csv").read_text().splitlines())
    assert (row["name"], row["note.1"], row["input_gap_eV"]) == (f"'{TRICKY}", "'@x", "1")
    home.lowgw("results", "report", "report", study["uuid"], "--formula", "He")
    assert "<i>" not in (home.path / "report" / "index.html").read_text()
    assert not list(home.path.rglob("x"))


@pytest.mark.long
def test_orbitals_and_the_spectrum(home, study):
    (run,) = home.json("batch", WATER, *FAST)["runs"]
    for command, name in (("orbitals", "all.molden"), ("orbitals", "homo.cube"), ("spectrum", "dos.csv")):
        home.lowgw("results", command, name, run["uuid"])
    mol, energies, orbitals, occupations, *_ = molden.load(str(home.path / "all.molden"))
    assert energies[4] * 27.211386 == pytest.approx(run["homo"], abs=1e-4)
    assert orbitals.T @ mol.intor("int1e_ovlp") @ orbitals == pytest.approx(np.eye(24), abs=1e-8)
    assert occupations.sum() == 10
    lines = (home.path / "homo.cube").read_text().splitlines()
    volume = np.linalg.det(np.loadtxt(lines[3:6])[:, 1:])
    assert np.square(np.array(" ".join(lines[9:]).split(), float)).sum() * volume == pytest.approx(1, abs=0.02)
    energy, occupied, _ = np.loadtxt(home.path / "dos.csv", delimiter=",", skiprows=1).T
    assert (energy[occupied.argmax()], np.trapezoid(occupied, energy)) == pytest.approx((run["homo"], 2), abs=0.02)


@pytest.mark.long
def test_a_checkpoint_is_the_mean_field_of_a_stored_run(home, study):
    mol = gto.M(atom=CASES["water-hf"]["atoms"], basis="def2-SVP", verbose=0)
    mol.RKS(xc="pbe").run(chkfile=str(home.path / "water.chk"))
    run = home.json("run", "water.chk", "--xc", "pbe", "--ri-basis", "def2-SVP-RIFIT", "--levels", "1,1")
    assert (run["homo"], run["details"]["dft"]["scf_cycles"]) == (pytest.approx(WATER_HOMO, abs=1e-3), 0)
    assert "not those of --xc pbe0" in home.lowgw("run", "water.chk", "--xc", "pbe0", status=2).stderr


@pytest.mark.long
def test_relaxing_any_structure(home, study):
    write_xyz(home.path / "hi.xyz", "I 0 0 0; H 0 0 1.75")
    runs = home.json("batch", "hi.xyz", "O", "[He]", "--relax", *FAST)["runs"]
    assert not any("made from its bonds" in warning for run in runs for warning in run["warnings"])
    lengths = home.script(f"""
nodes = [orm.load_node(uuid).outputs.output_structure for uuid in {[run["uuid"] for run in runs[:2]]}]
print(json.dumps([node.get_ase().get_distance(0, 1) for node in nodes]))
""")
    assert lengths == pytest.approx([1.633, 0.975], abs=0.005)  # PBE in def2-SVP


@pytest.mark.long
def test_a_running_study_is_shown_and_can_be_killed(home, study):
    def engines():
        found = psutil.process_iter(["cmdline", "cwd"])
        return [
            p for p in found if "input.json" in (p.info["cmdline"] or []) and str(home.path) in (p.info["cwd"] or "")
        ]

    try:
        arguments = ("[He]", "c1ccc2ccccc2c1", "--basis", "def2-QZVP", "--points", 8, "--concurrent", 2, "--submit")
        pk = home.json("batch", *arguments)["id"]
        eventually(lambda: home.json("results", "show", pk)["runs"])
        assert engines()
        home.run("verdi", "process", "kill", pk)
        eventually(lambda: not engines(), 20)
    finally:
        home.run("verdi", "daemon", "stop")
    (listed,) = home.json("results", "list", pk)["studies"]
    assert (listed["state"], listed["runs"], listed["planned"]) == ("killed", 1, 2)
    home.lowgw("results", "export", "some.json", pk)
    assert [run["formula"] for run in json.loads((home.path / "some.json").read_text())["runs"]] == ["He"]


@pytest.mark.long
def test_no_stage_runs_twice_with_many_runs_more_workers_and_a_repair(home, study):
    (home.path / "many.xyz").write_text("".join(f"2\n\nH 0 0 0\nH 0 0 0.6{k}\n" for k in range(6)))
    home.run("verdi", "config", "set", "daemon.worker_process_slots", 2)
    before = len(home.jobs())
    try:
        pk = home.json("batch", "many.xyz", *FAST, "--concurrent", 500, "--submit")["id"]
        eventually(lambda: len(list(home.path.glob(".aiida/scratch/*/*/*/*/input.json"))) > before + 2)
        for command in (("daemon", "stop"), ("process", "repair"), ("daemon", "start", 2)):
            home.run("verdi", *command)
        assert home.wait(pk) == [0, None]
    finally:
        home.run("verdi", "daemon", "stop")
    assert [status for _, status, _ in home.jobs()[before:]] == [0] * 24


def test_an_environment_is_stored_and_assignments_are_exported(home, study):
    (home.path / "charges.txt").write_text("1\n0.5 0 0 4\n")
    options = ("--solvent", "THF", "--point-charges", "charges.txt", "--bse", 1, "--cutoff", "inf", "--spin-orbit")
    run = home.json("run", WATER, *FAST, *options)
    assert (run["settings"]["solvent"], run["settings"]["point_charges"]) == ("tetrahydrofuran", "charges.txt")
    conditions = [
        f"--where={text}" for text in ("homo_symmetry=b1", "S1_symmetry=B1", "homo_on_O>0.8", "solvent=tetrahydrofuran")
    ]
    files = {"runs.csv": [], "levels.csv": ["--levels"], "states.csv": ["--states"]}
    home.commands(
        *(["results", "export", str(home.path / name), *conditions, *kind] for name, kind in files.items()),
        ["results", "report", str(home.path / "assigned"), run["uuid"]],
    )
    (row,), (homo, _), (state,) = (csv.DictReader((home.path / name).read_text().splitlines()) for name in files)
    assert (row["point_group"], row["S1_character"], homo["symmetry"], state["symmetry"]) == (
        "C2v",
        "valence",
        "b1",
        "B1",
    )
    assert float(state["distance_angstrom"]) == pytest.approx(run["excitations"][0]["distance"], abs=1e-5)
    assert "on the elements" in (home.path / "assigned" / "index.html").read_text()
    stored = f"print(json.dumps([n.get_content() for n in orm.load_node({run['uuid']!r}).inputs.basis_files.values()]))"
    assert home.script(stored) == ["1\n0.5 0 0 4\n"]


@pytest.mark.long
def test_excitations_and_core_levels_in_studies_and_exports(home, study):
    settings = (*FAST[:4], "--points", 12, "--xc", "hf", "--bse", 2, "--core", "O")
    scan = home.json("converge", WATER, *settings, "--values", "subspace=0,0.1", "--tolerance", 5)
    assert scan["watched"][4:] == ["O1s(1)_with_shift", "S1", "S2"]
    assert "O1s(1) with shift, S1, S2" in scan["message"]
    loose, tight = scan["table"]
    assert scan["errors"]["subspace"] == pytest.approx(max(abs(loose[k] - tight[k]) for k in scan["watched"]))
    home.lowgw(
        "results", "export", "xps.csv", "--where", "O_1s>500", "--where", "first_excitation<12", "--where", "subspace=0"
    )
    (row,) = csv.DictReader((home.path / "xps.csv").read_text().splitlines())
    assert float(row["O_1s_eV"]) == pytest.approx(tight["O_1s"])
    home.lowgw("results", "orbitals", "first.molden", row["uuid"], "--level", "S1")
    mol, _, orbitals, weights, *_ = molden.load(str(home.path / "first.molden"))
    assert orbitals.T @ mol.intor("int1e_ovlp") @ orbitals == pytest.approx(np.eye(6), abs=1e-6)
    assert weights[0] > 0.95


def test_a_locale_without_utf8_keeps_the_letters_of_a_name(home, study):
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": "latin-1"}
    old = Home(home.path, **locale)
    (home.path / "greek.csv").write_text("name,smiles\nψ,[He]\n", encoding="utf-8")
    (run,) = old.json("batch", "greek.csv", *FAST)["runs"]
    old.lowgw("results", "export", "greek-results.csv", run["uuid"])
    assert "ψ" in (home.path / "greek-results.csv").read_text(encoding="utf-8")
    assert rb"\u03c8" in subprocess.check_output([BIN / "lowgw", "results", "list"], env=old.env)
