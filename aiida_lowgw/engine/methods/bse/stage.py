"""The BSE stage: the static W, the lowest excitations, and what describes them."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...basis.molecule import build_mole
from ...basis.orbitals import Channel, shifted, transition_range
from ...errors import InputError
from ...grids.minimax import Grid
from ...integrals.sizes import Sizes
from ...integrals.stage import Integrals
from ...levels import label
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, add_to_diagonal, dot, own_part
from ...mean_field.terms.one_electron import one_electron_matrix
from ...runtime.arrays import Array
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...screening.contraction import Contraction
from ...screening.separable import Separable
from ...screening.stage import Screening, screened_interaction
from ...system import HARTREE
from ...task import Task
from . import audit, spins_of
from .cost import KernelCost
from .coulomb_metric import coulomb_parents
from .davidson import SPARE_ROOTS, Roots, UnstableError, lowest_roots
from .kernels import KAPPA, DenseKernel, Kernel, SeparableKernel, sides

ADMIXTURE = 0.03  # of a random vector in each start, since a start of some symmetry would never leave it
TRANSITIONS_SHOWN, LEAST_SHOWN = 5, 0.02
ORBITAL_PAIRS = 3  # of natural transition orbitals that are kept


def _quasiparticle_energies(task: Task, channel: Channel) -> Array:
    if task.settings.loop:
        return task.parent(task.settings.loop)["energies"][0]
    file, is_occupied = task.parent("self_energy"), np.arange(len(channel.energies)) < channel.occupied
    return shifted(channel.energies, is_occupied, file["spin0/levels"], file["g0w0"] / HARTREE)


def _static_inverse(contraction: Contraction, energies: Array) -> Matrix:
    """ε⁻¹(ω = 0) in the whole RI space: from the Kohn-Sham energies, and after evGW from its own."""
    if contraction.task.settings.evgw:
        contraction.channels = [replace(contraction.channels[0], energies=energies)]
        contraction.grid = Grid(contraction.grid.points, *transition_range(contraction.channels))
    chi = contraction.static(roughly=False)
    chi *= -1.0
    contraction.make_room(np.inf)
    return add_to_diagonal(screened_interaction(chi, contraction.factor()), 1.0)


def _as_matrix(algebra: Algebra, shape: tuple[int, int], numbers: Array) -> Matrix:
    """From this rank's numbers of a vector of Davidson's method."""
    local = own_part(matrix := algebra.zeros(shape))[2]
    local[:] = numbers.reshape(local.shape)
    return matrix


def _least(algebra: Algebra, matrix: Matrix, count: int) -> list[tuple[float, int, int]]:
    """The least entries, each with its row and its column."""
    rows, columns, local = own_part(matrix)
    places = (
        zip(*np.unravel_index(np.argsort(local, axis=None, kind="stable")[:count], local.shape), strict=True)
        if local.size
        else ()
    )
    own = [(float(local[i, a]), int(rows[i]), int(columns[a])) for i, a in places]
    return algebra.team.broadcast(sorted(entry for part in algebra.group.gather(own) for entry in part)[:count])


def _solve(task: Task, algebra: Algebra, kernel: Kernel, gaps: Matrix, spin: str) -> Roots:
    """`gaps` are the quasiparticle ε_a − ε_i. The search starts from the lowest diagonal elements of A."""
    count, shape, random = min(task.settings.bse, gaps.size), gaps.shape, np.random.default_rng(0)
    diagonal, starts = gaps - kernel.attraction, []
    for _, i, a in _least(algebra, diagonal, count + count // 2 + SPARE_ROOTS):
        noise = algebra.random(shape, random) / (gaps * gaps)
        unit = algebra.filled(shape, lambda rows, columns, i=i, a=a: np.outer(rows == i, columns == a))  # type: ignore[misc]
        starts.append(own_part(unit + noise * (ADMIXTURE / dot(noise, noise) ** 0.5))[2].ravel())

    def products(vectors: Array) -> tuple[Array, Array]:
        parts = kernel([_as_matrix(algebra, shape, vector) for vector in vectors], KAPPA[spin])
        a, b = (np.array([own_part(pair[k])[2].ravel() for pair in parts]) for k in range(2))
        a, b = a + own_part(gaps)[2].ravel() * vectors, b * (not task.settings.tda)
        return a + b, a - b

    try:
        return lowest_roots(algebra, products, own_part(diagonal)[2].ravel(), np.array(starts), count)
    except UnstableError:
        remedy = "" if task.settings.tda else "Try --tda, which is more robust. "
        raise InputError(
            f"The BSE has a {spin} instability: an excitation energy is imaginary or negative. "
            f"{remedy}A hybrid --xc or --evgw opens the gap; or the closed shell is not the ground state."
        ) from None


def _dipoles(task: Task, algebra: Algebra, orbitals: list[Matrix]) -> list[Matrix]:
    """⟨i|r|a⟩ for each direction."""
    mol = build_mole(task.system, with_ecp=False)
    return [orbitals[0].T @ (one_electron_matrix(algebra, mol, ["int1e_r"], axis) @ orbitals[1]) for axis in range(3)]


def _transition_orbitals(algebra: Algebra, orbitals: list[Matrix], x: Matrix) -> tuple[Array, Array]:
    """The weights of the leading natural transition orbitals, and the orbitals as [hole or electron, AO, pair]."""
    values, vectors = algebra.eigh(-(x @ x.T))
    holes, weights = vectors[:, :ORBITAL_PAIRS], np.maximum(-values[:ORBITAL_PAIRS], 1e-30)
    both = orbitals[0] @ holes, orbitals[1] @ (x.T @ holes) / np.sqrt(weights)
    return weights / -values.sum(), np.array([algebra.whole(side) for side in both])


def _describe(
    algebra: Algebra, channel: Channel, energy: float, plus: Matrix, minus: Matrix, dipoles: list[Matrix]
) -> dict[str, Any]:
    """An excitation of the result, from X + Y and X − Y: its oscillator strength and its leading transitions."""
    moment = [2**0.5 * dot(dipole, plus) for dipole in dipoles]
    leading = [
        {
            "occupied": label(channel.frozen + i, channel.occupied),
            "unoccupied": label(channel.occupied + a, channel.occupied),
            "weight": -weight,
        }
        for weight, i, a in _least(algebra, -(plus * minus), TRANSITIONS_SHOWN)
        if -weight > LEAST_SHOWN
    ]
    return {
        "energy": energy * HARTREE,
        "oscillator_strength": 2 / 3 * energy * sum(d**2 for d in moment),
        "transitions": leading,
    }


def _excitations(task: Task, team: Team, folder: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays and the report of the stage's file."""
    integrals, settings = Integrals.open(task), task.settings
    screening = Screening.open(task, integrals)
    screening = replace(screening, subspace=None, algorithm=screening.algorithm.replace("sparse", "dense"))
    algebra = Algebra.fitting(team, KernelCost(Sizes(task, integrals.tensor.pattern)).demand(), "The BSE")
    contraction = screening.contraction(task, algebra, integrals, folder)
    channel, spins = contraction.channels[0], spins_of(settings.bse_spin)
    energies = _quasiparticle_energies(task, channel)
    kind: Any = SeparableKernel if isinstance(contraction, Separable) else DenseKernel
    inverse = _static_inverse(contraction, energies)
    kernel = kind(contraction, inverse, not settings.tda)
    holes, particles = energies[channel.frozen : channel.occupied], energies[channel.occupied :]
    gaps = algebra.filled((len(holes), len(particles)), lambda i, a: particles[a] - holes[i, None])
    roots, orbitals = {spin: _solve(task, algebra, kernel, gaps, spin) for spin in spins}, sides(channel)
    dipoles, excitations, pairs = {"singlet": _dipoles(task, algebra, orbitals), "triplet": []}, list[Any](), []
    states = [(energy, spin, k) for spin, own in roots.items() for k, energy in enumerate(own.energies.tolist())]
    for energy, spin, k in sorted(states):
        plus, minus = (_as_matrix(algebra, gaps.shape, side[k]) for side in (roots[spin].plus, roots[spin].minus))
        excitations.append(_describe(algebra, channel, energy, plus, minus, dipoles[spin]) | {"spin": spin})
        pairs.append(_transition_orbitals(algebra, orbitals, (plus + minus) / 2))
    arrays = {
        "weights": np.array([own[0] for own in pairs]),
        "transition_orbitals": np.array([own[1] for own in pairs]),
    }
    del kernel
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
        "excitations": excitations,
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
