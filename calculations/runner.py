"""The runner in which our processes run their children, in the foreground and in a worker of the daemon.

Children never go through the broker: they live in the event loop of their parent. So a study takes one of a worker's
slots however many runs it has, and no other worker can take up one of its jobs. A parent that the daemon loads again
loads the children that it waits for. Nothing polls the database, since a child tells when it ends.
"""

from __future__ import annotations

import asyncio
import os
import socket
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import plumpy
import psutil
from aiida import orm
from aiida.engine import JobManager, Runner
from aiida.schedulers import JobState

from aiida_lowgw.engine import start

from .allocations import Allocations
from .schedulers import is_this_machine

GLANCE, GLANCES = 0.05, 400  # seconds between looks at a process, and how many until the scheduler is asked anyway
IS_CHILD = "lowgw_is_child"  # the key in the checkpoint of a process that only its parent may load


async def _has_ended(pid: int) -> bool:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for _ in range(GLANCES):
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
            await asyncio.sleep(GLANCE)
        return False
    return True


class _JobManager(JobManager):
    """It answers only when a job's state has changed, since each answer costs several writes to the database."""

    def __init__(self, transports: Any) -> None:
        super().__init__(transports)
        self._states: dict[Hashable, JobState] = {}

    @contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[asyncio.Future[Any]]:
        ask, key = super().request_job_info_update, (authinfo.pk, job_id)

        async def update() -> Any:
            before, is_here = self._states.pop(key, None), is_this_machine(authinfo.computer)
            while not (is_here and await _has_ended(int(str(job_id)))):
                with ask(authinfo, job_id) as request:
                    job = await request
                if job is None or job.job_state == JobState.DONE:
                    return job
                if job.job_state != before:
                    self._states[key] = job.job_state
                    return job
            return None

        task = asyncio.ensure_future(update())
        try:
            yield task
        finally:
            task.cancel()


class FamilyRunner(Runner):
    """`outer` is the daemon's runner, or a script's. Through it, verdi can pause and kill the children."""

    def __init__(self, outer: Runner | None = None) -> None:
        loop, persister = (outer.loop, outer.persister) if outer else (None, None)
        super().__init__(poll_interval=1, loop=loop, persister=persister)
        self.living: dict[int, Any] = {}
        self.turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        """For each computer, of the jobs that wait to be submitted."""
        self.when_excepted: Callable[[BaseException | None], object] = lambda error: None
        self._outer, self._tasks = outer, set[asyncio.Task[None]]()
        self._allocations: dict[tuple[str, str], Allocations] = {}

    @cached_property
    def job_manager(self) -> JobManager:
        return _JobManager(self.transport)

    def allocations(self, node: Any) -> Allocations:
        """Those in which a job runs."""
        if (key := (node.computer.uuid, node.get_option("allocation")["name"])) not in self._allocations:
            self._allocations[key] = Allocations(node, self.transport)
        return self._allocations[key]

    @cached_property
    def warm_engine(self) -> str | None:
        """The address of a server for this machine's jobs. They wait in its socket while it imports."""
        with suppress(OSError), socket.socket(socket.AF_UNIX) as listening:  # the path may be too long for a socket
            listening.bind(f"{tempfile.mkdtemp(prefix='lowgw.')}/engine")
            listening.listen()
            command, null = [sys.executable, "-P", "-m", start.__name__, str(os.getpid())], subprocess.DEVNULL
            self._server = subprocess.Popen(
                command, stdin=listening.fileno(), stdout=null, stderr=null, start_new_session=True
            )
            return listening.getsockname()
        return None

    def spawn(self, coroutine: Any) -> asyncio.Task[Any]:
        """The loop alone would not keep the task alive."""
        self._tasks.add(task := self.loop.create_task(coroutine))
        task.add_done_callback(self._tasks.discard)
        return task

    def _adopt(self, child: Any) -> None:
        self.living[child.pid] = child
        child.add_cleanup(partial(self.living.pop, child.pid))
        child.add_cleanup(lambda: self.when_excepted(child.future().exception()))
        if communicator := self._outer and self._outer.communicator:
            name = communicator.add_rpc_subscriber(child.message_receive, identifier=str(child.pid))
            child.add_cleanup(partial(communicator.remove_rpc_subscriber, name))
        self.spawn(child.step_until_terminated())

    def submit(self, process: Any, inputs: dict[str, Any] | None = None, **kwargs: Any) -> orm.ProcessNode:
        self._adopt(child := self.instantiate_process(process, **(inputs or {}), **kwargs))
        return child.node

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        is_saved = pk not in self.living and not orm.load_node(pk).is_terminated  # type: ignore[attr-defined]
        if is_saved and self.persister and (saved := self.persister.load_checkpoint(pk)).get(IS_CHILD):
            self._adopt(saved.unbundle(plumpy.LoadSaveContext(runner=self)))
        if pk in self.living:
            self.living[pk].add_cleanup(partial(self.loop.call_soon, callback))
        else:
            super().call_on_process_finish(pk, callback)


_FAMILIES: dict[Runner, FamilyRunner] = {}


def family_of(runner: Runner) -> FamilyRunner:
    if not isinstance(runner, FamilyRunner) and runner not in _FAMILIES:
        _FAMILIES[runner] = FamilyRunner(runner)
    return runner if isinstance(runner, FamilyRunner) else _FAMILIES[runner]
