"""Stage files: HDF5 with a format version and a fingerprint, filled in place by all ranks.

h5py wheels have no MPI-IO. So rank 0 lays out contiguous datasets, and every rank then reads and
writes its own byte ranges. The file is the same for any number of ranks. A large dataset is a
sequence of units, each with a checksum that marks it done: that is all a restart needs.
"""

from __future__ import annotations

import json
import math
import mmap
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import DiskFullError, StageFileError
from .arrays import Array
from .team import Team

FORMAT_VERSION = 1
PARTIAL = ".part"
CHUNK = 2**21  # doubles that are read at a time where any amount would do


@dataclass(frozen=True)
class DiskArray:
    """A flat array of doubles in a file. Each access opens the file anew, as NFS needs."""

    path: Path
    offset: int

    def read(self, start: int, out: Array) -> Array:
        self._transfer(os.preadv, os.O_RDONLY, start, out)
        return out

    def write(self, start: int, values: Array) -> None:
        self._transfer(os.pwritev, os.O_WRONLY, start, np.ascontiguousarray(values))

    def view(self, start: int, shape: tuple[int, ...]) -> Array:
        """A read-only mapping, which all ranks of a machine share."""
        skip = (self.offset + 8 * start) % mmap.ALLOCATIONGRANULARITY
        with self.path.open("rb") as file:
            size, offset = skip + 8 * math.prod(shape), self.offset + 8 * start - skip
            mapping = mmap.mmap(file.fileno(), size, offset=offset, access=mmap.ACCESS_READ)
        return np.frombuffer(mapping, offset=skip).reshape(shape)

    def _transfer(self, call: Any, mode: int, start: int, array: Array) -> None:
        if not array.size:
            return
        buffer, position = array.data.cast("B"), self.offset + 8 * int(start)
        descriptor = os.open(self.path, mode)
        try:
            while len(buffer):
                count = call(descriptor, [buffer[: 2**30]], position)
                if not count:
                    raise StageFileError(f"{self.path} is truncated. Run its stage again.")
                buffer, position = buffer[count:], position + count
        finally:
            os.close(descriptor)


def _checksum(values: Array) -> int:
    return int(values.reshape(-1).view(np.uint64).sum())


def _mark(checksum: int) -> float:
    return float(checksum % 2**64 % (2**52 - 47) + 1)


class Units:
    """A dataset that is written unit by unit."""

    def __init__(self, data: DiskArray, marks: DiskArray, sizes: Array) -> None:
        self.data, self._marks = data, marks
        self.starts = np.concatenate([[0], np.cumsum(sizes)]).astype(int)
        self._sums: dict[int, int] = {}

    def write(self, unit: int, values: Array, at: int = 0) -> None:
        """Write a unit, or its pieces in order; it counts as done with its last."""
        values = np.ascontiguousarray(values, dtype=float)
        self.data.write(self.starts[unit] + at, values)
        self._sums[unit] = (self._sums[unit] if at else 0) + _checksum(values)
        if self.starts[unit] + at + values.size == self.starts[unit + 1]:
            self._marks.write(unit, np.array([_mark(self._sums.pop(unit))]))

    def read(self, unit: int, out: Array, at: int = 0) -> Array:
        return self.data.read(self.starts[unit] + at, out)

    def pending(self, team: Team) -> list[int]:
        """The units that are not done. Those marked as done are checked against their data."""
        marks = self._marks.read(0, np.empty(len(self.starts) - 1))
        done = np.zeros(len(marks))
        for unit in range(team.rank, len(marks), team.size):
            if marks[unit]:
                start, stop = self.starts[unit : unit + 2]
                pieces = (self.data.read(at, np.empty(min(CHUNK, stop - at))) for at in range(start, stop, CHUNK))
                done[unit] = marks[unit] == _mark(sum(map(_checksum, pieces)))
        return np.flatnonzero(team.sum(done) == 0).tolist()


