"""Through the daemon, SSH and SLURM on two ranks, with what clusters do to jobs."""

import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import h5py
import psutil
import pytest
from loopback import Loopback
from support import CASES, WATER, case, eventually, molecule, write_xyz

from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare

pytestmark = pytest.mark.cluster
REMOTE = ("--code", "lowgw@loopback", "--ranks", 2, "--submit")
FAST = ("--protocol", "fast", "--levels", "1,1")
NO_NETWORK = "UCX_TLS=nonesuch FI_PROVIDER=nonesuch"  # for either of MPICH's transports


class Cluster(Loopback):
    def submit(self, *arguments):
        return self.json(*arguments, *REMOTE)["id"]

    def result(self, identifier):
        assert self.wait(identifier) == [0, None]
        return self.json("results", "show", identifier)

    def processes(self, name):
        """Those of the running screening job."""
        return [
            p
            for p in psutil.process_iter(["cwd", "name", "cmdline"])
            if p.info["name"] == name
            and "screening" in (p.info["cmdline"] or ())
            and (p.info["cwd"] or "").startswith(str(self.folder))
        ]

    def frozen_in_screening(self):
        """The two ranks of a screening job, stopped when a part of χ⁰ is on disk.

        They run only in short steps, so that they cannot finish while this looks at their file.
        """
        ranks = eventually(lambda: len(found := self.processes("lowgw-engine")) == 2 and found)
        path = Path(ranks[0].cwd()) / "chi0.h5.part"

        def under_way():
            for rank in ranks:
                rank.resume()
            time.sleep(0.03)
            for rank in ranks:
                rank.suspend()
            with suppress(OSError, KeyError), h5py.File(path, locking=False) as file:
                return file["chi0/marks"][()].any()

        eventually(under_way)
        return ranks


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        checked = cluster.setup("--prepend", "ls /a-login-script/is-noisy").stderr
        assert "ran on 2 ranks" in checked
        assert "scalapack" in checked
        yield cluster


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--engine", "/nowhere/lowgw-engine"), "did not start"),
        (("--launcher", "srun --mpi=none -n {tot_num_mpiprocs}"), "groups of 1"),
        (("--launcher", f"env {NO_NETWORK} srun --mpi=pmi2 -n {{tot_num_mpiprocs}}"), "MPI failed to start"),
    ],
)
def test_setup_names_what_is_wrong(cluster, options, message):
    assert message in cluster.setup("--label", "faulty", *options, status=1).stderr


def test_a_run_survives_a_daemon_restart_and_an_ssh_outage(cluster, engine):
    """The jobs are held in the queue meanwhile: AiiDA loses a process that it is just creating when it stops."""
    cluster.slurm("scontrol", "update", "PartitionName=main", "State=DOWN")
    identifier = cluster.submit("run", WATER, *FAST, "--memory", "800M")
    eventually(lambda: time.sleep(0.5) or len(cluster.slurm("squeue", "--noheader").splitlines()) == 2)
    cluster.run("verdi", "daemon", "restart")
    cluster.control("sshd-stop")
    cluster.slurm("scontrol", "update", "PartitionName=main", "State=UP")
    time.sleep(8)
    cluster.control("sshd-start")
    result = cluster.result(identifier)
    assert result["homo"] == pytest.approx(engine(case("water-cutoff-3.0", points=14)).homo, abs=1e-4)
    assert {stage["ranks"] for stage in result["details"].values()} == {2}
    script = (Path(cluster.jobs()[-1][2]) / "_aiidasubmit.sh").read_text()
    assert "--mem=2000" in script
    assert "'--cpus-per-task=1'" in script


def test_a_scan_after_a_remote_folder_was_removed(cluster, engine):
    for path in cluster.folder.glob("work/*/*/*/integrals.h5"):
        shutil.rmtree(path.parent)
    study = cluster.result(cluster.submit("converge", WATER, *FAST, "--values", "points=10,12"))
    assert [run["homo"] for run in study["runs"]] == pytest.approx(
        [engine(case("water-cutoff-3.0", points=n)).homo for n in (10, 12)], abs=1e-4
    )


