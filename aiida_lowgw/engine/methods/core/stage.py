"""The core stage: G0W0 energies of 1s levels, whose residues take W_nm at real frequencies.

Σᶜ_n(ω) is the contour deformation's integral, less Σ_m W_nm(ε_m − ω + iη) over the occupied m above ω.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...basis.core_shells import atomic_number, relativistic_shift
from ...errors import ConvergenceError, InputError
from ...integrals.core_orbitals import CoreOrbital, find_core_orbitals
from ...integrals.orbital_pairs import OrbitalPairs
from ...levels import FRAGMENT, Level, Solution
from ...linalg.algebra import BUFFERS
from ...linalg.stored import Spool
from ...runtime.arrays import Array
from ...runtime.log import log
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...screening.contraction import Contraction
from ...screening.dense import Dense
from ...self_energy import quasiparticle as qp
from ...self_energy.continuation import ContourDeformation
from ...self_energy.elements import Elements
from ...self_energy.g0w0 import grid_error, search_mesh
from ...self_energy.stage import open_screening, self_energy_elements, with_errors
from ...system import HARTREE
from ...task import Task
from . import CoreLevel
from .real_axis import Dielectric

BROADENINGS = np.array([0.05, 0.3, 1.0]) / HARTREE  # η; the larger ones are tried if Newton's method finds no root
CONTINUED_UP_TO = 15.0 / HARTREE  # orbitals so near to the level guide the search, with their continued W
NEWTON_STEPS, LONGEST_STEP, LAST_STEP = 8, 1.0 / HARTREE, 5e-3 / HARTREE
LEAST_WEIGHT = 0.3  # Z of a root that is reported at all
MAIN_LINE = 0.5  # Z; with less, most of the level's weight is elsewhere, and the root is a fragment
NEON = 10
STARTS = {0.45: "'0.45*hf+0.55*pbe,pbe'", 0.75: "'0.75*hf+0.25*pbe,pbe'", 1.0: "hf"}  # by their exact exchange
ENOUGH_TO_NEON, ENOUGH_BEYOND = 0.45, 0.75  # exact exchange with which a 1s level has a main line
LEVELS_AT_ONCE = 16


def _dielectric(contraction: Contraction) -> Dielectric:
    algebra, size, c = contraction.algebra, contraction.size, contraction
    dense = Dense(algebra, c.task, c.integrals, c.grid, c.channels, c.folder, c.file)
    differences, rows, whiten = [], Spool(c.team, c.folder, algebra.share(4 * size**2) + BUFFERS), c.whitening()
    for channel in c.channels:
        for i, a, matrix in dense.batches(channel):
            differences.append(channel.energies[a] - channel.energies[i])
            rows.append(whiten(matrix).astype(np.float32))
            del matrix
    return Dielectric(algebra, c.channels[0].occupation, differences, rows)


def _pair_rows(contraction: Contraction, spin: int, indices: Array) -> Array:
    """b_nm as [n, occupied m, P], on every rank."""
    algebra, channel, whiten = contraction.algebra, contraction.channels[spin], contraction.whitening()
    sides = algebra.select(channel.coefficients, None, indices), channel.coefficients[:, : channel.occupied]
    contraction.team.room(12 * len(indices) * channel.occupied * contraction.size, "The core levels")
    rows = np.zeros((len(indices) * channel.occupied, contraction.size))
    for pairs, matrix in OrbitalPairs(algebra, contraction.tensor, *sides):
        rows[pairs] = algebra.whole(whiten(matrix))
    return algebra.across.sum(rows).reshape(len(indices), channel.occupied, -1)


def _first_guess(continuation: ContourDeformation, level: int) -> float:
    elements = continuation.elements
    is_close = elements.energies[elements.near] < elements.energies[elements.levels[level]] + CONTINUED_UP_TO
    sigma, omega = continuation.partial_sigma(level, is_close), search_mesh(elements, level)
    peak = qp.spectral_peak(sigma, elements.static[level], omega)
    return peak.energy if peak else float(elements.energies[elements.levels[level]])


def _newton(
    continuation: ContourDeformation, dielectric: Dielectric, rows: Array, levels: Array, eta: float
) -> tuple[Array, Array]:
    """The roots of some levels and their Z; NaN where there is none."""
    elements, team = continuation.elements, dielectric.algebra.team
    integrals = [continuation.partial_sigma(n, np.zeros(len(elements.near), bool)) for n in levels]
    omega, solutions = np.array([_first_guess(continuation, n) for n in levels]), rows.astype(complex)
    weights, is_open = np.full(len(levels), np.nan), np.ones(len(levels), bool)
    for _ in range(NEWTON_STEPS):
        distances = elements.energies[: rows.shape[1]] - (omega := team.broadcast(omega))[:, None]
        n, m = np.nonzero((distances > 0) & is_open[:, None])
        with team.step():
            values, slopes, solutions[n, m] = dielectric.screened(
                rows[n, m], distances[n, m] + 1j * eta, solutions[n, m]
            )
        around = np.array(
            [f(x + np.array([-1, 1]) * qp.SLOPE_STEP, 0.0) for f, x in zip(integrals, omega, strict=True)]
        )
        sigma = around.mean(axis=1) - np.bincount(n, values.real, len(levels))
        z = 1 / (1 - np.diff(around)[:, 0] / (2 * qp.SLOPE_STEP) - np.bincount(n, slopes.real, len(levels)))
        steps = team.broadcast(is_open * np.clip(z, qp.MIN_WEIGHT, 1) * (elements.static[levels] + sigma - omega))
        omega, weights[is_open] = omega + np.clip(steps, -LONGEST_STEP, LONGEST_STEP), z[is_open]
        log(f"Core levels: the largest step is {np.abs(steps).max() * HARTREE:.4f} eV")
        if not (is_open := np.abs(steps) > LAST_STEP).any():
            break
    return team.broadcast((np.where(is_open | ~((weights > LEAST_WEIGHT) & (weights < 1)), np.nan, omega), weights))


def _solve(continuation: ContourDeformation, dielectric: Dielectric, rows: Array, levels: Array) -> Array:
    """For each level: its energy, Z, and the η that it took. The energy is NaN where there is no root."""
    results = np.full((len(levels), 3), np.nan)
    for eta in BROADENINGS:
        if len(k := np.flatnonzero(np.isnan(results[:, 0]))):
            results[k, 0], results[k, 1] = _newton(continuation, dielectric, rows[k], levels[k], eta)
            results[k, 2] = eta
    return results


def _label(orbital: CoreOrbital) -> str:
    return f"{orbital.element}1s({','.join(str(atom + 1) for atom in orbital.atoms)})"


def _remedy(task: Task, orbitals: Sequence[CoreOrbital]) -> str:
    """A start with more exact exchange than the task's, which moves the satellites away from the main line."""
    from ...mean_field.functional import functional  # PySCF is slow to import

    present = 0.0
    with suppress(InputError):  # `run_gw` takes any functional
        present = functional(task.settings.xc).exact_exchange[0]
    enough = ENOUGH_BEYOND if max(atomic_number(one.element) for one in orbitals) > NEON else ENOUGH_TO_NEON
    for share, xc in STARTS.items():
        if share >= enough and share > round(present, 2):
            return f"Start from more exact exchange: --xc {xc}."
    return "Try another --basis, or leave the element out of --core."


