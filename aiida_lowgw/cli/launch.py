"""Running a process in the foreground, or handing it to the daemon."""

from __future__ import annotations

import logging
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ..engine.direct import require_launcher
from ..engine.errors import InputError, LowgwError
from .options import Request
from .output import print_document, print_json, say
from .profile import exclusive, load_code, stop_if_disk_is_full
from .stopping import FAILED, stop, uninterrupted


def code_for(request: Request) -> Any:
    if request.resources.get("ranks", 1) > 1 and request.code is None:
        require_launcher()
    return load_code(request.code)


class _Progress(logging.Handler):
    """The reports of the processes that the user cares for, and warnings such as a lost connection.

    In a terminal, a bar below them counts a study's runs, or the stages of one run.
    """

    def __init__(self, classes: tuple[str, ...], bar: Progress) -> None:
        super().__init__()
        self._classes, self._bar = classes, bar
        self._unit = "stages" if classes == ("GwWorkChain",) else "runs"
        self._task, self._total = bar.add_task(self._unit, total=None, visible=False), 0

    def _count(self, step: str, message: str) -> None:
        if planned := re.search(rf"(\d+) {self._unit}(?:, \d+ at a time)?$", message):
            self._total += int(planned[1])
            self._bar.update(self._task, total=self._total, visible=True)
        elif step in {"stages": ("_accept",), "runs": ("inspect_member", "_fail")}[self._unit]:
            self._bar.advance(self._task)

    def emit(self, record: logging.LogRecord) -> None:
        stop_if_disk_is_full(record.exc_info[1] if record.exc_info else None)
        match = re.match(r"\[\d+\|(\w+)\|(\w+)\]: (.*)", record.getMessage())
        if match and (match[1] in self._classes or match[2] == "_resume"):
            say(match[3])
            self._count(match[2], match[3])
        elif "excepted, retrying after" in record.getMessage() and record.exc_info:
            say(f"The computer does not answer ({record.exc_info[1]}); trying again.")
        elif record.getMessage().startswith("maximum attempts"):  # AiiDA would pause, and nobody can make it go on
            stop(FAILED, "Error: The computer still does not answer. Run the same command again once it does.")


def _bar() -> Progress:
    columns = BarColumn(), MofNCompleteColumn(), "{task.description},", TimeRemainingColumn(), "left"
    options: dict[str, Any] = {"transient": True, "refresh_per_second": 2, "speed_estimate_period": 3600}
    return Progress(*columns, console=Console(stderr=True), disable=not sys.stderr.isatty(), **options)


@contextmanager
def _progress(classes: tuple[str, ...]) -> Iterator[None]:
    """Replace the console's log, which goes to standard output, by our own lines."""
    loggers = [logging.getLogger(name) for name in ("aiida", "plumpy", "verdi", "asyncio")]
    saved = [list(logger.handlers) for logger in loggers]
    own = _Progress(classes, bar := _bar())
    for logger in loggers:
        logger.handlers = [own, *(handler for handler in logger.handlers if type(handler).__name__ == "DBLogHandler")]
    try:
        with bar if sys.stderr.isatty() else nullcontext():
            yield
    finally:
        for logger, handlers in zip(loggers, saved, strict=True):
            logger.handlers = handlers


def run_process(builder: Any, classes: tuple[str, ...] = ()) -> Any:
    """Run to the end, and return the node."""
    from aiida.manage import get_manager

    with _progress(classes):
        process = get_manager().get_runner().instantiate_process(builder)
        try:
            process.execute()
        except Exception as error:
            stop_if_disk_is_full(error)
            raise LowgwError(
                f"AiiDA stopped the run ({error!r}). See verdi process report {process.node.pk}."
            ) from None
    return process.node


def _submit(builder: Any) -> Any:
    from aiida.engine import submit
    from aiida.engine.daemon.client import DaemonException
    from aiida.manage import get_manager

    from ..calculations.processes import running_command

    manager = get_manager()
    running_command.set(None)  # it is the daemon's
    if manager.get_profile().process_control_backend is None:  # type: ignore[union-attr]
        raise InputError(
            "This profile has no broker, and so no daemon. Leave out --submit, or run verdi profile configure-broker."
        )
    client = manager.get_daemon_client()
    with exclusive():
        if not client.is_daemon_running:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})  # or the daemon inherits that it is blocked
            try:
                client.start_daemon()
            except DaemonException as error:
                raise LowgwError(f"The AiiDA daemon did not start ({error}). Try verdi daemon start.") from None
            say("Started the AiiDA daemon; verdi daemon stop ends it.")
    manager.reset_runner()
    with uninterrupted:  # or a node could be stored that the daemon never hears of
        return submit(builder)


def launch(builder: Any, request: Request, classes: tuple[str, ...]) -> None:
    """Run or submit a run or a study, and print its outcome."""
    from aiida import orm

    from ..results import queries

    builder.clean_workdir = orm.Bool(request.clean)
    if "concurrent" in builder.process_class.spec().inputs:
        builder.concurrent = orm.Int(request.concurrent or 1)
    if request.submit:
        node = _submit(builder)
        print_json({"schema": 1, "id": node.pk, "uuid": node.uuid}) if request.as_json else click.echo(node.pk)
        say(f"Submitted. Follow it with: verdi process report {node.pk}. Then: lowgw results show {node.pk}")
        return
    node = run_process(builder, classes)
    if "output_parameters" in node.outputs and (document := queries.document(node)):
        print_document(document, request.as_json)
        say(f"Stored as {node.pk}. To see it again: lowgw results show {node.pk}")
        if request.plot:
            from ..results.study_plots import save_plot

            save_plot(document, request.plot)
    if not node.is_finished_ok:
        raise (InputError if node.exit_status == 200 else LowgwError)(
            node.exit_message or f"See verdi process report {node.pk}."
        )
