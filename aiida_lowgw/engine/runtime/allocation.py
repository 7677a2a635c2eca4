"""What runs in a SLURM allocation: it hands waiting jobs to `srun`, which gives them their cores and memory.

A ticket is a link to a job's folder, in a folder that all allocations of a study share. It is called NUMBER while it
waits, and NUMBER.ALLOCATION while it runs, and then it is removed. A rename is atomic, so only one allocation takes it.
"""

from __future__ import annotations

import json
import os
import signal
import socket
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

STEP, TAKEN = "step.json", "step.taken.json"
"""The `Step` in a job's folder, before and after it has started. So a job starts once, whatever its tickets."""
GLANCE = 0.2  # seconds between looks at the tickets
LAST_BREATH = 3.0  # seconds after a step has failed, in which SLURM also ends this process if the allocation is over
OF_THE_ALLOCATION = ("NTASKS", "NPROCS", "NTASKS_PER_NODE", "CPUS_PER_TASK", "MEM_PER_CPU", "MEM_PER_NODE")
"""SLURM's variables from which `srun` would take the size of the whole allocation for a step."""


@dataclass(frozen=True)
class Step:
    script: str
    stdout: str
    stderr: str
    machines: int
    ranks: int
    threads: int
    megabytes: int | None
    """Per machine. None where SLURM does not count memory."""

    @property
    def cores(self) -> int:
        return self.ranks * self.threads

    def start(self, folder: Path) -> subprocess.Popen[bytes]:
        """The script of several ranks has its own `srun`, so the step's size stands in the variables that it reads."""
        kept = {key: value for key, value in os.environ.items() if key.removeprefix("SLURM_") not in OF_THE_ALLOCATION}
        size = {"SLURM_EXACT": 1, "SLURM_JOB_NUM_NODES": self.machines, "SLURM_NNODES": self.machines}
        size |= {"SLURM_MEM_PER_NODE": self.megabytes} if self.megabytes else {}
        launcher = ["srun", "--ntasks=1", f"--cpus-per-task={self.threads}"] if self.ranks == 1 else []
        with (folder / self.stdout).open("w") as out, (folder / self.stderr).open("w") as err:
            print(f"A step of allocation {os.environ['SLURM_JOB_ID']}, led by {socket.gethostname()}", file=out)
            out.flush()
            return subprocess.Popen(
                [*launcher, "bash", self.script],
                cwd=folder,
                env=kept | {key: str(value) for key, value in size.items()},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )


Running = dict[Path, tuple[Step, "subprocess.Popen[bytes]"]]


def _has_room(step: Step, running: Running) -> bool:
    """So that it leaves to other allocations what would only wait here."""
    steps = [step, *(one for one, _ in running.values())]
    megabytes = int(os.environ.get("SLURM_MEM_PER_NODE", 0)) * int(os.environ["SLURM_JOB_NUM_NODES"])
    has_memory = not megabytes or sum((one.megabytes or 0) * one.machines for one in steps) <= megabytes
    return not running or (has_memory and sum(one.cores for one in steps) <= int(os.environ["SLURM_NTASKS"]))


def _take(tickets: Path, running: Running) -> None:
    """Oldest first, and none overtakes: a large job would else wait for ever."""
    for name in sorted(filter(str.isdigit, os.listdir(tickets)), key=int):  # noqa: PTH208
        waiting, own = tickets / name, tickets / f"{name}.{os.environ['SLURM_JOB_ID']}"
        try:
            step = Step(**json.loads((waiting / STEP).read_text()))
            if not _has_room(step, running):
                return
            folder = waiting.rename(own).resolve()
            (folder / STEP).rename(folder / TAKEN)
        except FileNotFoundError:  # another allocation has the ticket, or the job has run, or is deleted
            waiting.unlink(missing_ok=True)
            if own not in running:
                own.unlink(missing_ok=True)
        else:
            running[own] = step, step.start(folder)


def _tidy_up(running: Running) -> None:
    """A job whose ticket is gone was killed."""
    for ticket, (_, process) in list(running.items()):
        if process.poll() is not None:
            time.sleep(LAST_BREATH * bool(process.returncode))
            ticket.unlink(missing_ok=True)
            del running[ticket]
        elif not ticket.is_symlink():
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)


def work_through(tickets: Path, patience: float) -> int:
    """Until there has been no work for so many seconds, or the study has removed its folder."""
    running: Running = {}
    busy = time.monotonic()
    while tickets.exists() and (running or time.monotonic() < busy + patience):
        _tidy_up(running)
        _take(tickets, running)
        busy = time.monotonic() if running else busy
        time.sleep(GLANCE)
    return 0
