"""`lowgw.gw` and `lowgw.base` in a real profile, in the foreground and through the daemon."""

import json
import os
import shutil
import signal

import basis_set_exchange as bse
import psutil
import pytest
from support import CASES, ROOT, WATER, WATER_HOMO, eventually, write_xyz

FAST = ("--protocol", "fast", "--levels", "1,1", "--threads", "1")


def engines(home, stage):
    """The engine processes of a stage that work in this home."""
    found = psutil.process_iter(["cmdline", "cwd"])
    return [
        p
        for p in found
        if (p.info["cmdline"] or [])[-2:] == [stage, "input.json"] and (p.info["cwd"] or "").startswith(str(home.path))
    ]


@pytest.fixture(scope="module")
def first(home):
    """Two commands at once, with no profile yet."""
    helium = write_xyz(home.path / "helium.xyz", "He 0 0 0")
    processes = [home.start("lowgw", "run", path, *FAST, "--json") for path in (WATER, helium)]
    outputs = [process.communicate(timeout=400) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert sum("Created the AiiDA profile" in err for _, err in outputs) == 1
    assert not any("Warning" in err for _, err in outputs)
    return json.loads(outputs[0][0])


def test_a_run_is_stored_and_tells_its_story(home, first):
    assert first["homo"] == pytest.approx(WATER_HOMO, abs=2e-4)
    assert json.loads(home.run("verdi", "data", "lowgw", "results", "show", first["uuid"], "--json").stdout) == first
    assert [
        run["uuid"] for run in home.json("results", "list", "--formula", "OH2", "--where", "points=14")["runs"]
    ] == [first["uuid"]]
    assert "screening: done in" in home.run("verdi", "process", "report", first["uuid"]).stdout
    assert "SelfEnergyCalculation" in home.run("verdi", "process", "status", first["uuid"]).stdout
    assert "no run or study" in home.lowgw("results", "show", "99999", status=2).stderr


def test_the_verdi_example_reuses_what_is_there(home, first):
    before = len(home.jobs())
    output = home.run("verdi", "run", ROOT / "examples" / "with_verdi.py", WATER).stdout
    assert float(output.split("HOMO:")[1].split()[0]) == pytest.approx(
        CASES["water-evgw0"]["levels"][2]["evgw0"], abs=2e-3
    )
    assert [job[:2] for job in home.jobs()[before:]] == [["self_energy", 0], ["evgw0", 0]]


def test_a_removed_folder_is_made_again(home, first):
    for stage, _, folder in home.jobs():
        if stage == "integrals":
            shutil.rmtree(folder)
    output = home.lowgw("run", WATER, *FAST, "--points", 16, "--json")
    assert "integrals: its file is gone" in output.stderr
    assert json.loads(output.stdout)["homo"] == pytest.approx(WATER_HOMO, abs=2e-4)


def test_the_stages_of_a_large_system_take_turns_on_this_machine(home, first):
    reports = home.script(
        "from aiida.engine import run_get_node\n"
        "from aiida_lowgw.workflows import gw\n"
        "gw.TURNS_FROM = 0\n"
        "code = orm.QueryBuilder().append(orm.InstalledCode).first(flat=True)\n"
        "builder = gw.GwWorkChain.get_builder_from_protocol(code, '[H][H]', 'fast', {}, {'threads': 1})\n"
        "logs = orm.Log.collection.get_logs_for(run_get_node(builder)[1], order_by=[{'id': 'asc'}])\n"
        "print(json.dumps([log.message.split(']: ')[-1].split()[:2] for log in logs]))"
    )
    assert reports[1:5] == [["dft:", "started"], ["dft:", "done"], ["integrals:", "started"], ["integrals:", "done"]]
    assert reports[-1] == ["self_energy:", "done"]


def test_the_daemon_with_two_ranks_and_a_basis_file_that_is_gone(home, first):
    basis = home.path / "my basis; 1.nw"
    basis.write_text(bse.get_basis("def2-SVP", elements=["H", "O"], fmt="nwchem"))
    try:
        submitted = home.json(
            "run",
            WATER,
            *FAST,
            "--basis",
            basis,
            "--ri-basis",
            "def2-svp-rifit",
            "--cutoff",
            "inf",
            "--ranks",
            2,
            "--submit",
        )
        basis.unlink()
        assert home.wait(submitted["id"])[0] == 0
    finally:
        home.run("verdi", "daemon", "stop")
    result = home.json("results", "show", submitted["id"])
    assert (result["settings"]["cutoff"], result["details"]["screening"]["ranks"]) == ("inf", 2)
    assert result["homo"] == pytest.approx(CASES["water-cutoff-inf"]["levels"][0]["g0w0"], abs=2e-4)


def test_an_scf_that_fails_is_retried_and_then_named(home, first):
    output = home.lowgw("run", WATER, *FAST, "--xc", "blyp", "--scf-cycles", 1, "--json", status=1)
    assert not output.stdout
    assert "twice the cycles" in output.stderr
    assert "The dft stage failed. The SCF did not converge" in output.stderr


def test_ctrl_c_leaves_nothing_running_and_a_killed_engine_resumes(home, first):
    arguments = ("run", WATER, *FAST, "--points", 12, "--json")
    process = home.start("lowgw", *arguments)
    eventually(lambda: engines(home, "screening"))
    os.killpg(process.pid, signal.SIGINT)
    out, err = process.communicate(timeout=100)
    assert (process.returncode, out) == (130, "")
    assert "Run the same command again" in err
    assert "Traceback" not in err
    eventually(lambda: not engines(home, "screening"), 10)
    assert "Total results: 0" in home.run("verdi", "process", "list").stdout

    process = home.start("lowgw", *arguments)
    eventually(lambda: engines(home, "self_energy"))[0].kill()
    out, err = process.communicate(timeout=200)
    assert "dft: taken from an earlier run" in err
    assert "was killed; resuming" in err
    assert json.loads(out)["homo"] == pytest.approx(WATER_HOMO, abs=2e-4)
    tree = home.run("verdi", "process", "status", json.loads(out)["uuid"]).stdout
    assert (tree.count("BaseWorkChain"), tree.count("SelfEnergyCalculation")) == (1, 2)


def test_builders_take_stored_structures_and_refuse_bad_input(home, first):
    homo, *messages = home.script("""
from aiida.engine import run
from aiida.plugins import WorkflowFactory
build = WorkflowFactory("lowgw.gw").get_builder_from_protocol
def structure(edge):
    node = orm.StructureData(cell=[[edge, 0, 0], [0, edge, 0], [0, 0, edge]])
    for name, position in (("O", (0, 0, 0)), ("H1", (0.7571, 0, 0.5861)), ("H2", (-0.7571, 0, 0.5861))):
        node.append_atom(name=name, symbols=name[0], position=position)
    return node.store()
found = [run(build("lowgw@lowgw-localhost", structure(15), "fast", {"levels": [1, 1]}))["output_parameters"]["homo"]]
for edge, overrides, options in ((1.7, {}, {}), (15, {"point": 8}, {}), (15, {}, {"rank": 2}), (15, {"spin": 1}, {})):
    try:
        build("lowgw@lowgw-localhost", structure(edge), "fast", overrides, options)
    except ValueError as error:
        found.append(str(error))
print(json.dumps(found))
""")
    assert homo == pytest.approx(WATER_HOMO, abs=2e-4)
    for message, expected in zip(
        messages, ("Bonds cross", "Did you mean points", "Did you mean ranks", "10 electrons"), strict=True
    ):
        assert expected in message


def test_too_little_memory_per_rank_is_remedied_with_fewer_ranks(home, first):
    statuses, ranks, refusal = home.script(f"""
from aiida.engine import run_get_node
from aiida.plugins import WorkflowFactory
gw = WorkflowFactory("lowgw.gw").get_builder_from_protocol("lowgw@lowgw-localhost", {str(WATER)!r}, "fast")
options = {{"resources": {{"num_machines": 1, "num_mpiprocs_per_machine": 2}}, "memory_per_rank_mb": 120}}
calculation = dict(code=gw.code, structure=gw.structure, settings=gw.settings, metadata={{"options": options}})
outputs, node = run_get_node(base := WorkflowFactory("lowgw.base"), stage="dft", calculation=calculation)
statuses, calculation["restart_folder"] = sorted(child.exit_status for child in node.called), outputs["remote_folder"]
try:
    run_get_node(base, stage="dft", calculation=calculation, takes_over=True)
except ValueError as error:
    print(json.dumps([statuses, outputs["output_parameters"]["ranks"], str(error)]))
""")
    assert (statuses, ranks) == ([0, 421], 1)
    assert "a job that failed" in refusal


@pytest.mark.parametrize(
    "options",
    [
        ("--basis", "b.nw", "--ri-basis", "ri/b.nw"),
        pytest.param(("--basis", "Li=mine/cc-pvdz,default=cc-pvdz"), marks=pytest.mark.long),
    ],
)
def test_basis_files_are_told_apart_by_their_paths(home, first, options):
    for path, name in {"b.nw": "def2-SVP", "ri/b.nw": "def2-SVP-RIFIT", "mine/cc-pvdz": "def2-SVP"}.items():
        (home.path / path).parent.mkdir(exist_ok=True)
        (home.path / path).write_text(bse.get_basis(name, elements=["H", "Li"], fmt="nwchem"))
    structure = write_xyz(home.path / "lih.xyz", "Li 0 0 0; H 0 0 1.6")
    stored, direct = (home.json("run", structure, *FAST, *options, *how) for how in ([], ["--direct"]))
    assert stored["details"]["dft"]["functions"] == 14
    assert (stored["homo"], stored["lumo"]) == pytest.approx((direct["homo"], direct["lumo"]), abs=1e-6)
