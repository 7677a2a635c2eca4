"""What a foreground command shows while its processes run."""

from __future__ import annotations

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from .output import say
from .profile import stop_if_disk_is_full
from .stopping import FAILED, stop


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
def showing_progress(classes: tuple[str, ...]) -> Iterator[None]:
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
