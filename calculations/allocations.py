"""The SLURM allocations of a study, in which its jobs run as steps. engine/runtime/allocation.py is the other half.

All that must outlive a daemon lies on the cluster: the tickets in a folder, and the allocations under the study's name.
"""

from __future__ import annotations

import asyncio
import re
from collections.abc import Mapping
from shlex import join, quote
from typing import Any, NamedTuple

from aiida import orm
from aiida.schedulers import JobTemplate
from aiida.schedulers.datastructures import CodeRunMode, JobTemplateCodeInfo

from aiida_lowgw.engine.runtime.allocation import STEP
from aiida_lowgw.engine.start import ALLOCATION

from .schedulers import TRACKS_MEMORY
from .submission import ALL_REFUSED, RefusedError, submit_if_room

CUT_OFF = "lowgw: the allocation ended while this job ran"
SCRIPT, LOG = "allocation.sh", "allocation.log"
PATIENCE, POLLS = 60.0, 6  # an allocation without work ends after so many seconds, and so many polls more
FALSE_STARTS = 3  # allocations in a row that may end without taking a job


class Allocation(NamedTuple):
    """The job option `allocation`."""

    name: str
    count: int  # type: ignore[assignment]
    machines: int = 1
    walltime: float | None = None


def _tickets(computer: orm.Computer, transport: Any, name: str) -> str:
    return f"{computer.get_workdir().format(username=transport.whoami())}/allocations/{name}"


def give_back(computer: orm.Computer, name: str) -> None:
    """At once. Else they would end by themselves, for lack of work."""
    with computer.get_transport() as transport:
        transport.exec_command_wait(
            f"scancel --name {quote(name)}; rm -rf {quote(_tickets(computer, transport, name))}"
        )


def _script(node: Any, allocation: Allocation, tickets: str) -> str:
    """With the queue, the account and the modules of one of its jobs."""
    computer, code, options = node.computer, node.inputs.code, node.get_options()
    scheduler, template, program = computer.get_scheduler(), JobTemplate(), JobTemplateCodeInfo()
    patience = PATIENCE + POLLS * computer.get_minimum_job_poll_interval()
    program.prepend_cmdline_params = ["exec"]  # so that SLURM's signals reach it
    program.cmdline_params = code.get_executable_cmdline_params([ALLOCATION, tickets, str(patience)])
    template.update({key: options.get(key) for key in ("queue_name", "account", "qos", "custom_scheduler_commands")})
    template.update(
        shebang=computer.get_shebang(),
        job_name=allocation.name,
        sched_output_path=LOG,
        sched_join_files=True,
        job_resource=scheduler.create_job_resource(
            num_machines=allocation.machines, num_mpiprocs_per_machine=computer.get_default_mpiprocs_per_machine()
        ),
        max_wallclock_seconds=allocation.walltime and round(allocation.walltime),
        prepend_text="\n".join([computer.get_prepend_text(), code.prepend_text]),
        codes_info=[program],
        codes_run_mode=CodeRunMode.SERIAL,
    )
    if computer.get_property(TRACKS_MEMORY, True):
        template.max_memory_kb = computer.get_default_memory_per_machine() or 0  # SLURM takes 0 for all
    return scheduler.get_submit_script(template)


