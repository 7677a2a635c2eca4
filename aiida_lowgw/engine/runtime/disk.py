"""Full disks, and folders that last only as long as a run."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import DiskFullError, LowgwError

TEMPORARY: set[Path] = set()
"""Files and folders that a command removes if it is stopped at once."""
_SIGNS = (  # HDF5 and the databases give them as text only; the last two are SQLite's
    *map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)),
    "database or disk is full",
    "disk I/O error",
)


def full_disk_behind(error: BaseException | None, place: object) -> DiskFullError | None:
    """The failure to tell of, if this error or one that led to it came from a full disk, a quota or `ulimit -f`."""
    if error is None or isinstance(error, LowgwError):
        return None
    if sign := next((sign for sign in _SIGNS if sign in str(error)), None):
        return DiskFullError(f"The disk of {place} is full ({sign}). Free some space, then run again.")
    return full_disk_behind(error.__cause__ or error.__context__, place)


@contextmanager
def scratch_folder(parent: str | Path | None = None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="lowgw-", dir=parent) as name:
        TEMPORARY.add(folder := Path(name).resolve())
        try:
            yield folder
        except Exception:
            if folder.exists():
                raise
            raise LowgwError(
                f"The temporary folder {folder} was deleted during the run. "
                "Run again, with TMPDIR set to a folder that nothing cleans."
            ) from None
        finally:
            TEMPORARY.discard(folder)
