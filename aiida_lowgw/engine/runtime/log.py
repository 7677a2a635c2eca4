"""The log of a stage: a line for each step, on the standard output of `lowgw-engine`."""

from __future__ import annotations

import logging
import sys
import time

LINE = r"\[ *[\d.]+ s\]"
"""How each line starts, as a pattern."""

_logger = logging.getLogger("lowgw.engine")
log = _logger.info


class _Elapsed(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self._start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return f"[{record.created - self._start:8.1f} s] {record.getMessage()}"


def show_log() -> None:
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Elapsed())
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    _logger.propagate = False
