"""The cost model: flops, memory, disk and time of each stage, from the real tiles. It runs no stage.

Work that is not a matrix product is counted as the flops that a matrix product would do in its
time. The constants come from the runs of `benchmarks/`.
"""

from __future__ import annotations

import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from .basis.fitting import fitting_basis
from .errors import InputError
from .integrals.stage import FACTORISATION_FLOPS, FLOPS_PER_INTEGRAL, is_stored, pattern_of
from .integrals.tiling import Pattern
from .job import Job, stages_of
from .mean_field.methods import exchange_method
from .runtime.resources import Resources, machine_memory
from .screening import separable, sparse
from .separable.factorised import BLOCK, point_count
from .separable.orbital_products import fitted_orbitals
from .separable.regions import FitSizes

PROCESS = {"dft": 170e6}  # bytes of a rank before it starts; the other stages do not load PySCF
SMALL_PROCESS = 110e6
FLOPS_PER_TRANSFER = 600  # one number written to a file and read back
ALIVE = 0.8  # share of the transitions that have not decayed, averaged over the times
SPARSE_EFFICIENCY = 0.65
SEPARABLE_EFFICIENCY = 0.85
SEPARABLE_MARGIN = 1.3  # it is an approximation, and so must save that much to be chosen
FLOPS_PER_POINT = 1.5e8  # of choosing the separable points
FLOPS_PER_LEVEL = {"w": 6e9, "pade": 3e8}  # of the continuation and the search for roots
GRID_POINTS = 11000  # per atom
CORE_RATE = 30e9  # flops per second assumed for a core of another machine
RATE_SECONDS = 2.0


@dataclass(frozen=True)
class StageCost:
    flops: float
    serial_flops: float
    """The part of them that more ranks do not shorten."""
    least_memory: float
    """Bytes per rank that the stage cannot do without."""
    memory: float
    """Bytes per rank that it uses within its budget."""
    disk: float
    """Bytes at its peak."""
    kept: float
    """Bytes of its file."""

    def seconds(self, ranks: int, flops_per_rank: float) -> float:
        return 0.3 + (self.serial_flops + (self.flops - self.serial_flops) / ranks) / flops_per_rank


@cache
def matrix_product_rate(threads: int) -> float:
    """Flops per second of this machine's DGEMM: the best of some seconds, since idle cores are slow to join in."""
    a, best, end = np.ones((1500, 1500)), np.inf, time.perf_counter() + RATE_SECONDS
    with threadpool_limits(threads):
        while (start := time.perf_counter()) < end or best == np.inf:
            np.matmul(a, a)
            best = min(best, time.perf_counter() - start)
    return 2 * len(a) ** 3 / best


