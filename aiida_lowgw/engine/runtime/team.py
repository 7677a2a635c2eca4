"""The ranks and threads that run a stage, with their memory budget and their deadline."""

from __future__ import annotations

import ctypes
import gc
import heapq
import math
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
import psutil
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before thread counts are set)
from threadpoolctl import ThreadpoolController

from ..errors import OutOfTimeError, OverBudgetError
from .arrays import Array
from .resources import Resources

T = TypeVar("T")
U = TypeVar("U")
MESSAGE = 2**24  # numbers per collective, far below the 2³¹ at which some MPI libraries fail
BASELINE = 2**28  # bytes of a process that are not the stage's: the interpreter and its libraries


def balance(costs: Sequence[float] | Array, workers: int, head_start: float = 0.0) -> list[list[int]]:
    """Deal tasks out, dearest first, each to the least loaded; worker 0 already has `head_start`."""
    loads = sorted((head_start if worker == 0 else 0.0, worker) for worker in range(workers))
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


class Team:
    """`comm` is an mpi4py communicator, or None for one rank, which needs no MPI library."""

    def __init__(self, resources: Resources, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self.threads, megabytes = self.broadcast(resources.on_this_machine())
        self.budget = megabytes * 2**20
        self._start = time.monotonic()
        self._walltime = resources.walltime or math.inf
        gc.collect()
        self._foreign = max(0, _resident() - BASELINE)  # the data of a caller of run_gw
        self._longest_step = 0.0

    @contextmanager
    def working(self) -> Iterator[None]:
        """Set the thread counts of the BLAS and OpenMP libraries loaded so far."""
        self._pools = ThreadpoolController()
        with self._pools.limit(limits=self.threads):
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

    def share(
        self, tasks: Sequence[T], costs: Sequence[float] | Array | None = None, head_start: float = 0.0
    ) -> list[T]:
        """This rank's tasks."""
        costs = np.ones(len(tasks)) if costs is None else costs
        return [tasks[i] for i in balance(costs, self.size, head_start)[self.rank]]

    def map(self, function: Callable[[T], U], tasks: Iterable[T], workers: int | None = None) -> Iterator[U]:
        """Results in order, from `workers` threads that split the rank's BLAS threads."""
        tasks = list(tasks)
        workers = min(workers or self.threads, len(tasks))
        if workers <= 1:
            yield from map(function, tasks)
            return
        openmp = self._pools.select(user_api="openmp")
        with (
            self._pools.limit(limits=self.threads // workers, user_api="blas"),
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

    @contextmanager
    def step(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._longest_step = max(self._longest_step, time.monotonic() - start)

    def is_late(self) -> bool:
        """Whether one more step might pass the wall time. The first step is always taken."""
        margin = 1.5 * self._longest_step + min(0.1 * self._walltime, 120)
        return self._longest_step > 0 and time.monotonic() - self._start + margin > self._walltime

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
