"""What matrices cost a rank: flops, messages and file traffic. Each stage's `cost.py` counts in these terms.

Work that is no matrix product is counted as the flops that a matrix product would do in its time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

from ..runtime.resources import Resources
from .algebra import FILLED, Demand
from .block_cyclic import BLOCK, grid_shape

PROCESS = 110e6  # bytes of a rank before it starts
MPI_BYTES, SCALAPACK_BYTES = 25e6, 5e6  # that these libraries add beyond the buffers
START_SECONDS = 0.3
CHOLESKY, INVERSE, TRIANGULAR, QR, EIGENVECTORS = 0.45, 1.3, 1.1, 2.0, 15.0  # flops per N³, as a product's
REAL_SHARE = 0.8  # of those counts; the rest stands for their lower speed
EIGENVECTOR_PRODUCTS = 6.0  # flops per N³ that an eigenproblem really has
DISTRIBUTED_EFFICIENCY = 0.85  # of ScaLAPACK's products, beside those of one rank, without the time of the messages


@dataclass(frozen=True)
class Work:
    """Of the busiest rank. Amounts of data are in doubles."""

    flops: float = 0.0
    sent: float = 0.0
    messages: float = 0.0
    """That it waits for, one after the other."""
    read: float = 0.0
    written: float = 0.0
    products: float = 0.0
    """The part of `flops` that matrix products really do; those in single precision count half."""

    def __add__(self, other: Work) -> Work:
        return Work(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __mul__(self, times: float) -> Work:
        return Work(*(times * value for value in astuple(self)))


@dataclass(frozen=True)
class Links:
    """Seconds per message, and bytes per second to other ranks and to the files."""

    latency: float
    bandwidth: float
    disk: float


ONE_MACHINE = Links(1e-6, 3e9, 1.5e9)  # for each rank
CLUSTER = Links(2e-6, 10e9, 1e9)  # for each node


@dataclass(frozen=True)
class Layout:
    """The groups that ranks would form for a demand. An operation is one group's, unless it is `shared`."""

    resources: Resources
    demand: Demand
    process: float = PROCESS

    @property
    def ranks(self) -> int:
        return self.resources.ranks

    @property
    def threads(self) -> int:
        return self.resources.on_this_machine()[0]

    @property
    def room(self) -> float:
        """Doubles."""
        return (self.resources.on_this_machine()[1] * 2**20 - self.process - MPI_BYTES * (self.ranks > 1)) / 8

    @property
    def groups(self) -> int:
        return self.demand.groups(self.ranks, self.room)

    @property
    def members(self) -> int:
        return self.ranks // self.groups

    def _bytes(self, doubles: float, members: int) -> float:
        return self.process + MPI_BYTES * (self.ranks > 1) + SCALAPACK_BYTES * (members > 1) + 8 * doubles

    @property
    def least_memory(self) -> float:
        """Bytes per rank."""
        return min(self._bytes(self.demand.per_rank(members), members) for members in (1, self.ranks))

    def turns(self, tasks: float) -> int:
        """Of the group that gets most of so many tasks."""
        return math.ceil(tasks / self.groups)

    def shared(self, flops: float, tasks: float = math.inf, products: float = 0.0) -> Work:
        """Work that is dealt out to all ranks in so many parts."""
        return Work(flops / min(self.ranks, tasks), products=products / self.ranks)

    def product(self, rows: float, columns: float, depth: float, flops_each: float = 2.0) -> Work:
        """Each rank passes its parts of both factors on, along its row and its column of the grid."""
        (p, q), efficiency = grid_shape(self.members), DISTRIBUTED_EFFICIENCY if self.members > 1 else 1.0
        sent = min(1.0, flops_each / 2 + 0.25) * depth * (rows * (q - 1) + columns * (p - 1)) / self.members
        flops = flops_each * rows * columns * depth / self.members / efficiency
        real = flops * efficiency * (1.0 if flops_each == 2 else REAL_SHARE)
        return Work(flops, sent, depth / BLOCK * math.log2(self.members), products=real)

    def factorisation(self, order: float, flops_each: float) -> Work:
        """One of the constants above. QR and eigenvectors need messages for every column."""
        per_column = 4 * math.log2(self.members) * (flops_each >= QR)
        work = self.product(order, order, order, flops_each) + Work(messages=per_column * order)
        return replace(work, products=work.products * min(1.0, EIGENVECTOR_PRODUCTS / flops_each))

    def summed(self, size: float) -> Work:
        """Over the groups."""
        return Work(sent=2 * size / self.members * (1 - 1 / self.groups), messages=2 * math.log2(self.groups))

    def moved(self, size: float, among: int | None = None) -> Work:
        """Between the ranks of a group, or among so many."""
        among = among or self.members
        return Work(sent=size / among * (1 - 1 / among), messages=among - 1)

    def loaded(self, size: float, stored: float | None = None) -> Work:
        """A matrix for every group, of which so many numbers are `stored`."""
        stored = size if stored is None else stored
        return Work(read=stored / self.ranks) + self.moved(stored / self.groups) + self.summed(size)

    def saved(self, size: float) -> Work:
        """By all ranks."""
        return Work(written=size / self.ranks) + self.moved(size / self.groups)

    def verified(self, size: float) -> Work:
        """The checksums of the files of earlier stages."""
        return Work(read=size / self.ranks)

    def cost(self, work: Work, doubles: float, scratch: float, kept: float) -> StageCost:
        """Of a stage in which a rank would use so many `doubles`, and which writes a file of `kept` doubles."""
        used = max(self.demand.per_rank(self.members), min(FILLED * self.room, doubles))
        memory = max(self.least_memory, self._bytes(used, self.members))
        return StageCost(self.resources, self.groups, work, self.least_memory, memory, 8 * (scratch + kept), 8 * kept)


@dataclass(frozen=True)
class StageCost:
    resources: Resources
    groups: int
    work: Work
    least_memory: float
    """Bytes per rank that the stage cannot do without."""
    memory: float
    """Bytes per rank that it uses within its budget."""
    disk: float
    """Bytes at its peak."""
    kept: float
    """Bytes of its file."""

    def seconds(self, flops_per_rank: float) -> float:
        work, machines = self.work, self.resources.machines
        links, sharing = (CLUSTER, self.resources.ranks / machines) if machines > 1 else (ONE_MACHINE, 1)
        traffic = 8 * sharing * (work.sent / links.bandwidth + (work.read + work.written) / links.disk)
        return START_SECONDS + work.flops / flops_per_rank + work.messages * links.latency + traffic


def peak_disk(costs: Sequence[StageCost]) -> float:
    """Bytes, of stages that follow each other."""
    return max(cost.disk + sum(earlier.kept for earlier in costs[:k]) for k, cost in enumerate(costs))