class Model:
    def __init__(self, job: Job, pattern: Pattern | None = None) -> None:
        self.job, system = job, job.system
        self._pattern = pattern
        self.functions = float(system.size(system.basis))
        self.ri_functions = float(system.size(system.ri_basis))
        self.occupied = [float(n) for n in system.electrons[: job.spins]]
        self.ranks, self.points = job.resources.ranks, job.settings.points
        self.threads, megabytes = job.resources.on_this_machine()
        self.budget = megabytes * 2.0**20
        primitives = {kind: sum(s.size * len(s.exponents) for s in shells) for kind, shells in system.basis.items()}
        self._contraction = min(5.0, (sum(primitives[kind] for kind in system.kinds) / self.functions) ** 2)

    @cached_property
    def pattern(self) -> Pattern:
        return self._pattern or pattern_of(self.job)

    @cached_property
    def integrals(self) -> float:
        return float(self.pattern.block_sizes.sum())

    @cached_property
    def _integral_pass(self) -> float:
        return FLOPS_PER_INTEGRAL * self._contraction * self.integrals

    def _transform(self, left: float, right: float, stored: bool = False) -> float:
        """(nm|P) for so many orbitals on each side."""
        second = 2 * left * right * float(self.pattern.aux.sizes @ self.pattern.near_sizes)
        source = FLOPS_PER_TRANSFER / 2 * self.integrals if stored else self._integral_pass
        return source + 12 * self.integrals * left + second + FLOPS_PER_TRANSFER * left * right * self.ri_functions

    @cached_property
    def transitions(self) -> float:
        return sum(n * (self.functions - n) for n in self.occupied)

    @cached_property
    def sparse_tile_flops(self) -> np.ndarray:
        return sparse.tile_flops(self.pattern) * len(self.occupied)

    @cached_property
    def _separable(self) -> FitSizes:
        count = point_count(self.ri_functions, self.job.settings.separable_ratio)
        return FitSizes.cheapest(self.pattern.aux, self.job.settings.cutoff_bohr, count)

    @property
    def _fitted_orbitals(self) -> tuple[int, int]:
        return fitted_orbitals(int(2 * sum(self.occupied)), int(self.functions), self._separable.largest)

    def _separable_fit_doubles(self, per_row: float) -> float:
        sizes, width, (left, right) = self._separable, float(self.pattern.aux.sizes.max()), self._fitted_orbitals
        per_thread = per_row * (left + 10) + width * (left * (right + BLOCK) + 3 * sizes.largest)
        factors = self.threads if len(sizes.regions) > 1 else 1
        return factors * sizes.largest**2 / 2 + sizes.points * (left + right) + self.threads * per_thread

    def _separable_fit(self) -> float:
        sizes, orbitals = self._separable, self._fitted_orbitals
        transforms = self._transform(*orbitals) * sizes.transformed / self.ri_functions
        return (
            sizes.points * (FLOPS_PER_POINT + sizes.band * self.ri_functions)
            + transforms
            + sizes.flops(*orbitals)
            + 1e11
        )

    def chi0_flops(self, algorithm: str) -> float:
        if algorithm == "sparse":
            products = float(self.sparse_tile_flops.sum()) / SPARSE_EFFICIENCY + 1e8 * len(self.pattern.aux)
            return self.points * products + self._integral_pass
        if algorithm == "separable":
            count, band = self._separable.points, self._separable.band
            greens = ALIVE * self.functions * len(self.occupied) + 200
            per_point = count * (count * (band + greens) + 2 * band * self.ri_functions)
            return self.points * per_point / SEPARABLE_EFFICIENCY + self._separable_fit()
        per_point = ALIVE * self.transitions * self.ri_functions * (1.25 * self.ri_functions + 200)
        return self.points * per_point + sum(self._transform(n, self.functions - n) for n in self.occupied)

    @cached_property
    def algorithm(self) -> str:
        """It depends on the system and the settings alone, so every machine makes the same choice."""
        chosen = self.job.settings.algorithm
        if chosen not in ("auto", "tensor"):
            return chosen
        costs = self.chi0_choices()
        costs["separable"] *= SEPARABLE_MARGIN if chosen == "auto" else np.inf
        return min(costs, key=costs.__getitem__)

    def chi0_choices(self) -> dict[str, float]:
        return {name: self.chi0_flops(name) for name in ("dense", "sparse", "separable")}

    def least_memory(self, stage: str) -> float:
        """It needs no tiles, and so answers at once for any size."""
        n, square = self.functions, self.ri_functions**2
        doubles = {"integrals": 3 * square, "screening": 2 * square + 2**22, "evgw0": 0.0}.get(
            stage, 2 * square + n * self.ri_functions
        )
        if stage == "dft":
            doubles = 30 * len(self.occupied) * n**2 + self._fit_functions**2
        return PROCESS.get(stage, SMALL_PROCESS) + 8 * doubles

    @cached_property
    def _fit_functions(self) -> float:
        method, system = exchange_method(self.job.system, self.job.settings), self.job.system
        return 0.0 if method == "exact" else float(system.size(fitting_basis(system.basis, compact=method == "ri")))

    def _cost(self, stage: str, flops: float, serial: float, doubles: float, disk: float, kept: float) -> StageCost:
        least = self.least_memory(stage)
        memory = max(least, min(0.85 * self.budget, PROCESS.get(stage, SMALL_PROCESS) + 8 * doubles))
        return StageCost(flops + serial, serial, least, memory, 8 * (disk + kept), 8 * kept)

    def dft(self) -> StageCost:
        n = self.functions
        fit = self._fit_functions
        spins = len(self.occupied)
        atoms = len(self.job.system.kinds)
        pairs = float(self.pattern.areas.sum())
        local, levels = min(n, 1.3 * pairs / n + 100), sum(self.job.exchange_window)
        cycle = GRID_POINTS * atoms * local * (5 * spins * local + 1800) + 22 * self._contraction * pairs * fit
        exchange = spins * (
            pairs * fit * (0.4 * FLOPS_PER_INTEGRAL * self._contraction + 12 * levels)
            + levels * self.occupied[0] * fit**2
        )
        serial = 16 * 25 * spins * n**3 + 1.5 * fit**3 + 2e10 + (0 if fit else 400 * n**4)
        doubles = (
            36 * spins * n**2
            + 1.75 * fit**2
            + min(2**26, 4 * GRID_POINTS * atoms * local / self.ranks)
            + (0 if fit else n**4 / 8)
            + 2**23
        )
        return self._cost(
            "dft",
            (3 if n > 150 else 7) * cycle + exchange,
            serial,
            doubles,
            levels * self.occupied[0] * fit + fit**2 * (self.ranks > 1),
            spins * n**2,
        )

    def integrals_stage(self) -> StageCost:
        square, stored = self.ri_functions**2, is_stored(self.pattern, self.ranks, self.budget)
        blocks = stored * (self._integral_pass + FLOPS_PER_TRANSFER * self.integrals / 2)
        factorisation = FACTORISATION_FLOPS * self.ri_functions**3  # by one rank, while the others start on the blocks
        serial = max(0.0, factorisation - blocks / max(1, self.ranks - 1))
        return self._cost(
            "integrals",
            1500 * square + blocks + factorisation - serial,
            serial,
            3 * square + 2**21,
            0,
            2 * square + stored * self.integrals,
        )

    def screening(self) -> StageCost:
        size, points, pattern = self.ri_functions, self.points, self.pattern
        stack, per_row = points * size**2 / 2, float((pattern.aux.sizes * pattern.near_sizes).max())
        dielectric = points * (3.5 * size**3 + (FLOPS_PER_TRANSFER + 8 * points) * size**2)
        flops, kept = self.chi0_flops(self.algorithm), stack
        if self.algorithm == "sparse":
            volume = pattern.panel_volume(int(pattern.tile_sizes.argmax()))
            doubles = self.threads * (1.4 * volume + 400 * per_row)
            scratch = self.integrals + 2 * points * self.functions**2
            serial = dielectric / points
        elif self.algorithm == "separable":
            sizes, count = self._separable, self._separable.points
            contraction = size * (2 * size + 4 * BLOCK) + count * (sizes.band + 2 * self.functions)
            doubles = max(self._separable_fit_doubles(per_row), contraction)
            scratch, kept, serial = sizes.disk, stack + count * size, (dielectric + flops) / points
        else:
            doubles = self.threads * per_row * (min(self.occupied[0], 256) + 10)
            scratch = self.transitions * size
            serial = (dielectric + flops) / points
        return self._cost(
            "screening",
            flops + dielectric - serial,
            serial,
            max(doubles, 5 * size**2) + min(2**23, 4 * size**2),
            stack + scratch,
            kept,
        )

    def self_energy(self) -> StageCost:
        size, n, window, pattern = self.ri_functions, self.functions, self.job.settings.window, self.pattern
        by_tile, by_level, by_point, scratch = 0.0, 0.0, 500 * self.points * size**2, 0.0
        for occupied in self.occupied:
            levels = min(window[0], occupied) + min(window[1], n - occupied)
            near = n if self.algorithm == "dense" else min(n, levels + 1.5 * occupied)
            by_tile += self._transform(levels + 10, near, is_stored(pattern, self.ranks, self.budget))
            by_level += levels * (
                1.3 * (self.points + 1) * near * size**2 + FLOPS_PER_LEVEL[self.job.settings.continuation]
            )
            if self.algorithm == "separable":
                by_point += 1.3 * self.points * min(levels * (n - near), separable.BREAK_EVEN * size) * size**2
            if self.algorithm == "sparse":
                half = float(pattern.aux.sizes @ pattern.near_sizes)
                by_point += self.points * (2.5 * size**3 + 3 * levels * half * (size / 2 + 2 * n))
            scratch += (levels + 10) * near * size
        rows = min(2**14, levels * near / self.ranks) + min(2**12, levels * near) + 128 * self.points / self.ranks
        serial = by_level / levels / len(self.occupied) + by_point / self.points
        return self._cost(
            "self_energy",
            by_tile + by_level + by_point - serial,
            serial,
            size * (2 * size + rows) + 2**22,
            scratch,
            levels * near * (self.points + 50),
        )

    def evgw0(self) -> StageCost:
        levels = min(sum(self.job.settings.window), self.functions) * len(self.occupied)
        return self._cost("evgw0", levels * (5e9 + 1e7 * self.functions), 0, levels * self.functions * 100, 0, 0)

    def stages(self) -> dict[str, StageCost]:
        return {
            stage: getattr(self, "integrals_stage" if stage == "integrals" else stage)()
            for stage in stages_of(self.job.settings)
        }

    def disk(self) -> float:
        """Bytes at the peak of the whole run."""
        costs = list(self.stages().values())
        return max(cost.disk + sum(earlier.kept for earlier in costs[:k]) for k, cost in enumerate(costs))


