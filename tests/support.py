"""What the tests share: the reference cases, the engine in a folder, and the real command line."""

import fcntl
import json
import os
import subprocess
import sysconfig
import time
from pathlib import Path

import numpy as np
import pytest

from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
INPUTS = DATA / "inputs"
WATER = INPUTS / "water.xyz"
BIN = Path(sysconfig.get_path("scripts"))
CASES = json.loads((DATA / "exact_gw.json").read_text())
STATES, METHODS, EXTENSIONS = (
    json.loads((DATA / f"{name}.json").read_text()) for name in ("states", "methods", "extensions")
)
WATER_HOMO, WATER_LUMO = (level["g0w0"] for level in CASES["water-cutoff-3.0"]["levels"])
TWO_NODES = {"MPIR_CVAR_NUM_CLIQUES": "2", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo", "UCX_NET_DEVICES": "lo"}
LARGE_SCF = {"rough_scf": True, "settled_orbitals": 0.15, "iterative_fit": 1e-6, "local_exchange": 1e-5}
ONE_THREAD = Resources(threads=1)


def long_except(values, *quick):
    """Parameters of a test, of which `make test` runs the quick ones and `make test-long` the rest."""
    return [value if value in quick else pytest.param(value, marks=pytest.mark.long) for value in values]


CASE_NAMES = long_except(CASES, *(name for name in CASES if not name.startswith("phosphorene")))


def molecule(atoms):
    rows = [row.split() for row in atoms.split(";")]
    return Molecule([row[0] for row in rows], np.array([row[1:] for row in rows], dtype=float)).check()


def water_chain(count):
    """Hydrogen-bonded."""
    water = np.array([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]])
    positions = np.vstack([water * [1, (-1) ** k, 1] + [2.85 * k, 0, 0] for k in range(count)])
    return Molecule(["O", "H", "H"] * count, positions).check()


def case(name, **changes):
    known = (CASES | STATES | METHODS | EXTENSIONS)[name]
    return prepare(molecule(known["atoms"]), Settings.parse(known["settings"] | changes), {})


def read(folder, content, name="in put.xyz"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_structure(folder / name)


def write_xyz(path, atoms, title=""):
    rows = [row.strip() for row in atoms.split(";")]
    path.write_text("\n".join([str(len(rows)), title, *rows]))
    return path


class Engine:
    """Runs stages in this process, each distinct one once. All workers of pytest can share one root."""

    def __init__(self, root):
        self.root = root

    def folder(self, prepared, stage):
        return self.root / prepared.job().fingerprint(stage)

    def job(self, prepared, stage, resources=ONE_THREAD):
        parents = {one: self.folder(prepared, one) for one in stages_of(prepared.settings)}
        return prepared.job(stage, resources, parents=parents)

    def task(self, prepared, stage):
        return self.job(prepared, stage).task()

    def stage(self, prepared, stage):
        folder = self.folder(prepared, stage)
        report = folder.with_suffix(".json")
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not report.exists():
                folder.mkdir(exist_ok=True)
                report.write_text(json.dumps(run_stage(self.job(prepared, stage), folder)))
        return json.loads(report.read_text())

    def on_two_ranks(self, prepared, stage, folder, groups):
        """The report of one stage under MPI, in a folder of its own. The earlier stages must have run."""
        (folder / "input.json").write_text(self.job(prepared, stage, Resources(ranks=2, threads=1)).model_dump_json())
        command = [BIN / "mpiexec", "-n", "2", BIN / "lowgw-engine", stage]
        subprocess.run(command, cwd=folder, check=True, env=os.environ | {"LOWGW_GROUPS": str(groups)})
        return json.loads((folder / "output.json").read_text())["report"]

    def __call__(self, prepared):
        return prepared.result({stage: self.stage(prepared, stage) for stage in stages_of(prepared.settings)})


class Home:
    """A user's home with its own AiiDA configuration, in which the installed commands run."""

    def __init__(self, path, **variables):
        self.path = path
        self.env = os.environ | {"AIIDA_PATH": str(path), "XDG_CACHE_HOME": str(path / "cache"), **variables}
        self.env["PATH"] = f"{BIN}{os.pathsep}{self.env['PATH']}"

    def start(self, program, *arguments):
        command = [str(BIN / program), *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, env=self.env, cwd=self.path, text=True, start_new_session=True, **pipes)

    def run(self, program, *arguments, status=0):
        process = self.start(program, *arguments)
        try:
            out, err = process.communicate(timeout=1500)
        finally:
            process.kill()
        assert process.returncode == status, out + err
        assert "Traceback" not in err
        return subprocess.CompletedProcess(arguments, status, out, err)

    def lowgw(self, *arguments, status=0):
        return self.run("lowgw", *arguments, status=status)

    def json(self, *arguments, status=0):
        return json.loads(self.lowgw(*arguments, "--json", status=status).stdout)

    def script(self, source):
        """Run Python in the profile, and return the JSON of its last line."""
        path = self.path / "script.py"
        path.write_text(f"import json\nfrom aiida import orm\n{source}")
        return json.loads(self.run("verdi", "run", path).stdout.splitlines()[-1])

    def commands(self, *commands):
        """What each of several `lowgw` commands prints. They share one process, which saves their start."""
        return self.script(
            "from click.testing import CliRunner\nfrom aiida_lowgw.cli import lowgw\n"
            f"ends = [CliRunner().invoke(lowgw, one, catch_exceptions=False) for one in {list(map(list, commands))}]\n"
            "assert not any(end.exit_code for end in ends), [end.output for end in ends]\n"
            "print(json.dumps([end.stdout for end in ends]))"
        )

    def jobs(self):
        """Stage, exit status and folder of every job so far."""
        return self.script(
            "nodes = sorted(orm.QueryBuilder().append(orm.CalcJobNode).all(flat=True), key=lambda n: n.pk)\n"
            "print(json.dumps([[n.get_option('stage'), n.exit_status, n.get_remote_workdir()] for n in nodes]))"
        )

    def wait(self, identifier):
        """The exit status and message of a submitted process."""
        return self.script(
            f"import time\nnode = orm.load_node({identifier})\n"
            "while not node.is_terminated:\n    time.sleep(0.3)\n"
            "print(json.dumps([node.exit_status, node.exit_message]))"
        )


def eventually(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value
