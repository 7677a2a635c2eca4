"""What all our processes share: they name the foreground command that runs them, and link their nodes cheaply."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from aiida import engine, orm

from aiida_lowgw.aiida_internals import without_link_checks

COMMAND = "lowgw_command"  # the extra by which the processes of a command that was killed are found
running_command: ContextVar[str | None] = ContextVar(COMMAND, default=None)


def _signed(node: orm.ProcessNode) -> orm.ProcessNode:
    if command := running_command.get():
        node.base.extras.set(COMMAND, command)
    return node


@without_link_checks
class LowgwProcess(engine.Process):
    _has_new_outputs = False

    @classmethod
    def get_or_create_db_record(cls) -> orm.ProcessNode:
        return _signed(super().get_or_create_db_record())

    def on_output_emitting(self, output_port: str, value: Any) -> None:
        super().on_output_emitting(output_port, value)
        self._has_new_outputs = True

    def update_outputs(self) -> None:
        """AiiDA looks for new outputs in the database at every change of state, which takes a fifth of its time."""
        if self._has_new_outputs:
            super().update_outputs()
            self._has_new_outputs = False


def calcfunction(function: Callable[..., Any]) -> Any:
    """AiiDA's, with the same additions."""
    decorated: Any = engine.calcfunction(function)
    process_class = without_link_checks(decorated.process_class)
    process_class.get_or_create_db_record = staticmethod(lambda: _signed(orm.CalcFunctionNode()))
    return decorated
