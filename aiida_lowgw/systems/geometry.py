"""From a molecule's bonds to its lowest spin and a minimum of that state. Nothing in it is random."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from ase.data import ground_state_magnetic_moments
from rdkit import rdBase
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from ..engine.errors import InputError
from ..engine.runtime.arrays import Array
from . import spin_states
from .conformers import SEED, change, conformers, isomer_note
from .molecule import MADE_GEOMETRY_NOTE, MULTIPLETS
from .smiles import Smiles
from .tight_binding import SAME_ENERGY, Stationary, Surface

ARGON, RADON = 18, 86
NOBLE_GASES = (2, 10, ARGON, 36, 54, RADON)
FORCE_FIELD_FROM = 61  # atoms; the minimum in GFN2-xTB takes minutes from here on
SHAKE = 0.03  # Å; it breaks the symmetry of a start, which the forces would keep
ATOMS_TRIED = 30  # in all starts of a molecule that no force field can rank
SPARE_STARTS = 2  # in case that some end as another molecule
MISJUDGED = {"Li", "Na", "K", "Rb", "Cs", "Be", "Mg", "Ca", "Sr", "Ba"}  # GFN2-xTB has Li₂ 14 % too short
SCALES = (0.85, 1.3)  # of a bond in GFN2-xTB, between which that in DFT lies
NO_GAP = 0.5  # eV
# GFN2-xTB alone rules out a spin that lies so many eV above another; it is 1 eV off for CH. DFT ranks the rest.
CLEARLY_HIGHER, CLEARLY_HIGHER_WITH_METALS = 1.0, 3.0
TOO_CLOSE_TO_TELL = 0.3  # eV, in DFT
FEW_ATOMS = 8  # up to which such a tie gets a larger basis


@dataclass(frozen=True)
class State:
    positions: Array
    spin: int | None
    """None if the bonds leave no choice, and none was given."""
    notes: list[str]


def _minimum(graph: Any, starts: list[Array], wanted: int, surface: Surface) -> Stationary | str:
    """The lowest of `wanted` minima that are still the molecule, or else why there is none."""
    random, fault, found = np.random.default_rng(SEED), "", list[Stationary]()
    for start in starts[: wanted + SPARE_STARTS]:
        point = surface.descend(start + random.normal(0, SHAKE, start.shape))
        is_lowest = point and all(point.energy < other.energy - SAME_ENERGY for other in found)
        if point and is_lowest and not change(graph, point.positions):
            point = surface.leave_saddles(point)
        if point is None or (own := change(graph, point.positions)):
            fault = own if point else fault or "it does not converge"
        elif len(found := [point, *found] if is_lowest else [*found, point]) == wanted:
            break
    return found[0] if found else fault


def _name(spin: int) -> str:
    return f"{MULTIPLETS[spin]} (spin {spin})" if spin < len(MULTIPLETS) else f"state with spin {spin}"


def _spin_note(spin: int, reason: str) -> str:
    return f"No spin was given, so it runs as a {_name(spin)}: {reason}. --spin, or a column spin, chooses another."


def _window(graph: Any) -> float:
    return CLEARLY_HIGHER_WITH_METALS if spin_states.transition_metals(graph) else CLEARLY_HIGHER


def _within(energies: dict[int, float], window: float) -> list[int]:
    return [spin for spin, energy in energies.items() if energy < min(energies.values()) + window]


def _lowest_spin(graph: Any, charge: int, minima: dict[int, Stationary]) -> tuple[int, str]:
    """And a note on how it was found."""
    symbols, energies = [atom.GetSymbol() for atom in graph.GetAtoms()], {s: one.energy for s, one in minima.items()}
    method, close = "GFN2-xTB", _within(energies, _window(graph))
    for basis in spin_states.BASIS_SETS[: 1 + (len(symbols) <= FEW_ATOMS)]:
        if len(close) > 1:
            energies = {s: spin_states.dft_energy(symbols, minima[s].positions, charge, s, basis) for s in close}
            method, close = f"{spin_states.XC}/{basis}", _within(energies, TOO_CLOSE_TO_TELL)
    lowest, *others = sorted(energies, key=energies.__getitem__)
    if not others:
        return lowest, _spin_note(lowest, "GFN2-xTB finds a minimum of no other state, so none was compared")
    above, doubt = energies[others[0]] - energies[lowest], ", which is too close to be sure" * (len(close) > 1)
    return lowest, _spin_note(lowest, f"the {_name(others[0])} lies {above:.2f} eV higher in {method}{doubt}")


def _atom(graph: Any, charge: int, electrons: int) -> State:
    """The ground state of a neutral atom is measured, and a light ion has that of the atom with as many electrons."""
    origin, is_noble = np.zeros((1, 3)), electrons in NOBLE_GASES
    if is_noble or not charge or electrons < ARGON:
        measured = int(ground_state_magnetic_moments[electrons])
        if is_noble or (measured == 1 and electrons % 2):
            return State(origin, None, [])
        if measured % 2 == electrons % 2:
            return State(origin, measured, [_spin_note(measured, "that is the atom's ground state")])
    _refuse_lanthanides(graph)
    most = spin_states.MOST_ON_A_METAL if spin_states.transition_metals(graph) else spin_states.MOST_IN_A_P_SHELL
    spin, note = _lowest_spin(graph, charge, dict.fromkeys(range(electrons % 2, most + 1, 2), Stationary(origin, 0.0)))
    return State(origin, spin, [note])


def _refuse_lanthanides(graph: Any) -> None:
    if spin_states.has_f_shell(graph):
        raise InputError("The spin of a lanthanide's f shell cannot be told from its bonds. Give --spin.")


def _minima_by_spin(graph: Any, starts: list[Array], wanted: int, lowest: Surface) -> dict[int, Any]:
    """From the `lowest` spin upwards, until one lies clearly higher."""
    found = {lowest.spin: (first := _minimum(graph, starts, wanted, lowest))}
    is_gapless = not lowest.spin and isinstance(first, Stationary) and lowest.gap(first.positions) < NO_GAP
    for spin in spin_states.higher_spins(graph, lowest.spin, is_gapless):
        energies = [point.energy for point in found.values() if isinstance(point, Stationary)]
        found[spin] = point = _minimum(graph, starts, 1, replace(lowest, spin=spin))
        if energies and (isinstance(point, str) or point.energy > min(energies) + _window(graph)):
            break
    return found


def _diatomic(symbols: list[str], start: Array, charge: int, spin: int) -> Array:
    """The minimum in DFT, near that of GFN2-xTB."""

    def energy(scale: float) -> float:
        return spin_states.dft_energy(symbols, scale * start, charge, spin, spin_states.BASIS_SETS[0])

    return start * round(minimize_scalar(energy, bounds=SCALES, options={"xatol": 3e-3}).x, 4)


def _molecule(graph: Any, charge: int, electrons: int, spin: int | None) -> State:
    symbols, starts = [atom.GetSymbol() for atom in graph.GetAtoms()], conformers(graph)
    is_as_written = not spin and charge == sum(atom.GetFormalCharge() for atom in graph.GetAtoms())
    if starts.are_ranked and is_as_written and len(symbols) >= FORCE_FIELD_FROM:
        note = f"{MADE_GEOMETRY_NOTE} a minimum in the force field MMFF94. --relax optimises it by DFT."
        return State(starts.positions[0], spin, [note])
    wanted = 1 if starts.are_ranked or len(symbols) == 2 else max(1, ATOMS_TRIED // len(symbols))
    if spin is None:
        _refuse_lanthanides(graph)
        found = _minima_by_spin(graph, starts.positions, wanted, Surface(symbols, charge, electrons % 2))
    else:
        surface = Surface(symbols, charge, 0 if spin_states.has_f_shell(graph) else spin)  # GFN2-xTB has no f shell
        found = {spin: _minimum(graph, starts.positions, wanted, surface)}
    if not (minima := {own: point for own, point in found.items() if isinstance(point, Stationary)}):
        raise InputError(
            f"GFN2-xTB finds no minimum that is this molecule with charge {charge} and spin {min(found)}: "
            f"{found[min(found)]}. Check its bonds, charge and spin, or give a 3D file."
        )
    taken, notes, method = min(found), [], "GFN2-xTB"
    if len(found) > 1:
        taken, note = _lowest_spin(graph, charge, minima)
        spin, notes = taken, [note]
    positions = minima[taken].positions
    if len(symbols) == 2 and set(symbols) & MISJUDGED and not spin_states.has_f_shell(graph):
        positions, method = (
            _diatomic(symbols, positions, charge, taken),
            f"{spin_states.XC}/{spin_states.BASIS_SETS[0]}",
        )
    note = f"{MADE_GEOMETRY_NOTE} a minimum in {method}. --relax optimises it by DFT."
    return State(positions, spin, [note, *notes])


@lru_cache(maxsize=8)
def lowest_state(smiles: str, charge: int, spin: int | None) -> State:
    """Of that spin, if one is given."""
    graph = Smiles(smiles).graph
    numbers = [atom.GetAtomicNum() for atom in graph.GetAtoms()]
    if (electrons := sum(numbers) - charge) < 1:
        raise InputError(f"With the charge {charge}, {smiles[:60]} has no electrons left. Lower the charge.")
    if spin is not None and (spin > electrons or (electrons - spin) % 2):
        raise InputError(
            f"The spin {spin} is impossible with {electrons} electrons. The spin counts unpaired electrons, "
            f"and is not the multiplicity: try --spin {electrons % 2}, or check the charge."
        )
    if max(numbers) > RADON:
        raise InputError("GFN2-xTB, which makes the geometry, has no elements beyond radon. Give a 3D file.")
    with rdBase.BlockLogs(), threadpool_limits(1):  # the order of sums would depend on the threads
        if len(numbers) == 1:
            return _atom(graph, charge, electrons) if spin is None else State(np.zeros((1, 3)), spin, [])
        state = _molecule(graph, charge, electrons, spin)
        return State(state.positions.round(6), state.spin, state.notes + isomer_note(graph, state.positions))
