"""From a system and its settings to its `Numerics`: the only place where a size switches an approximation on.

Nothing here looks at the machine or the memory budget, so a job makes the same approximations wherever it runs.
"""

from __future__ import annotations

import math
from dataclasses import replace

from .integrals.sizes import Sizes
from .numerics import Numerics
from .runtime.resources import Resources
from .screening.cost import ScreeningCost
from .separable.cost import FitCost
from .separable.orbital_products import MANY_PRODUCTS
from .settings import Settings
from .system import System
from .task import Task

LARGEST_EXACT = 100  # AOs: up to here four-centre integrals are as fast as a fit
ROUGH_FROM = 150  # AOs; for fewer, the rough cycles save less than setting them up costs
LARGE_FROM = 700  # AOs; from here on the mean field saves on eigenproblems, and has no dense factor of its fit
SETTLED, FIT_RESIDUAL, LOCAL_EXCHANGE = 0.15, 1e-6, 1e-5
COARSE_GRID, COARSE_SLACK = 1, 10.0  # this DFT grid and the small fit of J leave far larger errors than that slack
GREEN_FILTER = 0.01  # times `filter`
SEPARABLE_MARGIN = 1.3  # it is an approximation, and so must save that much to be chosen
SKETCH, REGIONS_SKETCH = (6.0, 20_000), (5.0, 10_000)  # products per point, and in all; B magnifies a region's noise
FEWEST_PER_POINT = 3.0  # to which the first falls once there are MANY_PRODUCTS
SINGLE_FROM, SINGLE_HIDDEN = 1500, 1e-5  # RI functions; and an error of the grid that hides the rounding
SUBSPACE = 1e-3
SUBSPACE_FROM, SUBSPACE_POINTS = 800, 12  # RI functions and minimax points; with fewer, finding it costs what it saves
BREAK_EVEN = 2  # pairs (n, m) per RI function that cost as much as their sum in space, at one point per function
REGIONS_FROM = 3000  # RI functions; with fewer, regions add error and save little
COARSE_UP_TO = 16  # minimax points
COARSE_FROM = 5000  # RI functions, from which on a system is large even if it is too compact for regions
COARSE_SUBSPACE, COARSE_GREEN_FILTER = 4e-3, 10.0  # for a large system, on such a grid; 100 costs a sheet 36 meV
LOW_TRANSITIONS = 128, 1024  # the fewest and the most
PAIRS_PER_TRANSITION = 256  # of occupied orbitals; the transitions below an energy grow with the square of the size
LOW_NUMBERS = 2**25  # that more than the fewest may take
LOOP_BROADENING = 2.0  # c; a root with Z above c / (c + 1) is never broadened


def _of_mean_field(system: System, settings: Settings, is_exact: bool) -> Numerics:
    from .mean_field.functional import functional  # PySCF is slow to import

    size, is_ri = system.size(system.basis), settings.exchange == "ri" and not is_exact
    is_small = settings.exchange in ("auto", "ri") and size <= LARGEST_EXACT and not is_ri
    is_rough = size >= ROUGH_FROM and not is_exact
    is_large, is_hybrid = size >= LARGE_FROM and not is_exact, any(functional(settings.xc).exact_exchange)
    is_large_fit = is_large and settings.exchange != "exact"
    return Numerics(
        exchange="exact" if is_small or settings.exchange == "exact" else "fitted",
        ri_exchange=is_ri,
        rough_scf=is_rough,
        anchored_exchange=is_rough and is_hybrid,
        settled_orbitals=SETTLED * is_large,
        iterative_fit=FIT_RESIDUAL * (is_large_fit and not (is_ri and is_hybrid)),
        local_exchange=LOCAL_EXCHANGE * (is_large_fit and not is_ri),
        scf_slack=COARSE_SLACK * (is_ri and settings.grid_level <= COARSE_GRID),
    )


