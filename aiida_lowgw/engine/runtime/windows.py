"""Units in memory that all ranks read: whole in each machine's shared memory, or else spread over the ranks.

Spread units travel as plain messages, which a thread of their owner answers. MPI's own remote memory would not do
without an RDMA network: Open MPI 4 then refuses it to threads, and MPICH waits until the owner next calls MPI.
"""

from __future__ import annotations

import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..errors import LauncherError
from .arrays import Array
from .team import Team, balance

SHARED_MEMORY = Path("/dev/shm")  # where MPI libraries put their windows; a container may keep it small
QUESTION, TAGS = 0, 32767  # answers take the other tags in turn; every MPI has so many
POLL = 5e-4  # seconds between an idle owner's looks for questions

Fill = Callable[[int, Array], object]


class Readable(Protocol):
    def read(self, unit: int, out: Array, at: int = 0) -> Array:
        """As many numbers as `out` has, from `at` on. The result may be another array, not to be written to."""


@dataclass(frozen=True)
class _Whole:
    local: Array
    starts: Array
    """Of each unit, in the memory of its owner."""

    def read(self, unit: int, out: Array, at: int = 0) -> Array:
        return self.local[self.starts[unit] + at :][: out.size].reshape(out.shape)

    def fill(self, team: Team, units: list[int], sizes: Array, fill: Fill, workers: int | None) -> None:
        list(team.map(lambda unit: fill(unit, self.local[self.starts[unit] :][: sizes[unit]]), units, workers))


@dataclass(frozen=True)
class _Spread(_Whole):
    owners: Array
    comm: Any
    numbers: Iterator[int]
    """Of the questions, so that each thread gets its own answer."""

    def read(self, unit: int, out: Array, at: int = 0) -> Array:
        if (owner := int(self.owners[unit])) == self.comm.rank:
            return super().read(unit, out, at)
        tag = 1 + next(self.numbers) % TAGS
        answer = self.comm.Irecv(out, owner, tag)
        self.comm.Send(np.array([self.starts[unit] + at, out.size, tag], np.int64), owner, QUESTION)
        answer.Wait()
        return out

    def answer(self, is_over: threading.Event) -> None:
        """It listens to each rank by name, since MPICH over UCX can miss a message from any source."""
        from mpi4py import MPI

        questions = np.zeros((self.comm.size, 3), np.int64)
        waiting = [self.comm.Irecv(question, rank, QUESTION) for rank, question in enumerate(questions)]
        while (askers := MPI.Request.Testsome(waiting) or []) or not is_over.wait(POLL):
            for rank in askers:
                start, size, tag = questions[rank].tolist()
                waiting[rank] = self.comm.Irecv(questions[rank], rank, QUESTION)
                self.comm.Send(self.local[start : start + size], rank, tag)
        for request in waiting:
            request.Cancel()
        MPI.Request.Waitall(waiting)


def spread_size(team: Team, sizes: Array) -> float:
    """The most doubles that `in_memory` needs on any rank."""
    return float(max(sizes[own].sum() for own in balance(sizes, team.size)))


@contextmanager
def _on_each_machine(team: Team, sizes: Array, fill: Fill, workers: int | None) -> Iterator[Readable]:
    machine, total, starts = team.machine, int(sizes.sum()), np.cumsum(sizes) - sizes
    own = machine.share(range(len(sizes)), sizes)
    if machine.size == 1:
        (units := _Whole(np.empty(total), starts)).fill(team, own, sizes, fill, workers)
        yield units
        return
    from mpi4py import MPI

    window: Any = MPI.Win.Allocate_shared(8 * max(1, total) * (machine.rank == 0), 8, comm=machine.comm)
    units = _Whole(np.frombuffer(window.Shared_query(0)[0], count=total), starts)
    window.Lock_all()
    units.fill(team, own, sizes, fill, workers)
    window.Sync()
    machine.gather(None)
    window.Sync()
    yield units
    window.Unlock_all()
    machine.gather(None)  # not after an error, since this waits for the other ranks
    window.Free()


@contextmanager
def _over_the_ranks(team: Team, sizes: Array, fill: Fill, workers: int | None) -> Iterator[Readable]:
    from mpi4py import MPI

    if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
        raise LauncherError(
            "The integrals are spread over the ranks, which needs an MPI library that threads may call. Take such a "
            "build (on a Cray, set MPICH_MAX_THREAD_SAFETY=multiple), or give --algorithm separable."
        )
    shares, starts, owners = balance(sizes, team.size), np.zeros(len(sizes), int), np.zeros(len(sizes), int)
    for rank, share in enumerate(shares):
        starts[share], owners[share] = np.cumsum(sizes[share]) - sizes[share], rank
    units = _Spread(np.empty(sizes[shares[team.rank]].sum()), starts, owners, team.comm.Dup(), count())
    units.fill(team, shares[team.rank], sizes, fill, workers)
    server = threading.Thread(target=units.answer, args=[is_over := threading.Event()], daemon=True)
    server.start()
    try:
        yield units
        team.gather(None)  # not after an error, since this waits for the other ranks
    finally:
        is_over.set()
        server.join()
    units.comm.Free()


@contextmanager
def in_memory(team: Team, sizes: Array, fill: Fill, room: float, workers: int | None = None) -> Iterator[Readable]:
    """`fill` computes a unit into a flat array. Machines get their own copy if all of it fits into a rank's `room`."""
    total, machine = int(sizes.sum()), team.machine
    machines = sum(team.gather(machine.rank == 0))
    has_space = machine.size == 1 or (SHARED_MEMORY.exists() and 16 * total < shutil.disk_usage(SHARED_MEMORY).free)
    may_copy = has_space and total <= room and machines <= team.most_copies
    hold = _on_each_machine if team.size == 1 or all(team.gather(may_copy)) else _over_the_ranks
    with hold(team, sizes, fill, workers) as units:
        yield units
