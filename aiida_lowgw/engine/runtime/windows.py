"""Units in memory that all ranks read: whole in each machine's shared memory, or else spread over the ranks."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .arrays import Array
from .team import Team, balance

SHARED_MEMORY = Path("/dev/shm")  # where MPI libraries put their windows; a container may keep it small


class Readable(Protocol):
    def read(self, unit: int, out: Array, at: int = 0) -> Array:
        """As many numbers as `out` has, from `at` on. The result may be another array, not to be written to."""


@dataclass(frozen=True)
class _Window:
    local: Array
    starts: Array
    """Of each unit, in the memory of its owner."""
    owners: Array
    rank: int = 0
    remote: Any = None

    def read(self, unit: int, out: Array, at: int = 0) -> Array:
        start = int(self.starts[unit] + at)
        if self.owners[unit] == self.rank:
            return self.local[start : start + out.size].reshape(out.shape)
        self.remote.Rget(out, int(self.owners[unit]), target=start).Wait()
        return out


def spread_size(team: Team, sizes: Array) -> float:
    """The most doubles that `in_memory` needs on any rank."""
    return float(max(sizes[own].sum() for own in balance(sizes, team.size)))


@contextmanager
def in_memory(
    team: Team, sizes: Array, fill: Callable[[int, Array], object], room: float, workers: int | None = None
) -> Iterator[Readable]:
    """`fill` computes a unit into a flat array. Machines get their own copy if all of it fits into a rank's `room`."""
    total, machine = int(sizes.sum()), team.machine
    window: Any = None
    has_space = machine.size == 1 or (SHARED_MEMORY.exists() and 16 * total < shutil.disk_usage(SHARED_MEMORY).free)
    if team.size == 1 or all(team.gather(has_space and total <= room)):
        own, local = machine.share(range(len(sizes)), sizes), np.empty(total if machine.size == 1 else 0)
        if machine.size > 1:
            from mpi4py import MPI

            window = MPI.Win.Allocate_shared(8 * max(1, total) * (machine.rank == 0), 8, comm=machine.comm)
            local = np.frombuffer(window.Shared_query(0)[0], count=total)
        units = _Window(local, np.cumsum(sizes) - sizes, np.zeros(len(sizes), int))
    else:
        from mpi4py import MPI

        shares, starts, owners = balance(sizes, team.size), np.zeros(len(sizes), int), np.zeros(len(sizes), int)
        for rank, share in enumerate(shares):
            starts[share], owners[share] = np.cumsum(sizes[share]) - sizes[share], rank
        own = shares[team.rank]
        local = np.empty(max(1, sizes[own].sum()))
        window = MPI.Win.Create(local, 8, comm=team.comm)
        units = _Window(local, starts, owners, team.rank, window)
    list(team.map(lambda unit: fill(unit, local[units.starts[unit] :][: sizes[unit]]), own, workers))
    if window is not None:
        window.Lock_all()
        window.Sync()
    team.gather(None)
    yield units
    if window is not None:  # not after an error, since this waits for the other ranks
        team.gather(None)
        window.Unlock_all()
        window.Free()
