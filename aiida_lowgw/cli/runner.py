"""The runner of foreground commands. Import it only once a profile is loaded."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import Runner

SHORTEST, LONGEST = 0.05, 2.0  # seconds between looks at a child process


class ForegroundRunner(Runner):
    """It has no communicator: children would go to the daemon, and even SSH would wait for its broker."""

    def __init__(self) -> None:
        super().__init__(poll_interval=SHORTEST)

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        """The longer a child has run, the rarer the looks, which would otherwise take a tenth of a core."""
        node: Any = orm.load_node(pk)
        start = time.monotonic()

        def look() -> None:
            if node.is_terminated:
                self.loop.call_soon(callback)
            else:
                self.loop.call_later(min(max((time.monotonic() - start) / 200, SHORTEST), LONGEST), look)

        look()