def _as_separable(sizes: Sizes) -> Sizes:
    """The same task with the separable form, in its cheapest regions."""
    task = sizes.task
    ratio = task.settings.separable_ratio
    per_point = min(SKETCH[0], max(FEWEST_PER_POINT, round(MANY_PRODUCTS / (ratio * sizes.ri_functions), 1)))
    numerics = task.numerics.replace(algorithm="separable", separable=ratio, sketch=(per_point, SKETCH[1]))
    fit = FitCost(Sizes(replace(task, numerics=numerics), sizes.pattern))
    regions = fit.cheapest_regions() if sizes.ri_functions >= REGIONS_FROM else 0
    numerics = numerics.replace(regions=regions, sketch=REGIONS_SKETCH) if regions else numerics
    return Sizes(replace(task, numerics=numerics), sizes.pattern)


def chi0_choices(sizes: Sizes) -> dict[str, float]:
    """The flops of χ⁰ by each algorithm."""
    return ScreeningCost(_as_separable(sizes)).chi0_choices()


def _with_algorithm(system: System, settings: Settings, numerics: Numerics, is_exact: bool) -> Numerics:
    """With the algorithm that was asked for, or else the one whose χ⁰ takes the fewest flops."""
    asked: str = "tensor" if is_exact and settings.algorithm in ("auto", "separable") else settings.algorithm
    sizes = Sizes(Task.whole(system, settings, numerics, Resources()))
    if asked in ("auto", "tensor"):
        flops = chi0_choices(sizes)
        flops["sparse"] *= math.inf if settings.subspace and not is_exact else 1
        flops["separable"] *= SEPARABLE_MARGIN if asked == "auto" else math.inf
        asked = min(flops, key=flops.__getitem__)
    return _as_separable(sizes).task.numerics if asked == "separable" else numerics.replace(algorithm=asked)


def _subspace(size: int, settings: Settings, algorithm: str, is_coarse: bool) -> float:
    if settings.subspace is not None:
        return settings.subspace
    is_barred = settings.algorithm == "tensor" or algorithm == "sparse" or any(s.needs_whole_w for s in settings.stages)
    threshold = COARSE_SUBSPACE if is_coarse else SUBSPACE
    return threshold * (size >= SUBSPACE_FROM and settings.points >= SUBSPACE_POINTS and not is_barred)


def _low_transitions(system: System, settings: Settings) -> int:
    """Every rank holds a row of RI functions for each, and about half a residue for each level and occupied orbital."""
    (fewest, most), occupied = LOW_TRANSITIONS, system.electrons[0]
    each = system.size(system.ri_basis) + sum(settings.window) * occupied // 2
    return max(fewest, min(most, occupied**2 // PAIRS_PER_TRANSITION, LOW_NUMBERS // each))


def resolve(system: System, settings: Settings) -> Numerics:
    is_exact, size = settings.numerics == "exact", system.size(system.ri_basis)
    numerics = _of_mean_field(system, settings, is_exact).replace(
        filter=settings.filter * (not is_exact),
        low_poles=_low_transitions(system, settings) * (settings.continuation == "w"),
        broadening=LOOP_BROADENING * bool(settings.loop),
    )
    numerics = _with_algorithm(system, settings, numerics, is_exact)
    if is_exact:
        return numerics
    is_large = bool(numerics.regions) or (numerics.algorithm == "separable" and size >= COARSE_FROM)
    is_coarse = is_large and settings.points <= COARSE_UP_TO
    green_filter = (COARSE_GREEN_FILTER if is_coarse else GREEN_FILTER) * settings.filter
    break_even = int(BREAK_EVEN * numerics.separable**2 * size) * (not is_coarse)
    return numerics.replace(
        subspace=_subspace(size, settings, numerics.algorithm, is_coarse),
        green_filter=green_filter * (numerics.algorithm != "dense"),
        single_precision=SINGLE_HIDDEN * (numerics.algorithm == "separable" and size >= SINGLE_FROM),
        far_sum=(break_even + 1) * (numerics.algorithm != "dense"),
    ).replace(**settings.numerics if isinstance(settings.numerics, dict) else {})
