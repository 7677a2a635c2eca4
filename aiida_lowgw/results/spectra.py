"""The spectra of a run: its density of states, its absorption and its XPS."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.errors import InputError
from ..engine.result import Result
from ..engine.runtime.arrays import Array

WIDTH = 0.3  # eV, the full width at half maximum
MOLECULES_SHOWN = 6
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
    if result.spinors:
        weights = np.array([[one.occupied, not one.occupied] for one in result.spinors], float)
        return broadened(np.array([one.energy for one in result.spinors]), weights, width)
    states = 2 / len({level.spin for level in result.levels})
    weights = np.array([[level.occupied, not level.occupied] for level in result.levels]) * states
    return broadened(np.array([level.energy for level in result.levels]), weights, width)


def projected_densities(result: Result, width: float = WIDTH) -> tuple[Array, list[tuple[list[str], Array]]]:
    """Energies, and the density of the valence levels on each element; and on each molecule, if there are several.

    Each is some names and their curves. Of many molecules, those of one formula are added up.
    """
    levels = [level for level in result.levels if not level.atoms or level.label == "HOMO"]
    is_few = len(result.molecules) <= MOLECULES_SHOWN
    names = {str(k): f"{k}: " * is_few + one.formula for k, one in enumerate(result.molecules, 1)}
    on_molecules = [[(names[key], weight) for key, weight in level.molecules.items()] for level in levels]
    lines, panels = np.array([level.energy for level in levels]), []
    for shares in ([list(level.elements.items()) for level in levels], on_molecules)[: 1 + (len(names) > 1)]:
        columns = sorted({name for own in shares for name, _ in own})
        weights = np.array([[sum(w for name, w in own if name == column) for column in columns] for own in shares])
        energies, curves = broadened(lines, weights * 2 / len({level.spin for level in levels}), width)
        panels.append((columns, curves))
    return energies, panels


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
