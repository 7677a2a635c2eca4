"""An element's shells and ECP, from Basis Set Exchange's schema. What is not valid raises ValueError."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from basis_set_exchange import manip

from ..system import Ecp, Shell

MAX_PRIMITIVES = 100
MAX_SHELLS = 500


def _number(text: Any) -> float:
    value = float(str(text).lower().replace("d", "e"))
    if not math.isfinite(value):
        raise ValueError(f"{text} is not a finite number")
    return value


def shells_of(element: Mapping[str, Any]) -> tuple[Shell, ...]:
    """General contractions stay whole; their free primitives become shells of their own."""
    if not element.get("electron_shells"):
        return ()
    if len(element["electron_shells"]) > MAX_SHELLS or any(
        len(s["exponents"]) > MAX_PRIMITIVES for s in element["electron_shells"]
    ):
        raise ValueError(f"the limits are {MAX_SHELLS} shells per element and {MAX_PRIMITIVES} primitives per shell")
    data = manip.optimize_general(
        manip.uncontract_spdf({"elements": {"1": {"electron_shells": element["electron_shells"]}}}, 0)
    )
    shells = []
    for shell in data["elements"]["1"]["electron_shells"]:
        exponents, groups = [_number(text) for text in shell["exponents"]], {}  # type: ignore[var-annotated]
        if min(exponents) <= 0:
            raise ValueError("exponents must be positive")
        for column in shell["coefficients"]:
            values = [_number(text) for text in column]
            used = sorted((k for k, value in enumerate(values) if value), key=lambda k: -exponents[k])
            groups.setdefault(tuple(exponents[k] for k in used), []).append([values[k] for k in used])
        shells += [
            Shell(l=shell["angular_momentum"][0], exponents=key, coefficients=rows)
            for key, rows in groups.items()
            if key
        ]
    return tuple(sorted(shells, key=lambda shell: (shell.l, -shell.exponents[0])))


def ecp_of(element: Mapping[str, Any]) -> Ecp | None:
    channels = element.get("ecp_potentials")
    if not channels:
        return None
    local = max(channel["angular_momentum"][0] for channel in channels)
    terms = [
        (-1 if (l := channel["angular_momentum"][0]) == local else l, int(power), _number(exponent), _number(value))
        for channel in channels
        for power, exponent, value in zip(
            channel["r_exponents"], channel["gaussian_exponents"], channel["coefficients"][0], strict=True
        )
    ]
    if not all(0 <= power <= 6 for _, power, _, _ in terms):
        raise ValueError("the powers of r in an ECP must be from 0 to 6")
    return Ecp(electrons=element["ecp_electrons"], terms=terms)