def _complaints(task: Task, orbitals: Sequence[CoreOrbital], fault: str) -> list[str]:
    names = ", ".join(dict.fromkeys(map(_label, orbitals)))
    return [f"{names}: {fault} {_remedy(task, orbitals)}"] if orbitals else []


def _level(continuation: ContourDeformation, orbital: CoreOrbital, spin: int, solution: Array) -> Level:
    elements, (energy, z, eta) = continuation.elements, solution.tolist()
    n, is_fragment = orbital.index - elements.levels[0], z < MAIN_LINE
    # The whole spectrum's mean is the static energy, so the weight that a fragment lacks lies in that direction.
    to_main_line = is_fragment * (1 - z) * abs(elements.static[n] - energy)
    return Level(
        label=_label(orbital),
        index=orbital.index,
        spin=spin,
        occupied=True,
        ks=elements.energies[orbital.index] * HARTREE,
        sigma_x=elements.sigma_x[n] * HARTREE,
        vxc=elements.vxc[n] * HARTREE,
        g0w0=energy * HARTREE,
        z=z,
        solutions=[Solution(energy=energy * HARTREE, z=z)],
        error=(eta / 5 + grid_error(continuation, n) + to_main_line) * HARTREE,
        warning=FRAGMENT if is_fragment else None,
        element=orbital.element,
        atoms=[atom + 1 for atom in orbital.atoms],
    )


