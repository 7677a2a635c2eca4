"""The job scripts that AiiDA's own scheduler plugins write from our resources."""

import pytest
from support import BIN, WATER

from aiida_lowgw.engine.runtime.machine import machine_memory

SETUP = ("setup", "--local", "--no-check", "--engine", BIN / "lowgw-engine", "--cores-per-machine", 8)


def test_each_scheduler_is_asked_for_cores_and_memory(home):
    for scheduler, *options in (("slurm",), ("torque",), ("lsf",), ("sge", "--parallel-env", "mpi")):
        home.lowgw(*SETUP, "--workdir", home.path, "--label", scheduler, "--scheduler", scheduler, *options)
    scripts = home.script(f"""
from pathlib import Path
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory, WorkflowFactory
from aiida_lowgw.workflows.placement import stage_inputs

Gw, Dft = WorkflowFactory("lowgw.gw"), CalculationFactory("lowgw.dft")

def script(label, threads):
    resources = dict(ranks=4, threads=threads, memory=1000)
    try:
        gw = Gw.get_builder_from_protocol("lowgw@" + label, {str(WATER)!r}, "fast", options=resources)
    except ValueError as error:
        return str(error)
    code, options = stage_inputs(gw._inputs(prune=True), "dft")
    metadata = dict(options=options, dry_run=True)
    node = run_get_node(Dft, code=code, structure=gw.structure, settings=gw.settings, metadata=metadata)[1]
    folder = Path(node.dry_run_info["folder"])
    given = json.loads((folder / "input.json").read_text())["resources"]
    return (folder / "_aiidasubmit.sh").read_text() + json.dumps(given)

print(json.dumps([script(*one) for one in (("slurm", 4), ("torque", 4), ("lsf", 1), ("sge", None), ("sge", 4))]))
""")
    expected = (
        ["--nodes=2", "--mem=2500", "'-n' '4' '--cpus-per-task=4'", '"threads": 4'],
        ["nodes=2:ppn=8", "ppr:2:node", "binding_policy:-none", '"ranks": 4'],
        ["#BSUB -n 4", "#BSUB -M 1280000", '"ranks": 4, "threads": 1'],
        ["#$ -pe mpi 4", '"ranks": 4, "threads": 1'],
        ["counts slots"],
    )
    for script, parts in zip(scripts, expected, strict=True):
        assert [part for part in parts if part not in script] == [], script


def test_the_planner_sizes_each_stage_in_the_keys_of_each_scheduler(home):
    for scheduler in ("slurm", "hyperqueue"):
        home.lowgw(
            *SETUP, "--workdir", home.path, "--label", f"sized-{scheduler}", "--scheduler", scheduler, "--qos", "long"
        )
    small, large, on_hq = home.script(f"""
from pathlib import Path
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory, WorkflowFactory
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.workflows.earlier import job_of
from aiida_lowgw.workflows.placement import stage_inputs

def script(label, structure, protocol):
    gw = WorkflowFactory("lowgw.gw").get_builder_from_protocol("lowgw@sized-" + label, structure, protocol)
    code, options = stage_inputs(inputs := gw._inputs(prune=True), "dft", job_of(inputs, gw.structure, "dft"))
    ports = dict(code=code, structure=gw.structure, settings=gw.settings, metadata=dict(options=options, dry_run=True))
    job = run_get_node(CalculationFactory("lowgw.dft"), ports).node
    return (Path(job.dry_run_info["folder"]) / "_aiidasubmit.sh").read_text()

water = {str(WATER)!r}
cases = [("slurm", water, "fast"), ("slurm", sheet(7), "phosphorene"), ("hyperqueue", water, "fast")]
print(json.dumps([script(*case) for case in cases]))
""")
    expected = ["--ntasks-per-node=1", "--cpus-per-task=1", "--mem=750", "--time=00:10:00", "--qos=long"]
    assert [part for part in expected if part not in small] == [], small
    assert "--ntasks-per-node=2" in large
    assert "--cpus-per-task=4" in large
    assert "#HQ --cpus=1\n#HQ --resource mem=750" in on_hq


def test_allocations_need_slurm(home):
    assert "needs SLURM" in home.lowgw("batch", "[He]", "--allocations", 2, status=2).stderr


def test_a_scheduler_whose_resources_cannot_be_filled_in_is_refused(home):
    ended = home.lowgw(*SETUP, "--workdir", home.path, "--label", "bare", "--scheduler", "sge", status=2)
    assert "--parallel-env" in ended.stderr


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/slurm/job/step/task", {"slurm/job/memory.max": 2**28, "slurm/job/step/task/memory.max": "max"}),
        (
            "4:memory:/slurm/job/step",
            {"memory/slurm/job/memory.limit_in_bytes": 2**28, "memory/memory.limit_in_bytes": 2**62},
        ),
    ],
)
def test_the_memory_limit_of_a_nested_cgroup(tmp_path, line, limits):
    files = {"proc/self/cgroup": line} | {f"sys/fs/cgroup/{name}": value for name, value in limits.items()}
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert machine_memory(tmp_path) == 2**28
