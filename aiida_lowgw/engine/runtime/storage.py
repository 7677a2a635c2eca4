"""Stage files: HDF5 with a format version, a fingerprint of its inputs, and checksums of all that it holds.

h5py wheels have no MPI-IO. So rank 0 lays out contiguous datasets, whose `Units` every rank then reads and writes
itself. The file is the same for any number of ranks.
"""

from __future__ import annotations

import json
import resource
import shutil
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import DiskFullError, StageFileError
from .arrays import Array
from .team import Team
from .units import PAGE, DiskArray, Units, unit_starts

FORMAT_VERSION = 3
PARTIAL = ".part"
LIBRARY_FORMAT = ("v108", "v108")  # the first in which HDF5 checks its own tables, and the last that survives a kill
ALIGNED = {"alignment_threshold": 8 * PAGE, "alignment_interval": 8 * PAGE}
HEADROOM = 2**17  # bytes for the small results


def _crc(values: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else value


class StageFile:
    """A file to read from. `meta` holds its small values, as JSON."""

    IS_FINISHED = True

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path, self.fingerprint = path, fingerprint
        with self._open() as file:
            version, found = int(file.attrs["format_version"]), _text(file.attrs["fingerprint"])
            if version > FORMAT_VERSION:
                raise StageFileError(f"{path} has format {version}, from a later release. Upgrade aiida-lowgw.")
            if found != fingerprint:
                raise StageFileError(
                    f"{path} was made for another structure, other settings or by an earlier release. "
                    "Run its stage again."
                )
            self._checksums: dict[str, int] | None = json.loads(file["checksums"][()]) if self.IS_FINISHED else None
            self.meta: dict[str, Any] = json.loads(self["meta"]) if self.IS_FINISHED else {}  # type: ignore[arg-type]

    def _damaged(self) -> StageFileError:
        fault = "is truncated or damaged" if self.path.exists() else "is missing"
        return StageFileError(f"The stage file {self.path} {fault}. Run its stage again.")

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            with h5py.File(self.path, "r", locking=False) as file:
                yield file
        except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
            raise self._damaged() from error

    def _checked(self, name: str, values: Array) -> Array:
        if self._checksums is not None and self._checksums.get(name) != _crc(values):
            raise self._damaged()
        return values

    def __contains__(self, name: str) -> bool:
        with self._open() as file:
            return name in file

    def __getitem__(self, name: str) -> Array:
        with self._open() as file:
            return self._checked(name, file[name][()])

    def unit_names(self) -> list[str]:
        with self._open() as file:
            return [name for name in file if f"{name}/marks" in file]

    def units(self, name: str) -> Units:
        with self._open() as file:
            data, marks = (DiskArray(self.path, int(file[name][key].id.get_offset())) for key in ("data", "marks"))
        return Units(data, marks, self[f"{name}/sizes"])

    def verify(self, team: Team) -> None:
        """Check the large datasets, each rank a share. Small ones are checked when they are read."""
        for name in self.unit_names():
            units = self.units(name)
            if self._checked(f"{name}/marks", units.marks())[units.pending(team)].any():
                raise self._damaged()


class WorkFile(StageFile):
    """A file being filled, under a provisional name. An earlier attempt's file is taken up,
    unless the fingerprint is None."""

    IS_FINISHED = False

    def __init__(
        self, team: Team, path: Path, fingerprint: str | None, units: Mapping[str, Sequence[int] | Array]
    ) -> None:
        self._team, self._final, partial = team, path, path.with_name(path.name + PARTIAL)
        sizes = _as_sizes(units)
        if team.rank == 0 and not (fingerprint is not None and self._can_resume(partial, fingerprint, sizes)):
            _create(partial, fingerprint or "none", sizes)
        team.gather(None)
        super().__init__(partial, fingerprint or "none")

    def _can_resume(self, path: Path, fingerprint: str, sizes: Mapping[str, Array]) -> bool:
        try:
            super().__init__(path, fingerprint)
            return all(np.array_equal(self[f"{name}/sizes"], values) for name, values in sizes.items())
        except StageFileError:
            return False

    def extend(self, units: Mapping[str, Sequence[int] | Array]) -> None:
        """Lay out datasets whose sizes were not known at first. They replace any of the same name."""
        self._team.gather(None)
        if self._team.rank == 0:
            _check_disk(self.path, sizes := _as_sizes(units))
            with h5py.File(self.path, "r+", locking=False, libver=LIBRARY_FORMAT, **ALIGNED) as file:
                _lay_out(file, sizes)
        self._team.gather(None)

    def complete(self, arrays: Mapping[str, Array], meta: Mapping[str, Any]) -> StageFile:
        """Add rank 0's small results, and give the file its name."""
        self._team.gather(None)
        if self._team.rank == 0:
            small = {**arrays, "meta": np.bytes_(json.dumps(meta))}
            checksums = {name: _crc(values) for name, values in small.items()}
            for name in self.unit_names():
                units = self.units(name)
                checksums |= {f"{name}/sizes": _crc(units.sizes), f"{name}/marks": _crc(units.marks())}
            with h5py.File(self.path, "r+", locking=False, libver=LIBRARY_FORMAT) as file:
                for name, values in {**small, "checksums": np.bytes_(json.dumps(checksums))}.items():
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


def _as_sizes(units: Mapping[str, Sequence[int] | Array]) -> dict[str, Array]:
    return {name: np.asarray(values, dtype=np.int64) for name, values in units.items()}


def _lengths(sizes: Mapping[str, Array]) -> dict[str, int]:
    """Of the datasets of some units."""
    lengths = {f"{name}/data": unit_starts(values)[-1] for name, values in sizes.items()}
    return lengths | {f"{name}/marks": len(values) * PAGE for name, values in sizes.items()}


def _check_disk(path: Path, sizes: Mapping[str, Array]) -> None:
    needed, free = 8 * int(sum(_lengths(sizes).values())), shutil.disk_usage(path.parent).free
    if 0 <= (limit := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) < needed + HEADROOM:  # HDF5 would not survive it
        raise DiskFullError(
            f"{path.name} needs {(needed + HEADROOM) / 2**20:.2f} MB, but a file may have only {limit / 2**20:.2f} MB. "
            "Raise that limit with ulimit -f, then run again."
        )
    # Files take up their space only as they are filled.
    free -= sum(max(0, s.st_size - 512 * s.st_blocks) for s in map(Path.stat, path.parent.glob(f"*{PARTIAL}")))
    if needed + HEADROOM > free:
        raise DiskFullError(
            f"{path.name} needs {needed / 2**20:.1f} MB, but {path.parent} has {free / 2**20:.1f} MB free. "
            "Free some space, or choose another work directory."
        )


def _lay_out(file: h5py.File, sizes: Mapping[str, Array]) -> None:
    lengths, replaced = _lengths(sizes), [name for name in sizes if name in file]
    for name in replaced:
        del file[name]
    for name, values in sizes.items():
        file[f"{name}/sizes"] = values
    for name, length in lengths.items():  # what was never written reads as zeros
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        dataset = file.create_dataset(name, (max(PAGE, length),), float, dcpl=layout, fill_time="never")
        if replaced and name.endswith("marks"):  # it may lie where the old data did
            dataset[:] = 0


def _create(path: Path, fingerprint: str, sizes: Mapping[str, Array]) -> None:
    path.unlink(missing_ok=True)
    _check_disk(path, sizes)
    with h5py.File(path, "w", locking=False, libver=LIBRARY_FORMAT, **ALIGNED) as file:
        file.attrs.update(format_version=FORMAT_VERSION, fingerprint=np.bytes_(fingerprint))
        _lay_out(file, sizes)
