"""The quasiparticle energies, for the stages that build on them: those of the loop, if one ran."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..basis.orbitals import shifted
from ..runtime.arrays import Array
from ..system import HARTREE
from ..task import Task


def quasiparticle_energies(task: Task) -> list[Array]:
    """Of all orbitals of each spin channel."""
    if task.settings.loop:
        return list(task.parent(task.settings.loop)["energies"])
    file, result = task.parent("self_energy"), []
    remaining = file["g0w0"] / HARTREE
    for spin in range(file.meta["spins"]):
        energies, occupied, levels = (file[f"spin{spin}/{name}"] for name in ("energies", "occupied", "levels"))
        own, remaining = np.split(remaining, [len(levels)])
        result.append(shifted(energies, occupied, levels, own))
    return result


def level_errors(task: Task) -> Callable[[int, int], float]:
    """In eV, by spin and index. An orbital beyond the window has the error of the window's edge."""
    levels = task.parent(task.settings.loop or "self_energy").meta["levels"]

    def error(spin: int, index: int) -> float:
        return min(levels, key=lambda level: (level["spin"] != spin, abs(level["index"] - index)))["error"]

    return error
