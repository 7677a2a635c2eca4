"""Studies in allocations and under a limit on queued jobs. The cluster takes four jobs of a user at a time."""

import json
import time

import pytest
from loopback import Loopback
from support import WATER, eventually, molecule

from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.preparation import prepare

pytestmark = pytest.mark.cluster
FAST = ("--protocol", "fast", "--levels", "1,1", "--points", 8)
REMOTE = (*FAST, "--code", "loopback")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Loopback(tmp_path_factory.mktemp("allocations")) as cluster:
        cluster.setup("--no-check", "--memory-per-machine", "4000M")
        yield cluster


def hydrogens(cluster, lengths):
    (cluster.path / "list.xyz").write_text("".join(f"2\n\nH 0 0 0\nH 0 0 {length}\n" for length in lengths))
    return "list.xyz"


def assert_as_here(study, lengths, engine):
    settings = Settings(basis="def2-SVP", points=8, levels=(1, 1))
    local = [engine(prepare(molecule(f"H 0 0 0; H 0 0 {length}"), settings, {})).homo for length in lengths]
    assert [run["homo"] for run in study["runs"]] == pytest.approx(local, abs=1e-6)


def running_step(cluster):
    """The id of an allocation in which a stage runs."""
    return eventually(lambda: list(cluster.folder.glob("work/allocations/*/[0-9]*.[0-9]*")))[0].suffix[1:]


def test_a_study_loses_nothing_and_repeats_nothing(cluster, engine):
    lengths = [0.70 + k / 100 for k in range(8)]
    pk = cluster.json("batch", hydrogens(cluster, lengths), *REMOTE, "--allocations", 2, "--clean", "--submit")["id"]
    cluster.slurm("scancel", running_step(cluster))
    eventually(lambda: cluster.submissions() > 2 and cluster.queue("running"))
    cluster.slurm("scontrol", "update", f"JobId={cluster.queue('running')[0]}", "EndTime=now+1")
    cluster.control("sshd-stop")
    time.sleep(3)
    cluster.run("verdi", "daemon", "restart")
    assert len(cluster.queue()) <= 2
    cluster.control("sshd-start")
    assert cluster.wait(pk) == [0, None]
    assert_as_here(cluster.json("results", "show", pk), lengths, engine)
    statuses = [status for _, status, _ in cluster.jobs()]
    assert statuses.count(0) == 4 * len(lengths)
    assert set(statuses) <= {0, 400}
    assert cluster.submissions() <= 5
    eventually(lambda: not cluster.queue(), 20)


def test_ranks_in_an_allocation(cluster, engine):
    before = cluster.submissions()
    study = cluster.json("batch", hydrogens(cluster, [0.8]), *REMOTE, "--allocations", 1, "--ranks", 2)
    assert_as_here(study, [0.8], engine)
    assert {stage["ranks"] for stage in study["runs"][0]["details"].values()} == {2}
    assert cluster.submissions() == before + 1


@pytest.mark.parametrize(("options", "most"), [((), 4), (("--max-jobs", 2), 2)])
def test_a_full_queue_waits_and_small_jobs_take_one_core(cluster, engine, options, most):
    cluster.setup("--no-check", *options)
    cluster.slurm("scontrol", "update", "PartitionName=main", "State=DOWN")
    lengths = [most / 10 + 0.6 + k / 100 + 0.001 for k in range(most // 2 + 1)]
    process = cluster.start("lowgw", "batch", hydrogens(cluster, lengths), *REMOTE, "--json")
    try:
        eventually(lambda: len(cluster.queue()) == most)
        time.sleep(3)
        sizes = cluster.slurm("squeue", "--noheader", "--format=%C %m").splitlines()
    finally:
        cluster.slurm("scontrol", "update", "PartitionName=main", "State=UP")
        out, err = process.communicate(timeout=300)
    assert sizes == ["1 750M"] * most
    assert "does not answer" not in err
    assert_as_here(json.loads(out), lengths, engine)


@pytest.mark.parametrize(
    ("setup", "command", "words"),
    [
        ((), ("run", WATER, "--walltime", "3h"), "Requested time limit is invalid"),
        (("--queue", "nonesuch"), ("batch", "[He]", "[Ne]", "[Ar]", "--concurrent", 1), "invalid partition specified"),
        (("--engine", "/nowhere/lowgw-engine"), ("batch", "[He]", "--allocations", 1), "No such file"),
    ],
)
def test_what_will_not_pass_ends_at_once_in_the_clusters_words(cluster, setup, command, words):
    cluster.setup("--no-check", *setup)
    messages = cluster.lowgw(*command, *REMOTE, status=1).stderr
    assert words in messages.splitlines()[-1]
    assert messages.count("FAILED") <= 1
