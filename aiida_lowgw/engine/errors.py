"""Failures that users are told about. Every message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class LowgwError(Exception):
    """A calculation failed. `status` is the exit status of the CalcJob that reports it."""

    status = 390


class InputError(LowgwError, ValueError):
    """The input is wrong, or outside what the method can do."""

    status = 200


class StageFileError(LowgwError):
    """An earlier stage's file is missing, damaged, or was made for other inputs."""

    status = 210


class LauncherError(LowgwError):
    """The engine was not started as the job asked: other ranks, or another version."""

    status = 220


class OutOfTimeError(LowgwError):
    """The stage stopped before its wall time, with its progress saved."""

    status = 400


class ScfError(LowgwError):
    """The SCF did not converge."""

    status = 410


class ConvergenceError(LowgwError):
    """The quasiparticle equation, the evGW0 loop or a relaxation did not converge."""

    status = 411


class OutOfMemoryError(LowgwError):
    """The machine has less memory than the budget promised."""

    status = 420


class OverBudgetError(LowgwError):
    """The stage needs more memory than its budget."""

    status = 421


class DiskFullError(LowgwError):
    """The stage's files do not fit on the disk."""

    status = 430


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to a mistyped one, or nothing."""
    names = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), names, n=3, cutoff=0.6)
    return f" Did you mean {' or '.join(names[name] for name in nearest)}?" if nearest else ""


def error_with_status(status: int, message: str) -> LowgwError:
    """The error that another process reported."""
    return next((kind for kind in LowgwError.__subclasses__() if kind.status == status), LowgwError)(message)
