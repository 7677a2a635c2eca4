"""The values that an automatic scan climbs, from the run's own setting upwards."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from aiida_lowgw.engine.basis import families
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.preparation import Prepared

from .protocols import vary

DEFAULT_AXES = ("points", "ri_basis", "cutoff")
AXES = (*DEFAULT_AXES, "basis", "separable_ratio", "subspace")
RUNGS: dict[str, list[Any]] = {
    "points": [10, 14, 20, 26, 30, 34],
    "cutoff": [1.0, 2.0, 3.0, 4.5, 7.0, "inf"],
    "separable_ratio": [1.5, 2.0, 2.5, 3.0, 4.0],
    "subspace": [1e-2, 3e-3, 1e-3, 1e-4, 0.0],
}


def tightness(axis: str, prepared: Prepared) -> float:
    system = prepared.system
    if axis == "subspace":
        return 1 / prepared.settings.subspace if prepared.settings.subspace else math.inf
    return system.size(getattr(system, axis)) if axis.endswith("basis") else getattr(prepared.settings, axis)


def ladder(axis: str, settings: Settings, prepared: Callable[[Settings], Prepared]) -> list[Any]:
    if axis == "subspace" and settings.subspace is None:
        settings = settings.replace(subspace=RUNGS[axis][0])
    start = prepared(settings)
    family = families.family(start.resolved["basis"])
    if axis == "basis":
        if not family:
            raise InputError(
                "Only def2 and cc-pVnZ sets have a series to extrapolate. Name one with --values basis=A,B,C."
            )
        for name in family:
            prepared(vary(settings, {"basis": name}))
        return list(family)
    candidates = RUNGS.get(axis) or [
        *(f"{name}-RIFIT" for name in (family or families.DEF2)),
        "def2-QZVPPD-RIFIT",
        "auto",
    ]
    sizes = {}
    for value in candidates:
        try:
            sizes[value] = tightness(axis, prepared(vary(settings, {axis: value})))
        except InputError:
            continue  # it does not cover these elements
    rungs = [settings.as_json()[axis] or (start.resolved[axis] if axis == "ri_basis" else 0.0)]
    size = tightness(axis, start)
    for value in sorted(sizes, key=lambda value: sizes[value]):
        if sizes[value] > 1.05 * size:  # a step that changes next to nothing would prove nothing
            rungs, size = [*rungs, value], sizes[value]
    return rungs