def _solved(task: Task, team: Team, folder: Path) -> tuple[list[tuple[CoreOrbital, Level]], list[Elements], int]:
    """Each orbital with its level, whose energy may be NaN; each spin's elements; and the groups of ranks."""
    task = replace(task, numerics=task.numerics.model_copy(update={"far_sum": 0}))  # no occupied orbital is far
    screening, contraction = open_screening(task, team, folder)
    found = [find_core_orbitals(task, contraction.algebra, channel) for channel in contraction.channels]
    windows = [np.arange(own[0].index, own[-1].index + 1) for own in found if own]
    every, dielectric, levels = self_energy_elements(contraction, screening.w, windows), _dielectric(contraction), []
    for spin, elements in enumerate(every):
        continuation = ContourDeformation(screening.grid, elements)
        for start in range(0, len(found[spin]), LEVELS_AT_ONCE):
            orbitals = found[spin][start : start + LEVELS_AT_ONCE]
            indices = np.array([orbital.index for orbital in orbitals])
            solutions = _solve(
                continuation, dielectric, _pair_rows(contraction, spin, indices), indices - elements.levels[0]
            )
            levels += [
                (orbital, _level(continuation, orbital, spin, own))
                for orbital, own in zip(orbitals, solutions, strict=True)
            ]
    return levels, every, contraction.algebra.groups


def _binding_energies(task: Task, levels: Sequence[Level]) -> list[CoreLevel]:
    groups: dict[tuple[str, tuple[int, ...], int], list[float]] = {}
    for level in levels:
        groups.setdefault((level.element or "", tuple(level.atoms or ()), level.spin), []).append(level.energy)
    return [
        CoreLevel(
            element=element,
            atoms=list(atoms),
            spin=spin,
            binding_energy=-sum(own) / len(own),
            relativistic_shift=relativistic_shift(atomic_number(element)) * (task.settings.relativity != "x2c"),
        )
        for (element, atoms, spin), own in groups.items()
    ]


def run(task: Task, team: Team, folder: Path) -> StageFile:
    solved, elements, groups = _solved(task, team, folder)
    failed = [orbital for orbital, level in solved if np.isnan(level.g0w0)]
    warnings = _complaints(task, failed, f"no root has Z above {LEAST_WEIGHT}, so there is no binding energy.")
    # Atoms that share their orbitals are reported by their mean, which needs them all.
    solved = [(orbital, level) for orbital, level in solved if level.label not in map(_label, failed)]
    if not (levels := [level for _, level in solved]):
        raise ConvergenceError(warnings[0])
    warnings += _complaints(
        task,
        [orbital for orbital, level in solved if level.warning],
        f"only a fragment (Z below {MAIN_LINE}), which can lie 10 eV from the main line.",
    )
    meta = {
        **with_errors(task, levels, elements),
        "core_levels": [own.model_dump() for own in _binding_energies(task, levels)],
        "groups": groups,
        "warnings": warnings,
    }
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete({}, meta)
