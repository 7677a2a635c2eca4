"""The plan of a run: the costs of its stages, from the real tiles. It runs no stage.

Each stage's `cost.py` counts its own work. The constants there come from the runs of `benchmarks/`.
"""

from __future__ import annotations

import shutil
import time
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from .errors import InputError
from .integrals.sizes import Sizes
from .integrals.tiling import Pattern
from .job import Job
from .linalg.cost import StageCost, peak_disk
from .runtime.machine import machine_memory
from .runtime.resources import Resources
from .stages import STAGES
from .task import Task

CORE_RATE = 30e9  # flops per second assumed for a core of another machine
RATE_SECONDS = 2.0
UNLIMITED_MB = 2**30


@cache
def matrix_product_rate(threads: int) -> float:
    """Flops per second of this machine's DGEMM: the best of some seconds, since idle cores are slow to join in."""
    a, best, end = np.ones((1500, 1500)), np.inf, time.perf_counter() + RATE_SECONDS
    with threadpool_limits(threads):
        while (start := time.perf_counter()) < end or best == np.inf:
            np.matmul(a, a)
            best = min(best, time.perf_counter() - start)
    return 2 * len(a) ** 3 / best


class Plan:
    def __init__(self, job: Job, pattern: Pattern | None = None) -> None:
        self.job, self.sizes = job, Sizes(Task.whole(job.system, job.settings, job.resolved, job.resources), pattern)
        self.ranks, (self.threads, megabytes) = job.resources.ranks, job.resources.on_this_machine()
        self.budget = megabytes * 2.0**20

    def quick_least_memory(self) -> dict[str, float]:
        """Bytes per rank that some stages cannot do without. It needs no tiles, and so answers at once."""
        costs = {stage.name: stage.module("cost") for stage in self.job.settings.stages}
        return {name: own.least_memory(self.sizes) for name, own in costs.items() if hasattr(own, "least_memory")}

    @cached_property
    def stages(self) -> dict[str, StageCost]:
        return {stage.name: self.cost(stage.name) for stage in self.job.settings.stages}

    def cost(self, stage: str) -> StageCost:
        return STAGES[stage].module("cost").cost(self.sizes)

    def flops(self) -> dict[str, float]:
        """Of each stage on one rank with room for everything, so that they tell of the problem and not of the ranks."""
        alone = self.job.model_copy(update={"resources": Resources(threads=1, memory=UNLIMITED_MB)})
        return {stage: cost.work.flops for stage, cost in Plan(alone, self.sizes.pattern).stages.items()}

    def disk(self) -> float:
        """Bytes at the peak of the whole run."""
        return peak_disk(list(self.stages.values()))


def refuse_if_too_large(job: Job, folder: Path | None, skip: Sequence[str] = ()) -> None:
    """Check memory, and the disk of `folder`. With no folder the job is for another machine,
    and only a budget that it states can be checked."""
    # Choosing the algorithm would take long for a system that is far too large.
    plan = Plan(job.model_copy(update={"settings": job.settings.replace(algorithm="dense")}))
    budget = plan.budget if folder or job.resources.memory else np.inf
    if folder:
        budget = min(budget, machine_memory())
    needs = {stage: least for stage, least in plan.quick_least_memory().items() if stage not in skip}
    stage = max(needs, key=lambda stage: needs[stage])
    if needs[stage] > budget:
        raise InputError(
            f"The {stage} stage needs {needs[stage] / 2**20:,.0f} MB of memory per rank, but has "
            f"{budget / 2**20:,.0f} MB. "
            "Raise --memory, use a smaller basis, or spread it over a cluster's ranks (lowgw plan gives the sizes)."
        )
    if folder and (needed := Plan(job).disk()) > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The run needs {needed / 2**20:,.0f} MB of disk, but {folder} has {free / 2**20:,.0f} MB free. "
            "Free some space (lowgw results clean), or use fewer --points or a smaller basis."
        )
