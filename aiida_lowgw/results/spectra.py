"""The spectra of a run: its density of states, its absorption and its XPS."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.errors import InputError
from ..engine.result import Result
from ..engine.runtime.arrays import Array

WIDTH = 0.3  # eV, the full width at half maximum
MARGIN, STEPS_PER_WIDTH = 3, 12  # in widths


def broadened(lines: Array, weights: Array, width: float) -> tuple[Array, Array]:
    """Energies, and Gaussians there with the `weights` of each line, as [energy, curve]. It skips empty ranges."""
    if not 1e-3 <= width <= 10:
        raise InputError(f"The width is {width} eV. Give 0.001 to 10.")
    step, deviation = width / STEPS_PER_WIDTH, width / np.sqrt(8 * np.log(2))
    around = np.arange(-MARGIN * STEPS_PER_WIDTH, MARGIN * STEPS_PER_WIDTH + 1)
    energies = np.unique(np.round(lines / step)[:, None] + around) * step
    shapes = np.exp(-(((energies[:, None] - lines) / deviation) ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))
    return energies, shapes @ weights


def density_of_states(result: Result, width: float = WIDTH) -> tuple[Array, Array]:
    """Energies in eV, and the states per eV of the computed levels as [energy, (occupied, unoccupied)]."""
    states = 2 / len({level.spin for level in result.levels})
    weights = np.array([[level.occupied, not level.occupied] for level in result.levels]) * states
    return broadened(np.array([level.energy for level in result.levels]), weights, width)


def absorption(result: Result, width: float = WIDTH) -> tuple[Array, Array]:
    """Photon energies in eV, and the oscillator strength per eV as [energy, 1]."""
    if not result.excitations:
        raise InputError("The run has no excitations. Run it with --bse N.")
    lines = np.array([[one.energy, one.oscillator_strength] for one in result.excitations])
    return broadened(lines[:, 0], lines[:, 1:], width)


def photoemission(result: Result, width: float = WIDTH) -> tuple[Array, Array]:
    """Binding energies in eV with their relativistic shifts, and the atoms per eV as [energy, 1]."""
    if not result.core_levels:
        raise InputError("The run has no core levels. Run it with --protocol xps.")
    spins = len({level.spin for level in result.levels})
    lines = np.array([[one.binding_energy + one.relativistic_shift, len(one.atoms)] for one in result.core_levels])
    return broadened(lines[:, 0], lines[:, 1:] / spins, width)


class Kind(NamedTuple):
    curves: Callable[[Result, float], tuple[Array, Array]]
    header: list[str]
    plot: str
    """Its function in `plots`, which is slow to import."""


KINDS = {
    "states": Kind(density_of_states, ["energy_eV", "occupied_per_eV", "unoccupied_per_eV"], "density_plot"),
    "absorption": Kind(absorption, ["energy_eV", "strength_per_eV"], "absorption_plot"),
    "xps": Kind(photoemission, ["binding_energy_eV", "atoms_per_eV"], "xps_plot"),
}
