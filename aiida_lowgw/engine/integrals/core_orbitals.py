"""Which orbitals are the 1s of which atoms, from their values at the nuclei."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..basis.core_shells import core_atoms
from ..basis.orbitals import DEGENERATE, Channel
from ..basis.shells import Shells
from ..linalg.algebra import Algebra
from ..task import Task
from .values import values_at

ON_ATOM = 0.2  # an orbital belongs to the atoms that have at least this share of its largest weight


@dataclass(frozen=True)
class CoreOrbital:
    index: int
    element: str
    atoms: tuple[int, ...]


def find_core_orbitals(task: Task, algebra: Algebra, channel: Channel) -> list[CoreOrbital]:
    """An element with k atoms has the k occupied orbitals that are largest at its nuclei."""
    system, found = task.system, []
    shells = Shells.place(system.basis, system.kinds, system.positions)
    for element, atoms in core_atoms(system, task.settings.core).items():
        at_nuclei = algebra.distributed(values_at(shells, system.positions[atoms], np.arange(len(shells))))
        weights = algebra.whole(at_nuclei @ channel.coefficients[:, : channel.occupied]) ** 2
        for index in np.sort(np.argsort(-weights.sum(axis=0))[: len(atoms)]).tolist():
            is_partner = np.abs(channel.energies[: channel.occupied] - channel.energies[index]) < DEGENERATE
            shares = weights[:, is_partner].sum(axis=1)
            found.append(
                CoreOrbital(index, element, tuple(np.compress(shares > ON_ATOM * shares.max(), atoms).tolist()))
            )
    return sorted(found, key=lambda orbital: orbital.index)
