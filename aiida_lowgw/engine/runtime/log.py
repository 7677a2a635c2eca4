"""The log of a stage: a line for each step, on the standard output of `lowgw-engine`."""

from __future__ import annotations

import logging
import re
import sys
import time

LINE = r"\[ *[\d.]+ s\]"
"""How each line starts, as a pattern."""
STARTED = "lowgw-engine: started"
"""The engine's first line, by which a failed launch is told from a later fault."""
QUIET = 30.0  # seconds without a line, after which a long step tells how far it is

_logger = logging.getLogger("lowgw.engine")
log = _logger.info


def last_words(output: str) -> str:
    """The last line of a killed engine's output that is not its own log."""
    lines = (line.strip() for line in reversed(output.splitlines()) if line.strip("= ") and STARTED not in line)
    return next((line for line in lines if not re.match(LINE, line)), "it left no message")[:200]


def log_if_quiet(message: str) -> None:
    """For steps that are too many to give each a line."""
    _logger.info(message, extra={"only_if_quiet": True})


def show_log(quiet: float = QUIET) -> None:
    start = last = time.time()

    def is_shown(record: logging.LogRecord) -> bool:
        nonlocal last
        if getattr(record, "only_if_quiet", False) and record.created - last < quiet:
            return False
        last, record.elapsed = record.created, record.created - start
        return True

    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(logging.Formatter("[%(elapsed)8.1f s] %(message)s"))
    handler.addFilter(is_shown)
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    _logger.propagate = False
