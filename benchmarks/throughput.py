"""Many small molecules: `throughput.py FOLDER PART ...`. FOLDER gets an AiiDA home for each part.

local     200 molecules on this machine. The next two parts are compared with it.
faults    The same in two allocations of the loopback cluster, while much goes wrong. It needs root.
workers   The first 100 with nothing going wrong, on PostgreSQL, with two daemon workers and --concurrent 500.
release   20 SMILES by the whole command, beside that of an earlier release, which OLD_LOWGW names; and by the daemon.
lengths   The time and the memory until the first run of a long list has ended.
"""

from __future__ import annotations

import json
import os
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import psutil
from ase.build import molecule
from harness import HERE, load, save

sys.path += [str(HERE.parent / "tests"), str(HERE.parent / "tests" / "cluster")]
from loopback import Loopback
from support import BIN, Home, eventually

KINDS = ("H2O", "NH3", "CH4", "HF", "N2", "CO", "LiH", "HCN", "C2H2", "H2CO")
COUNT, SHAKE = 200, 0.02  # molecules, each with its atoms moved by about so many Å
SMILES = "O N C F Cl S CO CN CF CC C=O C=C C#N OO NO [OH-] [NH4+] [CH3] [NH2] C[O-]".split()  # noqa: SIM905
FAST = ("--protocol", "fast")
IN_ALLOCATIONS = (*FAST, "--code", "loopback", "--allocations", 2, "--clean", "--submit")
AWAY, LENGTHS = 60, (10_000, 30_000, 100_000)  # seconds without the SSH server; rows of the long lists
POSTGRES = sorted(Path("/usr/lib/postgresql").glob("*/bin"))


def home_at(path: Path) -> Home:
    path.mkdir(parents=True)
    (home := Home(path)).lowgw("results", "list")  # it creates the profile
    return home


def molecules(home: Home, count: int = COUNT) -> str:
    frames = [molecule(KINDS[k % len(KINDS)]) for k in range(count)]
    for seed, frame in enumerate(frames):
        frame.rattle(SHAKE, seed=seed)
    ase.io.write(home.path / "list.xyz", frames, format="xyz")
    return "list.xyz"


def daemon_seconds(home: Home) -> float:
    """Of its workers, its broker and their supervisor, without the jobs."""
    everything = psutil.process_iter(["cmdline", "environ", "cpu_times"])
    own = [p.info for p in everything if str(home.path) in (p.info["environ"] or {}).get("AIIDA_PATH", "")]
    return sum(sum(p["cpu_times"][:2]) for p in own if {"daemon", "start-circus"} & set(p["cmdline"]))


def wait(home: Home, pk: int) -> None:
    home.script(f"import time\nwhile not orm.load_node({pk}).is_terminated:\n    time.sleep(2)\nprint(0)")


def local(folder: Path) -> dict[str, Any]:
    home = home_at(folder)
    study = home.json("batch", molecules(home), *FAST, "--clean")
    (folder / "study.json").write_text(json.dumps(study))
    return {"results": len(study["runs"])}


def outcome(cluster: Loopback, pk: int, start: float) -> dict[str, Any]:
    wait(cluster, pk)
    seconds, daemon = time.perf_counter() - start, daemon_seconds(cluster)
    studies = cluster.json("results", "show", pk), json.loads((cluster.folder.parent / "local/study.json").read_text())
    there, here = (np.array([[run["homo"], run["lumo"]] for run in study["runs"]]) for study in studies)
    return {
        "seconds": round(seconds),
        "results": len(there),
        "largest_difference_ev": float(np.abs(there - here[: len(there)]).max()),
        "submissions": cluster.submissions(),
        "exit_statuses": Counter(str(status) for _, status, _ in cluster.jobs()),
        "steps_started": (cluster.folder / "slurmd.log").read_text().count("launch task StepId="),
        "left_in_the_queue": len(cluster.queue("pending", "running")),
        "daemon_seconds_per_molecule": round(daemon / len(there), 2),
    }


