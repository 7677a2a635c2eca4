"""The core stage: the 1s levels of some elements, and what is wrong with those that have no main line."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...basis.core_shells import NEON, atomic_number
from ...errors import ConvergenceError, InputError
from ...integrals.core_orbitals import CoreOrbital, find_core_orbitals
from ...integrals.orbital_pairs import OrbitalPairs
from ...levels import FRAGMENT, HEAVY, Level, Solution
from ...linalg.algebra import BUFFERS
from ...linalg.stored import Spool
from ...runtime.arrays import Array
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...screening.contraction import Contraction
from ...screening.dense import Dense
from ...self_energy.continuation import ContourDeformation
from ...self_energy.elements import Elements
from ...self_energy.g0w0 import grid_error
from ...self_energy.stage import open_screening, self_energy_elements, with_errors
from ...system import HARTREE
from ...task import Task
from . import binding_energies
from .real_axis import Dielectric
from .roots import LEAST_WEIGHT, solve

MAIN_LINE = 0.5  # Z; with less, most of the level's weight is elsewhere, and the root is a fragment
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
            return f"Start from more exact exchange: --xc {xc}." + " Or use --protocol xps." * (
                not task.settings.hedin_shift
            )
    return "Try another --basis, or leave the element out of --core."


def _complaints(task: Task, orbitals: Sequence[CoreOrbital], fault: str) -> list[str]:
    names = ", ".join(dict.fromkeys(map(_label, orbitals)))
    return [f"{names}: {fault} {_remedy(task, orbitals)}"] if orbitals else []


def _level(task: Task, continuation: ContourDeformation, orbital: CoreOrbital, spin: int, solution: Array) -> Level:
    elements, (energy, z, eta) = continuation.elements, solution.tolist()
    n, is_fragment = orbital.index - elements.levels[0], z < MAIN_LINE
    is_heavy = task.settings.hedin_shift and atomic_number(orbital.element) > NEON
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
        polarisation=elements.polarisation[n] * HARTREE,
        g0w0=energy * HARTREE,
        z=z,
        solutions=[Solution(energy=energy * HARTREE, z=z)],
        error=(eta / 5 + grid_error(continuation, n) + to_main_line) * HARTREE,
        warning=FRAGMENT if is_fragment else HEAVY if is_heavy else None,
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
            rows = _pair_rows(contraction, spin, indices)
            solutions = solve(task.settings.hedin_shift, continuation, dielectric, rows, indices - elements.levels[0])
            levels += [
                (orbital, _level(task, continuation, orbital, spin, own))
                for orbital, own in zip(orbitals, solutions, strict=True)
            ]
    return levels, every, contraction.algebra.groups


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
        [orbital for orbital, level in solved if level.warning == FRAGMENT],
        f"only a fragment (Z below {MAIN_LINE}), which can lie 10 eV from the main line.",
    )
    if heavy := ", ".join(dict.fromkeys(level.label for level in levels if level.warning == HEAVY)):
        warnings.append(
            f"{heavy}: past neon, Hedin's shift is far less accurate. From BLYP, Cl 1s of HCl is 3 eV too low. "
            "Compare only shifts within the element."
        )
    meta = {
        **with_errors(task, levels, elements),
        "core_levels": [own.model_dump() for own in binding_energies(levels, task.settings.relativity)],
        "groups": groups,
        "warnings": warnings,
    }
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete({}, meta)