class StageFile:
    """A file to read from. `meta` holds its small values, as JSON."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path, self.fingerprint = path, fingerprint
        try:
            with h5py.File(path, "r", locking=False) as file:
                version, found = int(file.attrs["format_version"]), file.attrs["fingerprint"]
                self.meta: dict[str, Any] = json.loads(file["meta"][()]) if "meta" in file else {}
        except (OSError, KeyError, ValueError) as error:
            fault = "is truncated or damaged" if path.exists() else "is missing"
            raise StageFileError(f"The stage file {path} {fault}. Run its stage again.") from error
        if version > FORMAT_VERSION:
            raise StageFileError(f"{path} has format {version}, from a later release. Upgrade aiida-lowgw.")
        if found != fingerprint:
            raise StageFileError(f"{path} was made for another structure or other settings. Run its stage again.")

    def __contains__(self, name: str) -> bool:
        with h5py.File(self.path, "r", locking=False) as file:
            return name in file

    def __getitem__(self, name: str) -> Array:
        with h5py.File(self.path, "r", locking=False) as file:
            return file[name][()]

    def units(self, name: str) -> Units:
        with h5py.File(self.path, "r", locking=False) as file:
            data, marks = (DiskArray(self.path, file[name][key].id.get_offset()) for key in ("data", "marks"))
            return Units(data, marks, file[name]["sizes"][()])


class WorkFile(StageFile):
    """A file being filled, under a provisional name. An earlier attempt's file is taken up,
    unless the fingerprint is None."""

    def __init__(
        self, team: Team, path: Path, fingerprint: str | None, units: Mapping[str, Sequence[int] | Array]
    ) -> None:
        resume, fingerprint = fingerprint is not None, fingerprint or ""
        self._team, self._final = team, path
        partial = path.with_name(path.name + PARTIAL)
        sizes = {name: np.asarray(values, dtype=np.int64) for name, values in units.items()}
        if team.rank == 0 and not (resume and _can_resume(partial, fingerprint, sizes)):
            _create(partial, fingerprint, sizes)
        team.gather(None)
        super().__init__(partial, fingerprint)

    def complete(self, arrays: Mapping[str, Array], meta: Mapping[str, Any]) -> StageFile:
        """Add rank 0's small results, and give the file its name."""
        self._team.gather(None)
        if self._team.rank == 0:
            with h5py.File(self.path, "r+", locking=False) as file:
                for name, values in {**arrays, "meta": json.dumps(meta)}.items():
                    if name in file:
                        del file[name]
                    file[name] = values
            self.path.replace(self._final)
        self._team.gather(None)
        return StageFile(self._final, self.fingerprint)

    def discard(self) -> None:
        self._team.gather(None)
        if self._team.rank == 0:
            self.path.unlink()


def _can_resume(path: Path, fingerprint: str, sizes: Mapping[str, Array]) -> bool:
    try:
        old = StageFile(path, fingerprint)
        return all(np.array_equal(old[f"{name}/sizes"], values) for name, values in sizes.items())
    except (StageFileError, KeyError):
        return False


def _create(path: Path, fingerprint: str, sizes: Mapping[str, Array]) -> None:
    path.unlink(missing_ok=True)
    needed = 8 * sum(int(values.sum()) for values in sizes.values())
    free = shutil.disk_usage(path.parent).free
    # Files take up their space only as they are filled.
    free -= sum(max(0, s.st_size - 512 * s.st_blocks) for s in map(Path.stat, path.parent.glob(f"*{PARTIAL}")))
    if needed + 2**17 > free:
        raise DiskFullError(
            f"{path.name} needs {needed / 2**20:.1f} MB, but {path.parent} has {free / 2**20:.1f} MB free. "
            "Free some space, or choose another work directory."
        )
    with h5py.File(path, "w", locking=False, alignment_interval=64) as file:
        file.attrs.update(format_version=FORMAT_VERSION, fingerprint=fingerprint)
        for name, values in sizes.items():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            length = max(1, int(values.sum()))
            file.create_dataset(f"{name}/data", (length,), float, dcpl=layout, fill_time="never")
            file[f"{name}/marks"] = np.zeros(len(values) + 1)
            file[f"{name}/sizes"] = values
