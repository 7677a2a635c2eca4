"""The runner of foreground commands. Import it only once a profile is loaded.

Every look at a job or a child process costs database work, together up to a third of a core. So the
longer one has run, the rarer the looks.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from typing import Any

from aiida import orm
from aiida.engine import JobManager, JobsList, Runner

SHORTEST, LONGEST = 0.05, 3.0  # seconds between looks


def _pause(start: float, share: float) -> float:
    return min(max(share * (time.monotonic() - start), SHORTEST), LONGEST)


class _JobsList(JobsList):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._starts: dict[Hashable, float] = {}

    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Any:
        self._starts.setdefault(job_id, time.monotonic())
        return super().request_job_info_update(authinfo, job_id)

    def get_minimum_update_interval(self) -> float:
        return max(super().get_minimum_update_interval(), _pause(max(self._starts.values()), 0.05))


class _JobManager(JobManager):
    def get_jobs_list(self, authinfo: Any) -> JobsList:
        return self._job_lists.setdefault(authinfo.pk, _JobsList(authinfo, self._transport_queue))


class ForegroundRunner(Runner):
    """It has no communicator: children would go to the daemon, and even SSH would wait for its broker."""

    def __init__(self) -> None:
        super().__init__(poll_interval=SHORTEST)
        self._job_manager = _JobManager(self.transport)

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        node: Any = orm.load_node(pk)
        start = time.monotonic()

        def look() -> None:
            if node.is_terminated:
                self.loop.call_soon(callback)
            else:
                self.loop.call_later(_pause(start, 0.01), look)

        look()
