"""The DFT stage: orbitals, their energies, v_xc and Σx."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..basis.orbitals import Channel, check_gap
from ..integrals.core_orbitals import find_core_orbitals
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, column_dots
from ..linalg.stored import MatrixStack, Panels
from ..runtime.arrays import Array
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..system import HARTREE
from ..task import Task
from .determinant import DEPENDENT, canonical_orbitals
from .functional import functional
from .given import take_orbitals
from .local.sigma_x import local_exchange
from .patch import Patch, errors_on_patches
from .scf import algebra_for, converge
from .terms.coulomb import Exact, Fitted
from .terms.term import has_compact_fit

AUDITED_LEVELS = 5  # on each side of the gap


def run(task: Task, team: Team, folder: Path) -> StageFile:
    algebra = algebra_for(task, team)
    scf = (take_orbitals if task.settings.orbitals else converge)(task, algebra, folder)
    state = scf.state
    energies, coefficients = canonical_orbitals(state)
    vxc = state.field.vxc()
    meta = {
        "total_energy": state.energy * HARTREE,
        "s_squared": state.spin_squared,
        "stability": scf.stability,
        "scf_cycles": scf.cycles,
        "scf_remedied": scf.remedied,
        "groups": algebra.groups,
        "triplet_curvature": scf.triplet_curvature and scf.triplet_curvature * HARTREE,
        "warnings": scf.warnings,
        "errors": {name: gradient * HARTREE for name, gradient in scf.gradients.items()},
    }
    exchange = None if task.numerics.local_exchange else scf.sigma_x or scf.potential.setup.coulomb
    del scf, state  # Σx needs the room
    return write(task, algebra, folder, np.array(energies), coefficients, vxc, exchange, meta)


def _compact_fit_error(task: Task, algebra: Algebra, channel: Channel) -> float:
    """In eV: what the smaller fit of J does to the levels at the gap."""
    levels = np.array(channel.window((AUDITED_LEVELS, AUDITED_LEVELS)))
    return float(errors_on_patches(algebra, task.system, channel, levels, Patch.hartree_error).max(initial=0))


def write(
    task: Task,
    algebra: Algebra,
    folder: Path,
    energies: Array,
    coefficients: Sequence[Matrix],
    vxc: Sequence[Matrix],
    exchange: list[Matrix] | Exact | Fitted | None,
    meta: dict[str, Any],
) -> StageFile:
    """Add Σx to a converged mean field, and store it. `exchange` is Σx between AOs, or what computes it,
    unless the RI basis or local fits do."""
    spins, (functions, orbitals) = len(coefficients), coefficients[0].shape
    diagonal = np.array([column_dots(c, matrix @ c) for c, matrix in zip(coefficients, vxc, strict=True)])
    sigma_x, counts = np.full(energies.shape, np.nan), task.system.electrons[:spins]
    channels = [
        Channel(energies[s], coefficients[s], counts[s], 2 // spins, diagonal[s], sigma_x[s]) for s in range(spins)
    ]
    warnings, errors = [*meta.get("warnings", ()), *check_gap(channels)], meta.setdefault("errors", {})
    for spin, channel in enumerate(() if task.numerics.ri_exchange else channels):
        c, windows = channel.coefficients, [channel.whole_window(task.settings.exchange_window)]
        if task.settings.core and (core := find_core_orbitals(task, algebra, channel)):
            windows.append(range(core[0].index, core[-1].index + 1))
        if isinstance(exchange, list):
            channel.sigma_x[:] = column_dots(c, exchange[spin] @ c)
            continue
        levels = np.unique(np.concatenate(windows))
        sides = c[:, : channel.occupied], algebra.select(c, None, levels)
        if exchange:
            channel.sigma_x[levels] = -exchange.exchange_diagonal(*sides)
        else:
            values, error = local_exchange(algebra, task.system, *sides, task.numerics.local_exchange)
            channel.sigma_x[levels] = -values
            error *= 1 + functional(task.settings.xc).most_exchange  # a hybrid's K makes the same cuts
            errors["local_exchange"] = max(error * HARTREE, errors.get("local_exchange", 0.0))
    if functions > orbitals:
        warnings.append(
            f"The basis is nearly linearly dependent: {functions - orbitals} of {functions} directions "
            f"(overlap eigenvalue below {DEPENDENT:g}) were dropped."
        )
    if exchange and has_compact_fit(task):
        errors["ri_exchange"] = max(_compact_fit_error(task, algebra, channel) for channel in channels)
    arrays = {
        "energies": energies,
        "occupied": np.array(counts),
        "vxc": diagonal,
        "sigma_x": sigma_x,
    }
    meta |= {
        "functions": functions,
        "functions_dropped": functions - orbitals,
        "warnings": warnings,
    }
    arrays["system"] = np.frombuffer(task.system.model_dump_json(warnings=False).encode(), dtype=np.uint8)
    panels = Panels.even((functions, orbitals))
    file = WorkFile(algebra.team, task.path(folder), task.fingerprint, {"orbitals": panels.sizes(spins)})
    for spin, matrix in enumerate(coefficients):
        MatrixStack(file.units("orbitals"), panels).write(algebra, spin, matrix)
    return file.complete(arrays, meta)
