"""The ranks and threads that run a stage, with their memory budget and their deadline."""

from __future__ import annotations

import copy
import ctypes
import gc
import heapq
import math
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import psutil
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before thread counts are set)
from threadpoolctl import ThreadpoolController

from ..errors import OutOfTimeError, OverBudgetError
from .arrays import Array
from .machine import MOST_THREADS, usable_cores
from .resources import Resources

T = TypeVar("T")
U = TypeVar("U")
MESSAGE = 2**20  # numbers per collective: MPI buffers as many, and some libraries fail at 2³¹
BASELINE = 2**28  # bytes of a process that are not the stage's: the interpreter and its libraries


def balance(costs: Sequence[float] | Array, workers: int) -> list[list[int]]:
    """Deal tasks out, dearest first, each to the least loaded."""
    loads = [(0.0, worker) for worker in range(workers)]
    shares: list[list[int]] = [[] for _ in range(workers)]
    for task in np.argsort(-np.asarray(costs, dtype=float), kind="stable"):
        load, worker = loads[0]
        shares[worker].append(int(task))
        heapq.heapreplace(loads, (load + costs[task], worker))
    return shares


def _resident() -> int:
    with suppress(AttributeError, OSError):  # only glibc keeps freed memory, and has this call
        ctypes.CDLL(None).malloc_trim(0)
    return psutil.Process().memory_info().rss


@dataclass
class _Clock:
    """What all teams of one process share."""

    walltime: float
    start: float = field(default_factory=time.monotonic)
    longest_step: float = 0.0
    pools: Any = None


