"""Families of basis sets that lead to the limit: cc-pVnZ with its variants, and def2."""

from __future__ import annotations

import re
from typing import Any

from ..errors import InputError
from . import BasisChoice

DEF2 = ["def2-SVP", "def2-TZVPP", "def2-QZVPP"]
DEF2_DIFFUSE = ["def2-SVPD", "def2-TZVPPD", "def2-QZVPPD"]
ZETAS = {"S": 2, "D": 2, "T": 3, "Q": 4, "5": 5, "6": 6}
LARGEST_USUAL = 4  # a set of this ζ or more is paired with a smaller one
_MEMBER = re.compile(r"(def2-|.*cc-p\w*V\(?)([SDTQ56])((?:V|.*Z).*)")


def zeta(basis: Any) -> int | None:
    """Of a name as the catalogue spells it, or of one per element if they agree."""
    found = {_MEMBER.fullmatch(str(name)) for name in (basis.values() if isinstance(basis, dict) else [basis])}
    zetas = {match and ZETAS[match[2]] for match in found}
    return zetas.pop() if len(zetas) == 1 else None


def family(basis: Any) -> list[str]:
    """The sets of double, triple and quadruple zeta quality; none if it has no family."""
    if not isinstance(basis, str):
        return []
    if basis.startswith("def2-"):
        return DEF2_DIFFUSE if basis.endswith("D") else DEF2
    match = _MEMBER.fullmatch(basis)
    return [f"{match[1]}{letter}{match[3]}" for letter in "DTQ"] if match else []


def partner(basis: BasisChoice) -> BasisChoice:
    """The set with which it is extrapolated: the next larger one, or from quadruple zeta on the next smaller."""
    if not (own := zeta(basis)):
        raise InputError(
            "--basis-limit needs a def2 or a cc-pVnZ set, of the same size on all elements. "
            "Choose such a --basis, or give --no-basis-limit."
        )
    if isinstance(basis, dict):
        return {element: str(partner(name)) for element, name in basis.items()}
    if own == ZETAS["D"]:
        return family(basis)[1]
    other = own + (1 if own < LARGEST_USUAL else -1)
    return _MEMBER.sub(rf"\g<1>{next(letter for letter, value in ZETAS.items() if value == other)}\g<3>", basis)