def faults(folder: Path) -> dict[str, Any]:
    def busy_allocation() -> str:
        time.sleep(AWAY / 2)
        return eventually(lambda: list(folder.glob("work/allocations/*/[0-9]*.[0-9]*")))[0].suffix[1:]

    with Loopback(folder) as cluster:
        cluster.setup("--no-check", "--memory-per-machine", "4000M")
        start, pk = time.perf_counter(), cluster.json("batch", molecules(cluster), *IN_ALLOCATIONS)["id"]
        cluster.slurm("scancel", busy_allocation())
        cluster.slurm("scontrol", "update", f"JobId={busy_allocation()}", "EndTime=now+1")
        busy_allocation()
        cluster.control("sshd-stop")
        time.sleep(AWAY)
        cluster.control("sshd-start")
        busy_allocation()
        cluster.run("verdi", "daemon", "restart")
        results = outcome(cluster, pk, start)
    del results["seconds"], results["daemon_seconds_per_molecule"]  # the faults are in them
    return results | {"wall_times_met": (folder / "slurmctld.log").read_text().count("Time limit exhausted")}


@contextmanager
def postgresql(folder: Path) -> Iterator[int]:
    """A server on loopback, and its port."""

    def call(program: str, *arguments: Any) -> None:
        command = ["runuser", "-u", "postgres", "--", POSTGRES[-1] / program, *map(str, arguments)]
        subprocess.run(command, check=True, cwd=folder, stdout=subprocess.DEVNULL)

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    folder.mkdir()
    subprocess.run(["chown", "postgres", folder], check=True)
    call("initdb", "--auth=trust", "--encoding=UTF8", folder)
    call("pg_ctl", "start", "-D", folder, "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}")
    try:
        yield port
    finally:
        call("pg_ctl", "stop", "-D", folder, "-m", "immediate")


def workers(folder: Path) -> dict[str, Any]:
    folder.mkdir()
    with postgresql(folder / "database") as port, Loopback(folder) as cluster:
        database = {"hostname": "127.0.0.1", "port": port} | dict.fromkeys(("name", "username", "password"), "postgres")
        profile = "profile setup core.psql_dos -n --profile-name large --email you@example.org --broker core.zeromq"
        options = [f"--database-{key}={value}" for key, value in database.items()]
        cluster.run("verdi", *profile.split(), *options, f"--repository-uri=file://{folder}/repository")
        cluster.setup("--no-check", "--memory-per-machine", "4000M")
        cluster.run("verdi", "daemon", "start", 2)
        start = time.perf_counter()
        pk = cluster.json("batch", molecules(cluster, COUNT // 2), *IN_ALLOCATIONS, "--concurrent", 500)["id"]
        return outcome(cluster, pk, start)


def release(folder: Path) -> dict[str, Any]:
    results = {}
    for name, command in (("released", os.environ["OLD_LOWGW"]), ("ours", BIN / "lowgw")):
        (folder / name).mkdir(parents=True)
        (home := Home(folder / name)).run(command, "results", "list")
        start = time.perf_counter()
        home.run(command, "batch", *SMILES, *FAST)
        results[f"{name}_seconds"] = round(time.perf_counter() - start, 1)
    home = home_at(folder / "daemon")
    wait(home, home.json("batch", "[He]", *FAST, "--submit")["id"])  # so that it has imported all
    before = daemon_seconds(home)
    wait(home, home.json("batch", *SMILES, *FAST, "--submit")["id"])
    results["daemon_seconds_per_smiles"] = round((daemon_seconds(home) - before) / len(SMILES), 2)
    home.run("verdi", "daemon", "stop")
    return results


def lengths(folder: Path) -> dict[str, Any]:
    results, chains = {}, ("C" + "".join(atoms) for atoms in product("CNOS", repeat=9))
    for count in LENGTHS:
        home = home_at(folder / str(count))
        (home.path / "list.smi").write_text("\n".join(["[He]", *(next(chains) for _ in range(count - 1))]))
        start, process = time.perf_counter(), home.start("lowgw", "batch", "list.smi", *FAST, "--concurrent", 1)
        next(line for line in process.stderr if "HOMO" in line)
        peak = Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
        results[str(count)] = {"seconds": round(time.perf_counter() - start), "megabytes": int(peak) // 1024}
        process.terminate()
        process.communicate()
    return results


if __name__ == "__main__":
    parts = {part.__name__: part for part in (local, faults, workers, release, lengths)}
    for name in sys.argv[2:]:
        measured = parts[name](Path(sys.argv[1]).resolve() / name)
        save("throughput", load("throughput") | {name: measured})