class Team:
    """`comm` is an mpi4py communicator, or None for one rank, which needs no MPI library."""

    def __init__(self, resources: Resources, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._kept: dict[Any, Any] = {}
        self._clock = _Clock(resources.walltime or math.inf)
        self._limits = ExitStack()
        self._foreign = 0
        self.most_copies = int(os.environ.get("LOWGW_GROUPS", self.size))
        """Of a matrix, of which each group has one; and of integrals in memory, of which each machine may have one."""
        self.machine = self._on_this_machine()
        """The ranks that share memory with this one."""
        masks = self.machine.gather(usable_cores())
        # A launcher may have bound each rank to its own cores already; only those that ranks share are divided.
        self.cores = sum(1 / sum(core in mask for mask in masks) for core in masks[self.machine.rank])
        self.threads: int = resources.threads or int(max(1, min(*self.gather(self.cores + 1e-9), MOST_THREADS)))
        self.budget: int = min(self.gather(resources.on_this_machine(self.machine.size)[1])) * 2**20
        gc.collect()
        self._foreign = max(0, _resident() - BASELINE)  # the data of a caller of run_gw
        self.machine = self._with(self.machine.comm)

    def _with(self, comm: Any) -> Team:
        """Some of the ranks, with the same budget and clock."""
        part = copy.copy(self)
        part.comm = comm if comm and comm.size > 1 else None
        part.rank, part.size, part._kept = comm.rank if comm else 0, comm.size if comm else 1, {}
        return part

    def _on_this_machine(self) -> Team:
        if not self.comm:
            return self._with(None)
        from mpi4py import MPI

        return self._with(self.comm.Split_type(MPI.COMM_TYPE_SHARED))

    def split(self, colour: int, size: int) -> Team:
        """The ranks that give the same colour, of which there are `size`."""
        return self if size == self.size else self._with(self.comm.Split(colour, self.rank) if size > 1 else None)

    def kept(self, key: Any, make: Callable[[], T]) -> T:
        """What is made once for this team, since MPI has only so many communicators."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def limit_threads(self) -> None:
        """Set the thread counts of the BLAS and OpenMP libraries loaded so far, until the work ends."""
        self._clock.pools = ThreadpoolController()
        self._limits.enter_context(self._clock.pools.limit(limits=self.threads))

    @contextmanager
    def working(self) -> Iterator[None]:
        with self._limits:
            self.limit_threads()
            yield

    def broadcast(self, value: T) -> T:
        return self.comm.bcast(value) if self.comm else value

    def agreed(self, function: Callable[..., Sequence[Array]], *arguments: Any) -> tuple[Array, ...]:
        """Rank 0's arrays on every rank: those of a degenerate eigenproblem could differ from machine to machine."""
        if not self.comm:
            return tuple(function(*arguments))
        arrays = [np.ascontiguousarray(array) for array in function(*arguments)] if self.rank == 0 else []
        shapes = self.broadcast([(array.shape, array.dtype) for array in arrays])
        arrays = arrays or [np.empty(*shape) for shape in shapes]
        for flat in (array.reshape(-1) for array in arrays):
            for start in range(0, flat.size, MESSAGE):
                self.comm.Bcast(flat[start : start + MESSAGE])
        return tuple(arrays)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank. It is also a barrier."""
        return self.comm.allgather(value) if self.comm else [value]

    def sum(self, array: Array) -> Array:
        """Sum a contiguous array over ranks, in place."""
        if self.comm:
            from mpi4py import MPI

            flat = array.reshape(-1)
            for start in range(0, flat.size, MESSAGE):
                self.comm.Allreduce(MPI.IN_PLACE, flat[start : start + MESSAGE])
        return array

    def swap(self, values: Sequence[T]) -> list[T]:
        """Send one small value to each rank, and return what each sent here."""
        return self.comm.alltoall(values) if self.comm else list(values)

    def exchange(self, arrays: Sequence[Sequence[Array]], dtype: Any) -> list[list[Array]]:
        """Send some arrays to each rank, and return those that each sent here."""
        shapes = self.swap([[array.shape for array in own] for own in arrays])
        sent = np.concatenate([np.zeros(0, dtype), *(array.ravel() for own in arrays for array in own)], dtype=dtype)
        counts = [sum(map(math.prod, own)) for own in shapes]
        received = np.empty(sum(counts), dtype)
        self.comm.Alltoallv((sent, [sum(array.size for array in own) for own in arrays]), (received, counts))
        parts = iter(np.split(received, np.cumsum([math.prod(shape) for own in shapes for shape in own], dtype=int)))
        return [[next(parts).reshape(shape) for shape in own] for own in shapes]

    def rounds(self, tasks: Sequence[T], sizes: Any, limit: float) -> list[Sequence[T]]:
        """This rank's tasks in lists of at most `limit` in size, or of one task; as many lists on every rank."""
        lists: list[list[T]] = []
        filled = 0
        for task, size in zip(tasks, np.broadcast_to(sizes, len(tasks)), strict=True):
            if (filled := filled + size) > limit or not lists:
                lists.append([])
                filled = size
            lists[-1].append(task)
        return [*lists, *[()] * (max(self.gather(len(lists))) - len(lists))]

    def share(self, tasks: Sequence[T], costs: Sequence[float] | Array | None = None) -> list[T]:
        """This rank's tasks."""
        costs = np.ones(len(tasks)) if costs is None else costs
        return [tasks[i] for i in balance(costs, self.size)[self.rank]]

    def map(self, function: Callable[[T], U], tasks: Iterable[T], workers: int | None = None) -> Iterator[U]:
        """Results in order, from `workers` threads that split the rank's BLAS threads."""
        tasks = list(tasks)
        workers = min(workers or self.threads, len(tasks))
        if workers <= 1:
            yield from map(function, tasks)
            return
        openmp = self._clock.pools.select(user_api="openmp")
        with (
            self._clock.pools.limit(limits=self.threads // workers, user_api="blas"),
            ThreadPoolExecutor(workers, initializer=lambda: openmp.limit(limits=1)) as pool,
        ):
            running = [pool.submit(function, task) for task in tasks[: 4 * workers]]
            try:
                for task in tasks[4 * workers :]:
                    yield running.pop(0).result()
                    running.append(pool.submit(function, task))
                while running:
                    yield running.pop(0).result()
            finally:
                pool.shutdown(cancel_futures=True)

    def run(self, function: Callable[[T], object], tasks: Iterable[T], workers: int | None = None) -> None:
        """Run this rank's tasks, which save their results; all ranks stop if time is running out."""

        def timed(task: T) -> bool:
            if self.is_late():
                return False
            with self.step():
                function(task)
            return True

        self.stop_if(not all(list(self.map(timed, tasks, workers))))

    def run_together(self, function: Callable[[T], object], tasks: Iterable[T], group: Team | None = None) -> None:
        """As `run`, for tasks at which all ranks of a `group`, or by default of this team, work together."""
        late = False
        for task in tasks:
            if late := any((group or self).gather(self.is_late())):
                break
            with self.step():
                function(task)
            del task  # it may be a large matrix, and the next one may be made on demand
        self.stop_if(late)

    @contextmanager
    def step(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._clock.longest_step = max(self._clock.longest_step, time.monotonic() - start)

    def is_late(self) -> bool:
        """Whether one more step might pass the wall time. The first step is always taken."""
        margin = 1.5 * self._clock.longest_step + min(0.1 * self._clock.walltime, 120)
        return self._clock.longest_step > 0 and time.monotonic() - self._clock.start + margin > self._clock.walltime

    def stop_if(self, late: bool) -> None:
        if any(self.gather(late)):
            raise OutOfTimeError("The stage stopped before its wall time. Run it again to resume.")

    def room(self, needed: float = 0, purpose: str = "") -> float:
        """The doubles that this rank can still allocate, of which it must have `needed`."""
        used = _resident() - self._foreign
        if used + 8 * needed > self.budget:
            raise OverBudgetError(
                f"{purpose or 'The engine'} needs {(used + 8 * needed) / 2**20:.0f} MB per rank, but the "
                f"budget is {self.budget / 2**20:.0f} MB. Raise --memory, or use fewer ranks per machine."
            )
        return (self.budget - used) / 8

    def common_room(self) -> float:
        """The least `room` of any rank, for a choice that all must make alike."""
        return min(self.gather(self.room()))

    def workers(self, needed: float, purpose: str, shared: float = 0) -> tuple[int, float]:
        """How many threads fit if each needs so many doubles beside the `shared` ones, and what each may use."""
        room = self.room(needed + shared, purpose) - shared
        count = int(max(1, min(self.threads, 0.85 * room // needed)))
        return count, max(needed, 0.85 * room / count)

    def peak_memory_mb(self) -> float:
        """The largest resident size that any rank has had."""
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        with suppress(OSError), open("/proc/self/status") as status:  # noqa: PTH123
            # Linux lets ru_maxrss inherit the size of the process that started this one.
            peak = next((int(line.split()[1]) / 1024 for line in status if "VmHWM" in line), peak)
        return max(self.gather(peak))
