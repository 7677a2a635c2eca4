"""Handing a job to a scheduler: within the computer's limit on queued jobs, and once."""

from __future__ import annotations

import asyncio
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcJobState
from aiida.engine import ExitCode
from aiida.manage import get_manager
from aiida.schedulers import SchedulerError
from filelock import FileLock, Timeout

from .schedulers import MAX_JOBS

REFUSED, ALL_REFUSED = 230, 231  # exit statuses: for this job's size, and for what all jobs have in common
FULL = re.compile(
    r"Max\w*Submit|GrpSubmit|temporarily (unable|unavailable)|Maximum number of jobs|would exceed .*limit"
    r"|jobs are allowed per|job threshold reached",
    re.IGNORECASE,
)
"""What SLURM, PBS, SGE and LSF say of a full queue."""
POLICY, POLICY_REASON = "job submit limit", re.compile(r"error: (?:QOS|Assoc)[A-Z]\w+")
"""SLURM has one sentence for all limits of an account. Mostly a line before it names the one that was met."""
NO_ANSWER = re.compile(
    r"retval=(None|-\d+|255)\b|timed out|Unable to contact|Zero Bytes|cannot connect|Connection refused", re.IGNORECASE
)
OF_ALL_JOBS = re.compile(r"invalid (partition|qos|account)|unknown queue|command not found", re.IGNORECASE)


class RefusedError(Exception):
    """For a reason that will not pass with time."""

    def __init__(self, words: str, status: int | None = None) -> None:
        super().__init__(words)
        self.status = status or (ALL_REFUSED if OF_ALL_JOBS.search(words) else REFUSED)

    @property
    def exit_code(self) -> ExitCode:
        remedy = "Check --walltime and --memory, and the queue, QOS and account given to lowgw setup."
        return ExitCode(self.status, f"{str(self).rstrip('.')}. {remedy}", invalidates_cache=True)


def scheduler_on(computer: orm.Computer, transport: Any) -> Any:
    scheduler = computer.get_scheduler()
    scheduler.set_transport(transport)
    return scheduler


def _submit(scheduler: Any, folder: str, script: str) -> str | None:
    try:
        answer = scheduler.submit_job(folder, script)
    except SchedulerError as error:
        text = str(error)
        if NO_ANSWER.search(text) or "retval=" not in text:
            raise
        is_unnamed_limit = POLICY in text and not POLICY_REASON.search(text)
        if FULL.search(text) or (is_unnamed_limit and scheduler.get_jobs(user="$USER")):
            return None
        raise RefusedError(f"The scheduler refused the job: {' '.join(text.split('stderr=')[-1].split())}") from None
    if isinstance(answer, ExitCode):
        raise RefusedError(f"The scheduler refused the job: {answer.message}", ALL_REFUSED)
    return answer


def submit_if_room(computer: orm.Computer, transport: Any, folder: str, script: str) -> str | None:
    """The job's id, or None while the queue is full. The limit counts all jobs of the user, ours or not."""
    scheduler, limit = scheduler_on(computer, transport), computer.get_property(MAX_JOBS, None)
    lock = Path(get_manager().get_config().dirpath) / f"lowgw-queue-{computer.uuid}.lock"
    try:
        with FileLock(lock, timeout=0) if limit else nullcontext():  # against other workers and commands
            if limit and len(scheduler.get_jobs(user="$USER")) >= limit:
                return None
            return _submit(scheduler, folder, script)
    except Timeout:
        return None


async def submit_once(node: Any, transport: Any, turn: asyncio.Lock) -> str | None:
    """The job's id, or None if it has run already. Only the job whose `turn` it is asks a full queue again."""
    computer, folder = node.computer, node.get_remote_workdir()
    async with turn:
        if node.get_state() == CalcJobState.SUBMITTING:  # the answer to an earlier attempt was lost
            for job in scheduler_on(computer, transport).get_jobs(user="$USER"):
                if job.title == f"aiida-{node.pk}":
                    return job.job_id
            if await transport.path_exists_async(f"{folder}/{node.get_option('scheduler_stdout')}"):
                return None
        node.set_state(CalcJobState.SUBMITTING)
        while not (job_id := submit_if_room(computer, transport, folder, node.get_option("submit_script_filename"))):
            await asyncio.sleep(computer.get_minimum_job_poll_interval())
        return job_id
