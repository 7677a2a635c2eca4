"""The log of a stage: a line for each step, on the standard output of `lowgw-engine`."""

from __future__ import annotations

import logging
import sys
import time

LINE = r"\[ *[\d.]+ s\]"
"""How each line starts, as a pattern."""
QUIET = 30.0  # seconds without a line, after which a long step tells how far it is

_logger = logging.getLogger("lowgw.engine")
log = _logger.info


def log_if_quiet(message: str) -> None:
    """For steps that are too many to give each a line."""
    _logger.info(message, extra={"only_if_quiet": True})


class _AfterQuiet(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._last = time.time()

    def filter(self, record: logging.LogRecord) -> bool:
        if getattr(record, "only_if_quiet", False) and record.created - self._last < QUIET:
            return False
        self._last = record.created
        return True


class _Elapsed(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self._start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return f"[{record.created - self._start:8.1f} s] {record.getMessage()}"


def show_log() -> None:
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Elapsed())
    handler.addFilter(_AfterQuiet())
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    _logger.propagate = False
