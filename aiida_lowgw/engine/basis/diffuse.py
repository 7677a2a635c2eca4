"""Whether a basis reaches far enough for an anion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from basis_set_exchange import lut

from ..system import Shell, System
from . import catalogue

YARDSTICK = "def2-SVP"  # a set without diffuse functions, for every element up to radon
# Times its smallest exponent, for s and for p. For O the augmented sets have 0.3 or less, and def2-QZVP has 0.47.
DIFFUSE = (0.5, 0.4)
P_BLOCK = {z for last in (10, 18, 36, 54, 86) for z in range(last - 5, last + 1)}


def _is_diffuse(element: str, shells: Sequence[Shell]) -> bool:
    """In the angular momentum that takes an extra electron."""
    l = int(lut.element_Z_from_sym(element) in P_BLOCK)
    usual = [
        float(exponent)
        for shell in catalogue.element_data(YARDSTICK, element).get("electron_shells", [])
        if l in shell["angular_momentum"]
        for exponent in shell["exponents"]
    ]
    return any(min(shell.exponents) < DIFFUSE[l] * min(usual, default=0) for shell in shells if shell.l == l)


def anion_warnings(system: System, elements: Mapping[str, str]) -> list[str]:
    """One, if the charge is negative and no element has diffuse functions. Hydrogen counts only where it is alone.

    `elements` gives that of each kind.
    """
    if system.charge >= 0:
        return []
    heavy = {kind: element for kind, element in elements.items() if element != "H"} or elements
    if any(_is_diffuse(element, system.basis[kind]) for kind, element in heavy.items()):
        return []
    better = "aug-cc-pVTZ" if "aug-cc-pVTZ" in catalogue.covering("orbital", [*elements.values()]) else "def2-TZVPPD"
    return [
        "An anion needs diffuse functions, and this basis has none: its levels may be 1 eV or more too high. "
        f"Use a basis such as {better}."
    ]
