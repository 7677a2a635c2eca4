"""What to ask a scheduler for: the fewest cores with which the plan says that a stage fits, and ends in good time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .job import Job
from .linalg.cost import StageCost
from .plan import CORE_RATE, Plan
from .runtime.resources import Resources

THREADS_PER_RANK = 4
USABLE_MEMORY = 0.8  # of a machine's
MEGABYTES_PER_CORE = 2000  # of a machine whose memory is not known
LEAST_MEGABYTES, MEMORY_RESERVE = 600, 1.5  # a rank's budget is at least that, and so many times its predicted use
WORTH_DOUBLING = 0.7  # twice the cores must cut the time to this share
GOOD_TIME = 900.0  # seconds; a stage that is faster takes no more cores
TIME_RESERVE, QUEUE_SECONDS, LONGEST = 3, 600, 24 * 3600  # a wall time: so many times the prediction, and that more
RELAXATION_STEPS = 20  # each of which costs about one SCF
OVERHEAD_SECONDS = 1.5  # of a stage on a cluster, for its start and for what the counts of flops leave out


class Machines(NamedTuple):
    """What there is to ask for."""

    cores: int
    megabytes: int | None = None
    most: int = 1024
    has_ranks: bool = True
    """Whether a job can have several ranks of several threads each."""

    def sizes(self) -> Iterator[Resources]:
        """Each with about twice the cores of the one before, and with their share of the memory."""
        each = USABLE_MEMORY * (self.megabytes or MEGABYTES_PER_CORE * self.cores) / self.cores
        ranks = max(k for k in range(1, max(1, self.cores // THREADS_PER_RANK) + 1) if self.cores % k == 0)
        ranks = ranks if self.has_ranks else 1
        threads = self.cores // ranks
        shapes = [(1, 1, count) for count in _doublings(threads)] + [(1, k, threads) for k in _doublings(ranks)[1:]]
        shapes += [(k, k * ranks, threads) for k in _doublings(self.most if self.has_ranks else 1)[1:]]
        for machines, ranks, threads in shapes:
            yield Resources(machines=machines, ranks=ranks, threads=threads, memory=max(100, int(each * threads)))


def _doublings(last: int) -> list[int]:
    return [min(2**power, last) for power in range(math.ceil(math.log2(last)) + 1)]


class Sized(NamedTuple):
    resources: Resources
    seconds: float
    cost: StageCost

    @property
    def core_seconds(self) -> float:
        return self.seconds * self.resources.ranks * (self.resources.threads or 1)


class Sizing:
    def __init__(self, job: Job, machines: Machines) -> None:
        self._job, self._machines, self._plans = job, machines, dict[Resources, Plan]()

    @cached_property
    def _pattern(self) -> object:
        return Plan(self._job).sizes.pattern

    def _trial(self, stage: str, resources: Resources) -> Sized:
        if resources not in self._plans:
            self._plans[resources] = Plan(self._job.model_copy(update={"resources": resources}), self._pattern)  # type: ignore[arg-type]
        cost = self._plans[resources].cost("dft" if stage == "relax" else stage)
        seconds = cost.seconds(CORE_RATE * (resources.threads or 1)) + OVERHEAD_SECONDS
        return Sized(resources, seconds * (RELAXATION_STEPS if stage == "relax" else 1), cost)

    def _smallest(self, stages: list[str], sizes: Iterator[Resources], seconds: float) -> Sized:
        """Of the slowest of the stages, at the first size that is fast enough, or beyond which more would mostly wait.
        If none holds them, at the last."""
        best = None
        for resources in sizes:
            trials = [self._trial(stage, resources) for stage in stages]
            slowest = max(trials, key=lambda trial: trial.seconds)
            if max(trial.cost.least_memory for trial in trials) > (resources.memory or 0) * 2**20:
                continue
            # The second rank is the first to need messages, and the second machine the first to need the network.
            is_first = resources.machines == 2 or (resources.ranks == 2 and resources.machines == 1)
            if best and not is_first and slowest.seconds > WORTH_DOUBLING * best.seconds:
                break
            if (best := slowest).seconds < seconds:
                break
        return best or slowest

    def of_stage(self, stage: str) -> Sized:
        """It asks for no more of its cores' memory than it has a use for."""
        sized = self._smallest([stage], self._machines.sizes(), GOOD_TIME)
        wanted = max(LEAST_MEGABYTES, round(MEMORY_RESERVE * sized.cost.memory / 2**20, -2))
        walltime = min(LONGEST, round(TIME_RESERVE * sized.seconds + QUEUE_SECONDS, -2))
        memory = int(min(wanted, sized.resources.memory or wanted))
        return sized._replace(resources=sized.resources.replace(memory=memory, walltime=walltime))

    def of_run(self, hours: float = 6.0) -> Resources:
        """Whole machines for all stages: the fewest with which the longest should take `hours`."""
        cores = self._machines.cores
        sizes = (one for one in self._machines.sizes() if one.ranks * (one.threads or 1) >= cores)
        sized = self._smallest([stage.name for stage in self._job.settings.stages], sizes, 3600 * hours)
        return sized.resources.replace(walltime=float(np.clip(round(2 * sized.seconds), 1800, LONGEST)))
