"""Ctrl-C, kill -9 and full disks: one message, the documented status, and no run that waits for ever."""

import json
import os
import resource
import shutil
import signal
import subprocess

import psutil
import pytest
from support import BIN, WATER, Home, eventually

FAST = ("--protocol", "fast", "--levels", "1,1", "--points", "8", "--threads", "1")
SLOW = ("--basis", "def2-QZVP", "--threads", "1")  # with benzene, far longer than any test
BENZENE, LONG_CHAIN = "c1ccccc1", "C" * 60


def engines(home):
    found = psutil.process_iter(["cmdline", "cwd"])
    return [p for p in found if "input.json" in (p.info["cmdline"] or []) and str(home.path) in (p.info["cwd"] or "")]


def open_processes(home):
    """As AiiDA sees them, with no `lowgw` command that would close them."""
    return home.script(
        "nodes = orm.QueryBuilder().append(orm.ProcessNode).all(flat=True)\n"
        "print(json.dumps([node.pk for node in nodes if not (node.is_terminated and node.is_sealed)]))"
    )


def last_message(process, status):
    out, err = process.communicate(timeout=200)
    assert (process.returncode, out) == (status, ""), err
    assert "Traceback" not in err
    assert sum(line.startswith(("Error", "Interrupted")) for line in err.splitlines()) == 1
    return err.splitlines()[-1]


def with_file_limit(home, size, *arguments):
    return subprocess.Popen(
        [BIN / "lowgw", *arguments],
        env=home.env,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )


@pytest.mark.long
def test_ctrl_c_within_a_calcfunction(home):
    process = home.start("lowgw", "batch", LONG_CHAIN, "[He]", *FAST, "--concurrent", 1, "--json")
    while "at a time" not in (line := process.stderr.readline()):
        assert line
    eventually(lambda: "structure_from_smiles" in home.run("verdi", "process", "list").stdout)
    os.killpg(process.pid, signal.SIGINT)
    assert "Run the same command again" in last_message(process, 130)
    assert not open_processes(home)


@pytest.mark.long
def test_the_next_command_closes_what_was_killed_and_nothing_that_lives(home):
    living = home.start("lowgw", "run", BENZENE, *SLOW)
    try:
        eventually(lambda: any("dft" in one.info["cmdline"] for one in engines(home)))
        own, killed = min(open_processes(home)), home.start("lowgw", "run", BENZENE, *SLOW, "--xc", "pbe0")
        eventually(lambda: sum("dft" in one.info["cmdline"] for one in engines(home)) == 2)
        killed.kill()
        killed.communicate()
        output = home.lowgw("results", "list", "--json")
        assert "a killed command" in output.stderr
        states = {run["id"]: run["state"] for run in json.loads(output.stdout)["runs"]}
        assert (states[own], states[max(states)]) == ("waiting", "killed")
        assert sum("dft" in one.info["cmdline"] for one in engines(home)) == 1
    finally:
        living.terminate()
    assert "Run the same command again" in last_message(living, 130)
    assert (open_processes(home), engines(home)) == ([], [])


@pytest.mark.long
def test_a_database_that_cannot_grow(tmp_path):
    home = Home(tmp_path)
    assert "is full" in last_message(with_file_limit(home, 10 * 1024, "run", WATER, *FAST), 1)
    home.lowgw("results", "list")
    empty = max(path.stat().st_size for path in tmp_path.rglob("*.sqlite"))
    assert "is full" in last_message(with_file_limit(home, empty + 20 * 1024, "run", WATER, *FAST), 1)
    assert home.json("results", "list")["runs"][0]["state"] == "killed"
    assert not open_processes(home)


def test_a_direct_run_with_a_limit_on_files(home):
    assert "ulimit -f" in last_message(with_file_limit(home, 10 * 1024, "run", WATER, "--direct", *FAST), 1)


@pytest.mark.parametrize("is_deleted", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_direct_run_that_loses_its_folder_or_is_interrupted(tmp_path, is_deleted):
    process = Home(tmp_path, TMPDIR=str(tmp_path)).start("lowgw", "run", WATER, "--direct", *FAST)
    assert "H2O" in process.stderr.readline()
    if is_deleted:
        shutil.rmtree(next(tmp_path.glob("lowgw-*")))
        assert "was deleted" in last_message(process, 1)
    else:
        os.killpg(process.pid, signal.SIGINT)
        assert "No result was written" in last_message(process, 130)
    assert not list(tmp_path.glob("lowgw-*"))
