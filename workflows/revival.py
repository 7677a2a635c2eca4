"""A WorkChain that survives a restart of the daemon at any moment."""

from __future__ import annotations

from typing import Any

from aiida.engine import ProcessState, WorkChain

from aiida_lowgw.calculations.processes import LowgwProcess

PATIENCE = 10.0  # seconds after a restart, in which a child that is queued would have started


class RevivingWorkChain(WorkChain, LowgwProcess):
    """A daemon that stops while a child is being handed to its broker loses that child's task, and the parent would
    wait for ever. So a parent that is loaded again hands over, once more, the children that never started."""

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        super().load_instance_state(saved_state, load_context)
        self.loop.call_later(PATIENCE, self._revive, self.node.called)

    def _revive(self, children: list[Any]) -> None:
        for child in children:
            if child.process_state == ProcessState.CREATED and self.runner.controller:
                self.runner.controller.continue_process(child.pk, nowait=False, no_reply=True)
