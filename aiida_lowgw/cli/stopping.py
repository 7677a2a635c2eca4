"""Stopping a command at any moment: at Ctrl-C, at SIGTERM, or when a disk is full.

An exception cannot do that. AiiDA and RDKit put their own handlers in the place of Python's, compiled code does not
look for one, and an event loop swallows some. So a thread waits for the signal, and replaces the whole program by a
fresh one, which tidies up as after `kill -9`.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from ..engine.runtime.disk import TEMPORARY

FAILED, INTERRUPTED = 1, 130  # exit statuses
PATIENCE = 5.0  # seconds in which the command's own child processes may end
SHOW_CURSOR = "\x1b[?25h"  # a progress bar hides it

uninterrupted = threading.RLock()
"""Stopping waits for whoever holds it."""
running_profiles: list[str] = []
"""The AiiDA profile in which this command runs processes, if any."""


def stop(status: int, message: str) -> NoReturn:
    with uninterrupted:
        orders = json.dumps([status, message, list(map(str, TEMPORARY)), running_profiles])
        os.execv(sys.executable, [sys.executable, "-P", "-c", f"from {__name__} import tidy_up; tidy_up()", orders])


def interrupt() -> NoReturn:
    kept = "The jobs were stopped. Run the same command again to go on: finished work is kept."
    lost = "No result was written. Run the same command again to start over."
    stop(INTERRUPTED, f"\nInterrupted. {kept if running_profiles else lost}")


@contextmanager
def stopping_at_signals() -> Iterator[None]:
    """Enter it before any other thread starts: they inherit that SIGINT is blocked, and so no handler sees it."""
    done = threading.Event()

    def watch() -> None:
        signal.sigwait({signal.SIGINT})
        if not done.is_set():
            interrupt()

    def wake(*_: object) -> None:
        signal.pthread_kill(watcher.ident or 0, signal.SIGINT)

    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    handlers = {number: signal.signal(number, wake) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        done.set()
        wake()
        watcher.join()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def tidy_up() -> NoReturn:
    """The program that takes the place of a stopped command."""
    import psutil

    warnings.simplefilter("ignore")
    status, message, temporary, profiles = json.loads(sys.argv[1])
    for child in (children := psutil.Process().children()):
        with suppress(psutil.Error):
            child.terminate()
    psutil.wait_procs(children, PATIENCE)
    for path in map(Path, temporary):
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)
    for profile in profiles:
        with suppress(Exception):  # the disk may still be full; the next command then closes the runs
            from aiida import load_profile

            from .abandoned import close_abandoned

            load_profile(profile)
            close_abandoned(profile)
    print(SHOW_CURSOR * sys.stderr.isatty() + message, file=sys.stderr)
    sys.exit(status)
