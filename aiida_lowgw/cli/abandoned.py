"""Closing the runs of a command that is gone.

A foreground command locks a file of its own, and signs its processes with that file's name. The system frees the lock
however the command ends. The daemon's processes are not signed, and so are never touched.
"""

from __future__ import annotations

import fcntl
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from aiida import orm
from aiida.manage import get_manager

RESERVE = 2**20  # bytes that the file holds back, with which the runs can be closed on a full disk
PATIENCE = 5.0  # seconds in which a job's processes may end


def _folder(profile: str) -> Path:
    return Path(get_manager().get_config().dirpath) / "lowgw" / profile


@contextmanager
def signing(profile: str) -> Iterator[None]:
    """While this command runs processes."""
    from ..calculations.processes import running_command

    path = _folder(profile) / f"{uuid.uuid4().hex}.new"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        path = path.rename(path.with_suffix(".lock"))  # others see it only once it is locked
        file.write(bytes(RESERVE))
        running_command.set(path.stem)
        try:
            yield
        finally:
            _close(path)


def _kill(job: orm.CalcJobNode) -> None:
    """A job on this machine is known by its folder: its id may not be stored yet, or be another program's by now."""
    from ..calculations.allocations import give_back
    from ..calculations.schedulers import is_this_machine
    from ..calculations.submission import scheduler_on

    if job.computer and is_this_machine(job.computer):
        script, folder = job.get_option("submit_script_filename"), job.get_remote_workdir()
        for shell in psutil.process_iter(["cmdline", "cwd"]) if folder else ():
            if script in (shell.info["cmdline"] or ()) and shell.info["cwd"] == str(Path(folder or "").resolve()):
                for process in (family := [shell, *shell.children(recursive=True)]):
                    with suppress(psutil.NoSuchProcess):
                        process.terminate()
                psutil.wait_procs(family[1:], PATIENCE)
    elif job.computer and (allocation := job.get_option("allocation")):
        give_back(job.computer, allocation["name"])
    elif job.computer and job.get_job_id():
        with job.get_transport() as transport:
            scheduler_on(job.computer, transport).kill_job(str(job.get_job_id()))


def _close(lock: Path) -> int:
    """End the processes that a command has left open, and count them."""
    from aiida.engine import ProcessState

    from ..calculations.processes import COMMAND

    lock.write_bytes(b"")
    filters = {f"extras.{COMMAND}": lock.stem, "attributes": {"!has_key": orm.ProcessNode.SEALED_KEY}}
    nodes: list[orm.ProcessNode] = orm.QueryBuilder().append(orm.ProcessNode, filters=filters).all(flat=True)
    jobs = [node for node in nodes if isinstance(node, orm.CalcJobNode) and not node.is_terminated]
    for job in {(job.get_option("allocation") or {}).get("name", job.pk): job for job in jobs}.values():
        with suppress(Exception):  # the job may have ended, or its host be down
            _kill(job)
    for node in nodes:
        if not node.is_terminated:
            node.set_process_state(ProcessState.KILLED)
            node.set_process_status("Interrupted")
        node.seal()
    lock.unlink()
    return len(nodes)


def close_abandoned(profile: str) -> int:
    """End the processes of all commands that are gone, and count them."""
    count = 0
    for path in _folder(profile).glob("*.lock"):
        with suppress(BlockingIOError, FileNotFoundError), path.open("r+b") as file:  # it lives, or has just ended
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            count += _close(path)
    return count
