"""The runner of foreground commands. Import it only once a profile is loaded.

Every look at a job or a child process costs database work, together up to a third of a core. So it does not poll:
a child tells when it ends, and the scheduler is asked about a job of this machine once its process is gone.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import psutil
from aiida import orm
from aiida.engine import JobManager, Runner

from ..workflows.placement import is_this_machine
from .profile import stop_if_disk_is_full

GLANCE, GLANCES = 0.05, 400  # seconds between looks at a process, and how many until the scheduler is asked anyway


async def _wait_for_process(pid: int) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for _ in range(GLANCES):
            if process.status() == psutil.STATUS_ZOMBIE:
                return
            await asyncio.sleep(GLANCE)


class _JobManager(JobManager):
    @contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[asyncio.Future[Any]]:
        ask = super().request_job_info_update

        async def update() -> Any:
            if is_this_machine(authinfo.computer):
                await _wait_for_process(int(str(job_id)))
            with ask(authinfo, job_id) as request:
                return await request

        task = asyncio.ensure_future(update())
        try:
            yield task
        finally:
            task.cancel()


class ForegroundRunner(Runner):
    """It has no communicator: children would go to the daemon, and even SSH would wait for its broker."""

    def __init__(self) -> None:
        super().__init__(poll_interval=1)
        self._outcomes: dict[int, asyncio.Future[Any]] = {}

    @cached_property
    def job_manager(self) -> JobManager:
        return _JobManager(self.transport)

    def instantiate_process(self, process: Any, **inputs: Any) -> Any:
        made = super().instantiate_process(process, **inputs)
        self._outcomes[made.pid] = made.future()
        made.future().add_done_callback(lambda _: self._forget(made.pid))
        return made

    def _forget(self, pk: int) -> None:
        stop_if_disk_is_full(self._outcomes.pop(pk).exception())

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        if pk in self._outcomes:
            self._outcomes[pk].add_done_callback(lambda _: callback())
        else:
            super().call_on_process_finish(pk, callback)
