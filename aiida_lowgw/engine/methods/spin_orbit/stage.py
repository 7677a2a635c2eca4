"""The spin-orbit stage: it diagonalises the quasiparticle energies plus the spin-orbit operator, among the levels."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...basis.orbitals import Channel, read_channels
from ...basis.spin_orbit import spinors
from ...integrals.sizes import Sizes
from ...levels import label
from ...linalg.algebra import Algebra
from ...runtime.arrays import Array
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...system import HARTREE
from ...task import Task
from ..energies import level_errors, quasiparticle_energies
from . import Share, Spinor
from .cost import demand

LEAST_SHARE = 0.005  # of a level that is listed
TURNED = "The spin of an open shell points along z, and the spinors change a little if the molecule is turned."


def _spinor(channels: Sequence[Channel], energy: float, orbitals: Array, vector: Array) -> Spinor:
    """`orbitals` has the channel and the index of each component."""
    distinct, places = np.unique(orbitals, axis=0, return_inverse=True)
    weights = np.bincount(places.ravel(), np.abs(vector) ** 2)
    shares = [
        Share(label=label(index, channels[spin].occupied), index=index, spin=spin, weight=weight)
        for weight, (spin, index) in sorted(zip(weights.tolist(), distinct.tolist(), strict=True), reverse=True)
        if weight > LEAST_SHARE
    ]
    is_occupied = weights @ [index < channels[spin].occupied for spin, index in distinct] > 0.5
    return Spinor(energy=energy * HARTREE, occupied=is_occupied, levels=shares)


def run(task: Task, team: Team, folder: Path) -> StageFile:
    algebra = Algebra.fitting(team, demand(Sizes(task)), "The spin-orbit coupling")
    channels, file = read_channels(task.parent("dft"), algebra), task.parent("self_energy")
    windows = [file[f"spin{spin}/levels"] for spin in range(len(channels))]  # they split no degenerate set
    columns = [
        algebra.whole(algebra.select(c.coefficients, None, own)) for c, own in zip(channels, windows, strict=True)
    ]
    energies = [every[own] for every, own in zip(quasiparticle_energies(task), windows, strict=True)]
    values, vectors = spinors(task.system, task.settings.relativity, columns, energies)
    orbitals = np.array([(spin, index) for spin in (0, len(channels) - 1) for index in windows[spin]])
    listed = [_spinor(channels, energy, orbitals, vector) for energy, vector in zip(values, vectors.T, strict=True)]
    error = level_errors(task)
    for spinor in listed:
        spinor.error = sum(share.weight * error(share.spin, share.index) for share in spinor.levels)
    meta = {
        "spinors": [spinor.model_dump() for spinor in listed],
        "groups": algebra.groups,
        "warnings": [TURNED] * (len(channels) > 1),
    }
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete({}, team.broadcast(meta))
