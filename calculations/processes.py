"""What all our processes share: they run their children themselves, and name the foreground command that runs them."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import kiwipy
import plumpy
from aiida import engine, orm

from aiida_lowgw.aiida_internals.processes import LeanProcess, lean

from .runner import IS_CHILD, FamilyRunner, family_of

COMMAND = "lowgw_command"  # the extra by which the processes of a command that was killed are found
running_command: ContextVar[str | None] = ContextVar(COMMAND, default=None)


def _signed(node: orm.ProcessNode) -> orm.ProcessNode:
    if command := running_command.get():
        node.base.extras.set(COMMAND, command)
    return node


class LowgwProcess(LeanProcess):
    @classmethod
    def get_or_create_db_record(cls) -> orm.ProcessNode:
        return _signed(super().get_or_create_db_record())

    @property
    def runner(self) -> FamilyRunner:
        return family_of(super().runner)

    def save_instance_state(self, out_state: Any, save_context: Any) -> None:
        super().save_instance_state(out_state, save_context)
        out_state[IS_CHILD] = super().runner is self.runner

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        """`verdi process repair` makes a task for each child. A worker drops a task that raises this error."""
        if saved_state.get(IS_CHILD) and not isinstance(getattr(load_context, "runner", None), FamilyRunner):
            raise kiwipy.DuplicateSubscriberIdentifier("Its parent runs this process.")
        super().load_instance_state(saved_state, load_context)


class LowgwWorkChain(engine.WorkChain, LowgwProcess):
    def _kill_children(self, force_kill: bool = False) -> list[asyncio.Task[Any]]:
        """All at once, since each job waits for a connection."""

        async def kill(child: Any) -> None:
            outcome = await plumpy.run_with_portal(child.kill, f"Killed by parent<{self.pid}>", force_kill)
            while asyncio.isfuture(outcome):
                outcome = await outcome

        children = [child for child in self.runner.living.values() if child.parent_pid == self.pid]
        return [self.runner.spawn(kill(child)) for child in children if not child.is_killing]

    def kill(self, msg_text: str | None = None, force_kill: bool = False) -> Any:
        """It answers once its children are killed too."""
        outcomes = super().kill(msg_text, force_kill), *self._kill_children(force_kill)
        pending = [outcome for outcome in outcomes if asyncio.isfuture(outcome)]

        async def ended() -> bool:
            await asyncio.wait(pending)
            return True

        return self.runner.spawn(ended()) if pending else outcomes[0]

    def on_excepted(self) -> None:
        super().on_excepted()
        self._kill_children()


def calcfunction(function: Callable[..., Any]) -> Any:
    """AiiDA's, with the same additions."""
    decorated: Any = engine.calcfunction(function)
    lean(decorated.process_class).get_or_create_db_record = staticmethod(lambda: _signed(orm.CalcFunctionNode()))
    return decorated