@pytest.mark.parametrize(("fault", "points", "status"), [("wall time", 30, 400), ("killed rank", 32, 300)])
def test_screening_resumes_without_repeating_work(cluster, engine, fault, points, status):
    path = write_xyz(cluster.path / "two.xyz", CASES["two-waters-8A-apart"]["atoms"])
    settings = {"basis": "def2-TZVPP", "ri_basis": "def2-TZVPP-RIFIT", "algorithm": "sparse", "points": points}
    identifier = cluster.submit(
        "run", path, "--levels", "2,2", "--walltime", "10m", "--algorithm", "sparse", "--points", points
    )
    first, second = cluster.frozen_in_screening()
    if fault == "wall time":
        for launcher in cluster.processes("srun"):  # or it may end the job before SLURM has logged the reason
            launcher.suspend()
        cluster.slurm("scontrol", "update", f"JobId={first.environ()['SLURM_JOB_ID']}", "EndTime=now+3")
    else:
        second.resume()
        first.kill()
    result = cluster.result(identifier)
    jobs = cluster.jobs()[-3:]
    logs = [log.read_text() for log in Path(jobs[0][2]).glob("*err*")]
    assert [job[:2] for job in jobs] == [["screening", status], ["screening", 0], ["self_energy", 0]], logs
    assert result["details"]["screening"]["chi0_resumed"] > 0
    assert result["homo"] == pytest.approx(engine(case("two-waters-8A-apart", **settings)).homo, abs=1e-4)


def test_three_gw100_molecules(cluster, engine):
    molecules = {
        "7440-59-7": "He 0 0 0",
        "1333-74-0": "H 0 0 0; H 0 0 0.74144",
        "7732-18-5": CASES["water-hf"]["atoms"],
    }
    (cluster.path / "set").mkdir()
    for name, atoms in molecules.items():
        write_xyz(cluster.path / "set" / f"{name}.xyz", atoms)
    study = cluster.result(cluster.submit("gw100", "--from", "set", *FAST, "--concurrent", 3, "--clean"))
    local = {
        name: engine(prepare(molecule(atoms), Settings(basis="def2-SVP", points=14, levels=(1, 1)), {})).homo
        for name, atoms in molecules.items()
    }
    assert {run["name"]: run["homo"] for run in study["runs"]} == pytest.approx(local, abs=1e-4)


def test_the_smallest_sheet(cluster, engine):
    (run,) = cluster.result(cluster.submit("phosphorene", "--sizes", 1, "--no-relax", "--levels", "4,4"))["runs"]
    local = engine(prepare(sheet(1), Settings(basis="aug-cc-pVDZ", points=14, levels=(4, 4), evgw0=True), {}))
    assert (run["homo"], run["lumo"]) == pytest.approx((local.homo, local.lumo), abs=1e-4)


def test_a_full_disk_is_named_and_finished_stages_are_kept(cluster, engine):
    disk = cluster.folder / "small"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk], check=True)
    try:
        cluster.setup("--label", "small", "--workdir", disk, "--no-check")
        arguments = ("run", WATER, *FAST, "--points", 34, *REMOTE[2:], "--code", "small")
        status, message = cluster.wait(cluster.json(*arguments)["id"])
        assert status == 401
        assert "screening stage failed" in message
        assert "Free some space" in message
        subprocess.run(["mount", "-o", "remount,size=64m", disk], check=True)
        before, result = len(cluster.jobs()), cluster.result(cluster.json(*arguments)["id"])
        assert [stage for stage, *_ in cluster.jobs()[before:]] == ["screening", "self_energy"]
        assert result["homo"] == pytest.approx(engine(case("water-cutoff-3.0", points=34)).homo, abs=1e-4)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