def refuse_if_too_large(job: Job, folder: Path | None, skip: Sequence[str] = ()) -> None:
    """Check memory, and the disk of `folder`. With no folder the job is for another machine,
    and only a budget that it states can be checked."""
    model = Model(job)
    budget = model.budget if folder or job.resources.memory else np.inf
    if folder:
        budget = min(budget, machine_memory())
    needs = {stage: model.least_memory(stage) for stage in stages_of(job.settings) if stage not in skip}
    stage = max(needs, key=lambda stage: needs[stage])
    if needs[stage] > budget:
        raise InputError(
            f"The {stage} stage needs {needs[stage] / 2**20:,.0f} MB of memory per rank, but has "
            f"{budget / 2**20:,.0f} MB. "
            "Raise --memory, use fewer --ranks or a smaller basis, or run on a cluster (lowgw plan gives the sizes)."
        )
    if folder and model.disk() > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The run needs {model.disk() / 2**20:,.0f} MB of disk, but {folder} has {free / 2**20:,.0f} MB free. "
            "Free some space (lowgw results clean), or use fewer --points or a smaller basis."
        )


def suggest_resources(job: Job, cores: int, megabytes: int, hours: float = 6.0) -> Resources:
    """For machines of a given size: the fewest with which the longest stage should take `hours`, or
    beyond which more would mostly wait. The wall time is twice the prediction."""
    least = max(Model(job).least_memory(stage) for stage in stages_of(job.settings)) / 2**20
    per_machine = max(
        k
        for k in range(1, cores + 1)
        if cores % k == 0 and (k == 1 or k * max(2 * least, 2000) <= 0.8 * megabytes and k <= cores / 4)
    )
    pattern, seconds = pattern_of(job), np.inf
    for machines in 2 ** np.arange(11):
        trial = Resources(
            ranks=int(machines * per_machine),
            machines=int(machines),
            threads=cores // per_machine,
            memory=int(0.8 * megabytes / per_machine),
        )
        costs = Model(job.model_copy(update={"resources": trial}), pattern).stages().values()
        longest = max(cost.seconds(trial.ranks, CORE_RATE * cores / per_machine) for cost in costs)
        if longest > 0.7 * seconds:
            break
        best, seconds = trial, longest
        if seconds < 3600 * hours:
            break
    return best.replace(walltime=float(np.clip(round(2 * seconds), 1800, 24 * 3600)))
