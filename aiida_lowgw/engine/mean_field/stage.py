"""The DFT stage: orbitals, their energies, v_xc and Σx."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..assignment.orbitals import assign
from ..basis.molecule import build_mole
from ..basis.orbitals import DEGENERATE, Channel, check_gap
from ..basis.shells import Shells
from ..basis.spin_orbit import spinors, without_operator
from ..integrals.core_orbitals import find_core_orbitals
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, column_dots
from ..linalg.stored import MatrixStack, Panels
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..system import HARTREE, System
from ..task import Task
from .cost import ROUGH_AO_DECAY
from .determinant import DEPENDENT, canonical_orbitals
from .functional import functional
from .given import take_orbitals
from .local.sigma_x import local_exchange
from .patch import Patch, errors_on_patches
from .scf import algebra_for, converge
from .terms.coulomb import Exact, Fitted
from .terms.grid import XcGrid
from .terms.one_electron import one_electron_matrix
from .terms.reaction import Reaction
from .terms.term import has_compact_fit

AUDITED_LEVELS = 5  # on each side of the gap
WEIGHTS_GRID_LEVEL = 1  # for the weights of levels on atoms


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


def _spin_orbit_splitting(task: Task, algebra: Algebra, channels: Sequence[Channel]) -> dict[str, float | None]:
    """In eV, roughly: twice what the coupling moves the HOMO and the LUMO by, or the width to which it splits them."""
    system, relativity = task.system, task.settings.relativity
    if without_operator(system, relativity):
        return {"HOMO": None, "LUMO": None}
    windows = [np.array(channel.whole_window((AUDITED_LEVELS, AUDITED_LEVELS))) for channel in channels]
    orbitals = [
        algebra.whole(algebra.select(c.coefficients, None, own)) for c, own in zip(channels, windows, strict=True)
    ]
    energies = [channel.energies[own] for channel, own in zip(channels, windows, strict=True)]
    before, after = (
        np.sort(np.concatenate([energies[0], energies[-1]])),
        spinors(system, relativity, orbitals, energies)[0],
    )
    count = sum(int((windows[spin] < channels[spin].occupied).sum()) for spin in (0, -1))
    result: dict[str, float | None] = {}
    for name, edge in (("HOMO", count - 1), ("LUMO", count)):
        shifts = (after - before)[np.abs(before - before[edge]) < 10 * DEGENERATE]
        result[name] = float(max(np.ptp(shifts), 2 * abs(after[edge] - before[edge]))) * HARTREE
    return algebra.team.broadcast(result)


def _assignments(algebra: Algebra, system: System, channels: Sequence[Channel], chosen: list[Array]) -> dict[str, Any]:
    mol, shells = build_mole(system, with_ecp=False), Shells.place(system.basis, system.kinds, system.positions)
    grid = XcGrid(algebra, mol, shells, "lda", WEIGHTS_GRID_LEVEL, ROUGH_AO_DECAY)
    return assign(algebra, system, one_electron_matrix(algebra, mol, ["int1e_ovlp"]), grid.on_atoms, channels, chosen)


def _chosen(task: Task, algebra: Algebra, channel: Channel) -> Array:
    """The orbitals that later stages may take as levels."""
    windows = [channel.whole_window(task.settings.exchange_window)]
    if task.settings.core and (core := find_core_orbitals(task, algebra, channel)):
        windows.append(range(core[0].index, core[-1].index + 1))
    return np.unique(np.concatenate(windows))


def _add_exchange(
    task: Task, algebra: Algebra, channel: Channel, levels: Array, exchange: Exact | Fitted | None
) -> float:
    """Fill in Σx, and return the error of local fits in eV."""
    sides = channel.coefficients[:, : channel.occupied], algebra.select(channel.coefficients, None, levels)
    if exchange:
        channel.sigma_x[levels] = -exchange.exchange_diagonal(*sides)
        return 0.0
    values, error = local_exchange(algebra, task.system, *sides, task.numerics.local_exchange)
    channel.sigma_x[levels] = -values
    return error * (1 + functional(task.settings.xc).most_exchange) * HARTREE  # a hybrid's K makes the same cuts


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
    """Add Σx, a solvent's static Σ and the orbitals' names to a converged mean field, and store it. `exchange` is Σx
    between AOs, or what computes it, unless the RI basis or local fits do."""
    system, spins, (functions, orbitals) = task.system, len(coefficients), coefficients[0].shape
    diagonal = np.array([column_dots(c, matrix @ c) for c, matrix in zip(coefficients, vxc, strict=True)])
    sigma_x, counts = np.full(energies.shape, np.nan), system.electrons[:spins]
    reaction = np.zeros((spins, 2, orbitals))
    channels = [
        Channel(energies[s], coefficients[s], counts[s], 2 // spins, diagonal[s], sigma_x[s], reaction[s])
        for s in range(spins)
    ]
    warnings, errors = [*meta.get("warnings", ()), *check_gap(channels)], meta.setdefault("errors", {})
    chosen = [_chosen(task, algebra, channel) for channel in channels]
    for spin, channel in enumerate(() if task.numerics.ri_exchange else channels):
        if isinstance(exchange, list):
            channel.sigma_x[:] = column_dots(channel.coefficients, exchange[spin] @ channel.coefficients)
            continue
        error = _add_exchange(task, algebra, channel, chosen[spin], exchange)
        errors |= {} if exchange else {"local_exchange": max(error, errors.get("local_exchange", 0.0))}
    if system.solvent:
        log("The solvent's response to the levels")
        solvent = Reaction(algebra, system, np.zeros(len(system.kinds)))
        for channel, own in zip(channels, chosen, strict=True):
            levels = algebra.select(channel.coefficients, None, own)
            channel.reaction[:, own] = solvent.self_energy(levels, channel.coefficients, channel.occupied)
        del solvent
    meta |= _assignments(algebra, system, channels, chosen)
    meta["spin_orbit_splitting"] = _spin_orbit_splitting(task, algebra, channels)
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
        "reaction": reaction,
    }
    meta |= {
        "functions": functions,
        "functions_dropped": functions - orbitals,
        "warnings": warnings,
    }
    arrays["system"] = np.frombuffer(
        system.model_dump_json(exclude={"point_charges"}, warnings=False).encode(), dtype=np.uint8
    )
    panels = Panels.even((functions, orbitals))
    file = WorkFile(algebra.team, task.path(folder), task.fingerprint, {"orbitals": panels.sizes(spins)})
    for spin, matrix in enumerate(coefficients):
        MatrixStack(file.units("orbitals"), panels).write(algebra, spin, matrix)
    return file.complete(arrays, meta)