class Allocations:
    """One loop speaks to the cluster for all jobs, over a connection that it keeps open."""

    def __init__(self, node: Any, transports: Any) -> None:
        self._allocation, self._transports = Allocation(**node.get_option("allocation")), transports
        self._computer, self._authinfo = node.computer, node.get_authinfo()
        self._jobs: dict[int, tuple[Any, asyncio.Future[None]]] = {}
        self._orders: list[str] = []
        self._watcher: asyncio.Task[None] | None = None
        self._unproven: set[str] = set()
        """The allocations that were submitted since a job last started or ended."""

    async def run(self, node: Any) -> None:
        """Until the job has ended, or its allocation has. It may have been handed over before."""
        folder, ended = quote(node.get_remote_workdir()), asyncio.get_running_loop().create_future()
        self._jobs[node.pk] = node, ended
        self._order(f"test -e {folder}/{STEP} && ln -sn {folder} {node.pk} 2>/dev/null")
        try:
            await ended
        finally:
            del self._jobs[node.pk]

    def withdraw(self, node: Any) -> None:
        self._order(f"rm -f {node.pk} {node.pk}.*")

    def _order(self, command: str) -> None:
        self._orders.append(command)
        if self._watcher is None or self._watcher.done():
            self._watcher = asyncio.ensure_future(self._watch())

    async def _watch(self) -> None:
        """A fault goes to the jobs, which try again as after any lost connection."""
        try:
            async with self._transports.request_transport(self._authinfo) as request:
                self._transport = await request
                self._folder = _tickets(self._computer, self._transport, self._allocation.name)
                while self._jobs or self._orders:
                    await self._poll()
                    await asyncio.sleep(self._computer.get_minimum_job_poll_interval())
        except Exception as error:  # each transport has its own
            self._orders = [order for order in self._orders if order.startswith("rm")]
            for _, ended in self._jobs.values():
                if not ended.done():
                    ended.set_exception(error)
            if not self._jobs:
                return
        if any(not ended.done() for _, ended in self._jobs.values()):  # it came while the connection closed
            self._watcher = asyncio.ensure_future(self._watch())

    async def _shell(self, script: str) -> str:
        folder = quote(self._folder)
        script = f"mkdir -p {folder} && cd {folder} || exit\n{script}"
        status, output, errors = await self._transport.exec_command_wait_async("bash", stdin=script)
        if status != 0:
            raise OSError(f"The allocations cannot be reached: {errors.strip()[-300:]}")
        return output

    async def _poll(self) -> None:
        """The queue is read first, so a ticket of an allocation that it lacks is cut off. The tickets are read twice,
        since a listing can miss one that is just being renamed."""
        jobs, orders = dict(self._jobs), list(self._orders)
        queue = join(["squeue", "--noheader", "--name", self._allocation.name, "--format=allocation %i %t"])
        output = await self._shell("\n".join([*orders, f"{queue} && {{ ls; ls; }} | sed 's/^/ticket /'"]))
        del self._orders[: len(orders)]
        states = dict(re.findall(r"^allocation (\d+) (\w+)$", output, re.M))
        tickets = {(int(pk), owner) for pk, owner in re.findall(r"^ticket (\d+)\.?(\d*)$", output, re.M)}
        lost = {(pk, owner) for pk, owner in tickets if owner and owner not in states and pk in jobs}
        if lost:
            logs = {pk: f"{pk}.{owner}/{quote(jobs[pk][0].get_option('scheduler_stderr'))}" for pk, owner in lost}
            await self._shell("\n".join(f"echo {quote(CUT_OFF)} >> {log}; rm -f {pk}.*" for pk, log in logs.items()))
        waiting = jobs.keys() & {pk for pk, owner in tickets if not owner}
        if waiting != jobs.keys():
            self._unproven &= states.keys()
        for pk in jobs.keys() - {pk for pk, _ in tickets - lost}:
            if not jobs[pk][1].done():
                jobs[pk][1].set_result(None)
        if self._needs_another([jobs[pk][0] for pk in waiting], states):
            await self._allocate(jobs[min(waiting)][0], states)

    def _needs_another(self, waiting: list[Any], states: Mapping[str, str]) -> bool:
        """While more jobs wait than the allocations that are still queued have cores."""
        cores = self._allocation.machines * self._computer.get_default_mpiprocs_per_machine()
        coming = cores * sum(state == "PD" for state in states.values())
        return len(states) < self._allocation.count and len(waiting) > coming

    async def _allocate(self, node: Any, states: Mapping[str, str]) -> None:
        try:
            if len(self._unproven - states.keys()) >= FALSE_STARTS:
                words = " ".join((await self._shell(f"tail -n 3 {LOG}; true")).split())[-300:]
                raise RefusedError(f"{FALSE_STARTS} allocations ended before they ran a job: {words}")
            await self._shell(f"printf %s {quote(_script(node, self._allocation, self._folder))} > {SCRIPT}")
            if job_id := submit_if_room(self._computer, self._transport, self._folder, SCRIPT):
                self._unproven.add(job_id)
        except RefusedError as error:
            if not states:  # else those that run may still do the work
                await self._shell("rm -f [0-9]*")
                raise RefusedError(str(error), ALL_REFUSED) from None
