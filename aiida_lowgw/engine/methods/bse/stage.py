"""The BSE stage: the static W, the lowest excitations, and what describes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...basis.orbitals import Channel, transition_range
from ...errors import InputError
from ...grids.minimax import Grid
from ...integrals.sizes import Sizes
from ...integrals.stage import Integrals
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, add_to_diagonal, dot
from ...runtime.arrays import Array
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...screening.contraction import Contraction
from ...screening.separable import Separable
from ...screening.stage import Screening
from ...task import Task
from ..energies import quasiparticle_energies
from . import audit, spins_of
from .amplitudes import flat, least, shaped
from .cost import KernelCost
from .coulomb_metric import coulomb_parents
from .davidson import SPARE_ROOTS, Roots, UnstableError, lowest_roots
from .description import Describer, Pairs
from .kernels import KAPPA, DenseKernel, Kernel, SeparableKernel

ADMIXTURE = 0.03  # of a random vector in each start, since a start of some symmetry would never leave it
ORBITAL_PAIRS = 3  # of natural transition orbitals that are kept
S_SQUARED = {"singlet": 0.0, "triplet": 2.0}


def _static_inverse(contraction: Contraction, energies: Sequence[Array]) -> Matrix:
    """ε⁻¹(ω = 0) in the whole RI space: from the Kohn-Sham energies, and after evGW from its own."""
    if contraction.task.settings.evgw:
        contraction.channels = [replace(c, energies=own) for c, own in zip(contraction.channels, energies, strict=True)]
        contraction.grid = Grid(contraction.grid.points, *transition_range(contraction.channels))
    chi = contraction.static(roughly=False)
    chi *= -1.0
    contraction.make_room(np.inf)
    return add_to_diagonal(contraction.screen()(chi), 1.0)


def _gaps(algebra: Algebra, channel: Channel, energies: Array) -> Matrix:
    """ε_a − ε_i."""
    holes, particles = energies[channel.frozen : channel.occupied], energies[channel.occupied :]
    return algebra.filled((len(holes), len(particles)), lambda i, a: particles[a] - holes[i, None])


def _one_transition(i: int, a: int, rows: Array, columns: Array) -> Array:
    return np.outer(rows == i, columns == a)


def _starts(algebra: Algebra, gaps: Sequence[Matrix], diagonal: Sequence[Matrix], count: int) -> Array:
    """The transitions with the lowest diagonal elements of A."""
    random, starts = np.random.default_rng(0), []
    for _, place, i, a in least(algebra, diagonal, count + count // 2 + SPARE_ROOTS):
        noise = [algebra.random(own.shape, random) / (own * own) for own in gaps]
        start = [own * (ADMIXTURE / sum(map(dot, noise, noise)) ** 0.5) for own in noise]
        start[place] += algebra.filled(gaps[place].shape, partial(_one_transition, i, a))
        starts.append(flat(start))
    return np.array(starts)


def _solve(task: Task, algebra: Algebra, kernels: Sequence[Kernel], gaps: Sequence[Matrix], spin: str | None) -> Roots:
    """There is a kernel for each channel that has transitions. The bare term couples them."""
    count = min(task.settings.bse, sum(own.size for own in gaps))
    diagonal = [own - kernel.attraction for own, kernel in zip(gaps, kernels, strict=True)]

    def products(vectors: Array) -> tuple[Array, Array]:
        pairs = list(
            zip(kernels, zip(*(shaped(algebra, gaps, vector) for vector in vectors), strict=True), strict=True)
        )
        densities = KAPPA[spin] * np.sum([kernel.densities(x) for kernel, x in pairs], axis=0) if KAPPA[spin] else None
        parts = list(zip(*(kernel(x, densities) for kernel, x in pairs), strict=True))  # as [vector][channel][A or B]
        a, b = (np.array([flat([pair[k] for pair in own]) for own in parts]) for k in range(2))
        a, b = a + flat(gaps) * vectors, b * (not task.settings.tda)
        return a + b, a - b

    try:
        return lowest_roots(algebra, products, flat(diagonal), _starts(algebra, gaps, diagonal, count), count)
    except UnstableError:
        remedy = "" if task.settings.tda else "Try --tda, which is more robust. "
        raise InputError(
            f"The BSE has {f'a {spin}' if spin else 'an'} instability: an excitation energy is imaginary or negative. "
            f"{remedy}A hybrid --xc or --evgw opens the gap; or this is not the ground state."
        ) from None


def _describe(
    task: Task, describer: Describer, energy: float, spin: str | None, plus: list[Matrix], minus: list[Matrix]
) -> tuple[dict[str, Any], Pairs]:
    """An excitation of the result, from X + Y and X − Y."""
    x = [(first + second) / 2 for first, second in zip(plus, minus, strict=True)]
    pairs = describer.pairs(x, ORBITAL_PAIRS)
    s_squared = S_SQUARED[spin] if spin else task.parent("dft").meta["s_squared"] + describer.spin_change(x)
    state = describer.strength(energy, plus, is_allowed=spin != "triplet") | describer.extent(pairs)
    state |= {"spin": spin, "s_squared": s_squared, "symmetry": describer.symmetry(pairs)}
    return state | {"transitions": describer.transitions(plus, minus)}, pairs


def _excitations(task: Task, team: Team, folder: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays and the report of the stage's file."""
    integrals, settings = Integrals.open(task), task.settings
    screening = Screening.open(task, integrals)
    screening = replace(screening, subspace=None, algorithm=screening.algorithm.replace("sparse", "dense"))
    algebra = Algebra.fitting(team, KernelCost(Sizes(task, integrals.tensor.pattern)).demand(), "The BSE")
    contraction, energies = screening.contraction(task, algebra, integrals, folder), quasiparticle_energies(task)
    channels, inverse = contraction.channels, _static_inverse(contraction, energies)
    active = [spin for spin, channel in enumerate(channels) if channel.has_transitions]
    kind: Any = SeparableKernel if isinstance(contraction, Separable) else DenseKernel
    kernels = [kind(contraction, channels[spin], inverse, not settings.tda) for spin in active]
    gaps = [_gaps(algebra, channels[spin], energies[spin]) for spin in active]
    spins = spins_of(settings.bse_spin) if len(channels) == 1 else (None,)
    roots = {spin: _solve(task, algebra, kernels, gaps, spin) for spin in spins}
    del kernels
    describer = Describer(algebra, task.system, channels, active)
    described = [
        _describe(task, describer, energy, spin, shaped(algebra, gaps, plus), shaped(algebra, gaps, minus))
        for spin, own in roots.items()
        for energy, plus, minus in zip(own.energies.tolist(), own.plus, own.minus, strict=True)
    ]
    excitations, pairs = zip(*sorted(described, key=lambda one: one[0]["energy"]), strict=True)
    arrays = {
        "weights": np.array([own.weights[:ORBITAL_PAIRS] for own in pairs]),
        "spins": np.array([own.spins[:ORBITAL_PAIRS] for own in pairs]),
        "transition_orbitals": np.array([np.array([own.holes, own.electrons])[..., :ORBITAL_PAIRS] for own in pairs]),
    }
    errors = np.zeros(len(pairs))
    if task.numerics.separable:
        kappa = np.array([KAPPA[one["spin"]] for one in excitations])
        errors = audit.from_separable_form(
            contraction, inverse, kappa, *arrays["transition_orbitals"][..., 0].transpose(1, 2, 0)
        )
    for excitation, error in zip(excitations, errors.tolist(), strict=True):
        excitation["error"] = error + audit.from_levels(task, excitation["transitions"])
    count = len(excitations) // len(spins)
    fewer = f"The basis allows only {count} excitations, of the {settings.bse} that were asked for."
    meta = {
        "excitations": list(excitations),
        "algorithm": screening.algorithm,
        "errors": {"separable": float(errors.max())},
        "products": sum(own.products for own in roots.values()),
        "groups": algebra.groups,
        "warnings": [fewer] * (count < settings.bse),
    }
    return arrays, meta


def run(task: Task, team: Team, folder: Path) -> StageFile:
    with coulomb_parents(task, team, folder) as in_coulomb_metric:
        arrays, meta = _excitations(in_coulomb_metric, team, folder)
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete(arrays, meta)
