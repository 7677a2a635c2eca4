"""The result of the DFT stage, as later stages see it. They need no PySCF."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..levels import Level
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix
from ..linalg.stored import MatrixStack, Panels
from ..runtime.arrays import Array
from ..runtime.storage import StageFile
from ..system import HARTREE
from ..task import Task
from .core_shells import core_orbitals

DEGENERATE = 2e-5  # Ha; the DFT grid splits degenerate levels by less
NO_GAP = 0.02 / HARTREE
CORE_SEPARATION = 1.0 / HARTREE  # that frozen orbitals must lie below the others
SMALL_GAP = 1.0 / HARTREE


def frontier_energies(energies: Array, occupied: int) -> Array:
    """Of the HOMO and the LUMO; twice the same if one of them does not exist."""
    return energies[np.clip([occupied - 1, occupied], 0, len(energies) - 1)]


def shifted(energies: Array, occupied: Array, levels: Array, quasiparticle: Array) -> Array:
    """All orbitals, given the `quasiparticle` energies of some `levels`: the rest move by their side's mean shift."""
    result, shifts = energies.copy(), quasiparticle - energies[levels]
    for side in (occupied, ~occupied):
        if side[levels].any():
            result[side] += shifts[side[levels]].mean()
    result[levels] = quasiparticle
    return result


def quasiparticle_energies(file: StageFile, levels: Sequence[Level]) -> Array:
    """Of all orbitals of the DFT stage's file, as [spin, orbital]."""
    result = []
    for spin, (energies, count) in enumerate(zip(file["energies"], file["occupied"], strict=True)):
        own = [level for level in levels if level.spin == spin and (level.label == "HOMO" or not level.atoms)]
        indices, values = np.array([level.index for level in own], int), np.array([level.energy for level in own])
        result.append(shifted(energies, np.arange(len(energies)) < count, indices, values / HARTREE))
    for level in levels:  # a core level's shift says nothing of the others
        result[level.spin][level.index] = level.energy / HARTREE
    return np.array(result)


@dataclass(frozen=True)
class Channel:
    """One spin channel. A closed shell has one, of `occupation` 2."""

    energies: Array
    coefficients: Matrix
    """As [AO in PySCF's order, orbital]."""
    occupied: int
    occupation: int
    vxc: Array
    sigma_x: Array
    """NaN for orbitals far from the gap, and for all if it is left to the paper's RI formula."""
    reaction: Array
    """Σ_m (nm|v_reac|mn) of a solvent's fast response, as [occupied or empty m, n], for the same orbitals; else 0."""
    frozen: int = 0
    """So many of the lowest orbitals are left out of χ⁰ and Σᶜ."""

    @property
    def polarisation(self) -> Array:
        """The static part of a solvent's Σ: ½ Σ_a (na|v_reac|an) − ½ Σ_i (ni|v_reac|in)."""
        return (self.reaction[1] - self.reaction[0]) / 2

    @property
    def has_transitions(self) -> bool:
        return self.frozen < self.occupied < len(self.energies)

    @property
    def gap(self) -> float:
        return float(self.energies[self.occupied :].min() - self.energies[: self.occupied].max())

    @property
    def midgap(self) -> float:
        if 0 < self.occupied < len(self.energies):  # quasiparticle energies need not be in order
            return float(self.energies[: self.occupied].max()) + self.gap / 2
        return float(frontier_energies(self.energies, self.occupied).mean())

    def window(self, counts: tuple[int, int]) -> range:
        return range(max(self.frozen, self.occupied - counts[0]), min(len(self.energies), self.occupied + counts[1]))

    def whole_window(self, counts: tuple[int, int]) -> range:
        """The window, widened until it splits no degenerate set."""
        window = self.window(counts)
        edges = np.flatnonzero(np.diff(self.energies, prepend=-np.inf, append=np.inf) > DEGENERATE)
        return range(max(self.frozen, edges[edges <= window.start].max()), edges[edges >= window.stop].min())


def read_channels(file: StageFile, algebra: Algebra) -> list[Channel]:
    energies, counts = file["energies"], file["occupied"].tolist()
    stack = MatrixStack(file.units("orbitals"), Panels.even((file.meta["functions"], energies.shape[1])))
    coefficients = [stack.read(algebra, spin) for spin in range(len(counts))]
    reaction = file["reaction"] if "reaction" in file else np.zeros((len(counts), 2, energies.shape[1]))
    arrays = zip(energies, coefficients, counts, file["vxc"], file["sigma_x"], reaction, strict=True)
    return [Channel(e, c, count, 2 // len(counts), *rest) for e, c, count, *rest in arrays]


def channels_of(task: Task, algebra: Algebra) -> list[Channel]:
    """With the core frozen, if the job asks for that."""
    channels = read_channels(task.parent("dft"), algebra)
    if not task.settings.frozen_core:
        return channels
    frozen = core_orbitals(task.system)
    for channel in channels:
        if 0 < frozen <= channel.occupied and np.ptp(channel.energies[frozen - 1 : frozen + 1]) < CORE_SEPARATION:
            raise InputError(
                f"The {frozen} core orbitals mix with the valence ones, so they cannot be frozen. "
                "Leave out --frozen-core."
            )
    return [replace(channel, frozen=frozen) for channel in channels]


def transition_range(channels: Sequence[Channel]) -> tuple[float, float]:
    """The smallest and the largest transition energy."""
    active = [channel for channel in channels if channel.has_transitions]
    return min(channel.gap for channel in active), max(
        float(np.ptp(channel.energies[channel.frozen :])) for channel in active
    )


def check_gap(channels: Sequence[Channel]) -> list[str]:
    """Refuse a mean field without a gap, and warn of a small one."""
    if not any(channel.has_transitions for channel in channels):
        raise InputError("The basis leaves no unoccupied orbital, so nothing screens. Choose a larger --basis.")
    gap = transition_range(channels)[0]
    hint = "the closed shell may not be the ground state: try --spin 2" if len(channels) == 1 else "check --spin"
    if gap < NO_GAP:
        raise InputError(
            f"The mean field has no gap ({gap * HARTREE:.3f} eV), and GW needs one; {hint}, or a hybrid --xc."
        )
    if gap < SMALL_GAP:
        return [f"The mean field has almost no gap ({gap * HARTREE:.2f} eV). If that is unexpected, {hint}."]
    return []
