"""Which electrons of an atom are its core."""

from __future__ import annotations

import math

from ..errors import InputError
from ..system import GHOST, HARTREE, System

# From which atomic number on so many electrons are frozen. The shell below the valence stays active in groups 1 to 12,
# and so do the d electrons of the p block: they are near the valence, and screen it.
CORES = ((81, 68), (55, 46), (49, 36), (37, 28), (31, 18), (13, 10), (5, 2))
HELIUM, NEON = 2, 10
LIGHT = 137.035999  # its speed, in atomic units
LAMB_CONSTANT, LAMB_SLOPE = -2.351, 7.21  # the terms after the logarithm, for hydrogen's 1s level


def atomic_number(kind: str) -> int:
    """0 for a ghost."""
    from basis_set_exchange import lut  # it is slow to import, and most stages can do without

    is_ghost = kind.lower().startswith((GHOST, "x-"))  # PySCF has both
    return 0 if is_ghost else lut.element_Z_from_sym(kind.rstrip("0123456789@^$-_"))


def _beyond_dirac(charge: int) -> float:
    """The Breit energy of two 1s electrons and the Lamb shift of one, to their leading orders, in Ha."""
    strength = charge / LIGHT
    lamb = 4 / (3 * math.pi) * (-2 * math.log(strength) + LAMB_CONSTANT + LAMB_SLOPE * strength)
    return strength**2 * charge / 4 + lamb * strength**3 * charge


def relativistic_shift(number: int) -> float:
    """What relativity adds to a 1s binding energy, in eV: Dirac's level for the charge Z − 1, less Schrödinger's.

    Up to neon, shifts are customarily given without the terms beyond Dirac's equation. Past it those reach an eV.
    """
    charge = number - 1
    dirac = (1 - (1 - (charge / LIGHT) ** 2) ** 0.5) * LIGHT**2 - charge**2 / 2
    return (dirac - _beyond_dirac(charge) * (number > NEON)) * HARTREE


def core_orbitals(system: System) -> int:
    """The doubly occupied orbitals that --frozen-core leaves out, beyond those that ECPs stand for."""

    def electrons(kind: str) -> int:
        core = next((count for first, count in CORES if atomic_number(kind) >= first), 0)
        return max(0, core - (system.ecp[kind].electrons if kind in system.ecp else 0))

    of_kind = {kind: electrons(kind) for kind in set(system.kinds)}
    return sum(of_kind[kind] for kind in system.kinds) // 2


def core_atoms(system: System, core: str | None) -> dict[str, list[int]]:
    """The atoms whose 1s levels --core asks for, by element."""
    from basis_set_exchange import lut

    atoms: dict[str, list[int]] = {}
    for atom, kind in enumerate(system.kinds if core else ()):
        if (number := atomic_number(kind)) > HELIUM and kind not in system.ecp:
            atoms.setdefault(lut.element_sym_from_Z(number, normalize=True), []).append(atom)
    wanted = atoms if core in (None, "all") else str(core).split(",")
    if core and (missing := [element for element in wanted if element not in atoms] or not atoms):
        what = "atom" if missing is True else " or ".join(missing)
        raise InputError(
            f"--core {core} finds no {what} with a 1s core here: that takes an element past He, with no ECP. "
            f"Choose from: {', '.join(atoms) or 'none; use an all-electron basis, or --core none'}."
        )
    return {element: atoms[element] for element in wanted}
