"""A WorkChain that survives a restart of the daemon at any moment."""

from __future__ import annotations

from typing import Any

from aiida import orm
from aiida.engine import ProcessState, WorkChain

from aiida_lowgw.calculations.thrifty import Thrifty

PATIENCE = 10.0  # seconds after a restart, in which a child that is queued would have started


class RevivingWorkChain(WorkChain, Thrifty):
    """A daemon that stops while a child is being handed to its broker loses that child's task, and the parent would
    wait for ever. So a parent that is loaded again hands over, once more, the children that never started."""

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        super().load_instance_state(saved_state, load_context)
        self.loop.call_later(PATIENCE, self._revive, [awaitable.pk for awaitable in self._awaitables])

    def _revive(self, children: list[int]) -> None:
        for pk in children:
            child: Any = orm.load_node(pk)
            if child.process_state == ProcessState.CREATED and self.runner.controller:
                self.runner.controller.continue_process(pk, nowait=False, no_reply=True)
