"""A convergence search: from the runs so far, which come next, and what can be recommended.

Convergence is not monotonic, and RI basis and cutoff depend on each other. So a candidate passes
only if one step along each axis, and two steps along all axes at once, stay within the tolerance.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from ..engine.basis_limit import Line
from ..engine.result import Result
from .filters import derived, numbers
from .members import Member, describe

Rungs = tuple[int, ...]
AT_THE_GAP = ("homo", "lumo", "ionization_potential", "electron_affinity")
EXACT = {"cutoff": "inf", "subspace": 0.0}  # a value that leaves no error on its axis


@dataclass
class Outcome:
    missing: list[dict[str, Any]] = field(default_factory=list)
    best: Rungs | None = None
    reached: bool = False
    errors: dict[str, float | None] = field(default_factory=dict)
    confirmation: Rungs | None = None


def watched(result: Result) -> dict[str, float]:
    """What must converge: the levels at the gap, and every energy that was asked for."""
    asked_for: dict[str, Any] = {one.name: one.value for one in numbers(result.as_json()) if one.is_watched}
    return {name: getattr(result, name) for name in AT_THE_GAP} | asked_for


def distance(a: Mapping[str, float], b: Mapping[str, float]) -> float:
    """The largest change. A small basis may have fewer excitations."""
    return max(abs(a[name] - b[name]) for name in a.keys() & b.keys())


def energy_label(name: str) -> str:
    return name.upper() if name in ("homo", "lumo") else name[0].upper() + name[1:].replace("_", " ")


def _warnings(runs: Sequence[tuple[Mapping[str, Any], Result]]) -> list[str]:
    """Each once, with the runs that gave it unless all did."""
    givers: dict[str, list[str]] = {}
    for variant, result in runs:
        for warning in result.warnings:
            givers.setdefault(warning, []).append(describe(variant))
    return [text + f" (With {'; '.join(own)}.)" * (len(own) < len(runs)) for text, own in givers.items()]


class Search:
    def __init__(self, parameters: Mapping[str, Any], members: Sequence[Member], results: Mapping[str, Result]) -> None:
        ladders = dict(map(tuple, parameters["ladders"]))
        self.bases: list[str] = ladders.pop("basis", [])
        self.ladders: dict[str, list[Any]] = ladders
        self.tolerance, self.automatic = parameters["tolerance"], parameters["automatic"]
        self.top = tuple(len(ladder) - 1 for ladder in ladders.values())
        self._runs = [(member.variant, results.get(member.key)) for member in members]
        self._watched = {describe(variant): watched(result) for variant, result in self._runs if result}

    def variant(self, rungs: Rungs) -> dict[str, Any]:
        return {axis: ladder[rung] for (axis, ladder), rung in zip(self.ladders.items(), rungs, strict=True)}

    def _result(self, variant: Mapping[str, Any]) -> Result | None:
        return next((result for own, result in self._runs if own == variant), None)

    def _missing(self, variants: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        return [variant for variant in variants if all(own != variant for own, _ in self._runs)]

    def _distance(self, a: Rungs, b: Rungs) -> float | None:
        first, second = (self._watched.get(describe(self.variant(rungs))) for rungs in (a, b))
        return distance(first, second) if first and second else None

    def _up(self, rungs: Rungs, axes: Sequence[int], steps: int = 1) -> Rungs:
        return tuple(min(rung + steps * (k in axes), self.top[k]) for k, rung in enumerate(rungs))

    def _judge(self, rungs: Rungs, steps: int) -> Outcome:
        """The error left on each axis is what so many `steps` along it change; None if unknown."""
        errors: dict[str, float | None] = {}
        for k, (axis, value) in enumerate(self.variant(rungs).items()):
            tighter = self._up(rungs, [k], steps)
            errors[axis] = (
                0.0 if value == EXACT.get(axis) else None if tighter == rungs else self._distance(rungs, tighter)
            )
        confirmation = self._up(rungs, range(len(rungs)), 2 * steps)
        errors["together"] = self._distance(rungs, confirmation)
        return Outcome(
            [],
            rungs,
            all(error is not None and error <= self.tolerance for error in errors.values()),
            errors,
            confirmation,
        )

    def _climb(self) -> Outcome:
        rungs, axes = (0,) * len(self.top), range(len(self.top))
        while True:
            needed = [rungs, *(self._up(rungs, [k]) for k in axes), self._up(rungs, axes, 2)]
            if missing := self._missing([self.variant(one) for one in needed]):
                return Outcome(missing)
            outcome = self._judge(rungs, 1)
            errors = [outcome.errors[axis] for axis in self.ladders]
            movable = [k for k in axes if rungs[k] < self.top[k]]
            if outcome.reached or None in outcome.errors.values() or not movable:
                return outcome
            failing = [k for k in movable if (errors[k] or 0) > self.tolerance]
            if not failing:  # each is fine alone: move the worst that keeps a tighter rung to check with
                failing = [max(movable, key=lambda k: (rungs[k] + 1 < self.top[k], errors[k]))]
            rungs = self._up(rungs, failing)

    def _scan(self) -> Outcome:
        """The loosest combination that agrees with the tightest, as do all between them."""
        grid = list(product(*(range(top + 1) for top in self.top)))
        if missing := self._missing([self.variant(rungs) for rungs in grid]):
            return Outcome(missing)
        off = {rungs: self._distance(rungs, self.top) for rungs in grid}
        for rungs in sorted(grid, key=sum):
            tighter = [off[other] for other in grid if all(np.greater_equal(other, rungs))]
            outcome = self._judge(rungs, max(self.top))
            if outcome.reached and all(error is not None and error <= self.tolerance for error in tighter):
                return outcome
        return self._judge(self.top, 1)

    def _basis_variants(self, outcome: Outcome) -> list[dict[str, Any]]:
        """Each basis takes its own RI set."""
        settled = {key: value for key, value in self.variant(outcome.best or ()).items() if key != "ri_basis"}
        return [settled | {"basis": basis} for basis in self.bases]

    def outcome(self) -> Outcome:
        outcome = (
            Outcome(best=(), reached=True) if not self.ladders else self._climb() if self.automatic else self._scan()
        )
        if not outcome.missing:
            outcome.missing = self._missing(self._basis_variants(outcome))
        return outcome

    def summary(self) -> dict[str, Any]:
        outcome = self.outcome()
        settings, errors = self.variant(outcome.best or ()), dict(outcome.errors)
        done = [(variant, result) for variant, result in self._runs if result]
        names = list(dict.fromkeys(name for energies in self._watched.values() for name in energies))
        limit = f"the tolerance of {1e3 * self.tolerance:g} meV"
        if outcome.reached:
            listed = ", ".join(map(energy_label, names))
            message = f"Within {limit}, confirmed by a tighter run: {listed}." if self.ladders else ""
        else:
            open_axes = [axis for axis, error in errors.items() if error is None or error > self.tolerance]
            message = (
                f"Not converged: {limit} cannot be reached or confirmed for {', '.join(open_axes)} with the values "
                "scanned. Raise --tolerance, or give tighter --values."
            )
        bases = [variant for variant in self._basis_variants(outcome) if self._result(variant)]
        series = [result for variant in bases if (result := self._result(variant))]
        extrapolation, converged = extrapolate(series) if len(series) > 1 else None, outcome.reached
        if extrapolation:
            left = [distance(watched(result), extrapolation) for result in series]
            k = next((k for k in range(len(left)) if max(left[k:]) <= self.tolerance), len(left) - 1)
            errors["basis"] = left[k]
            settings |= {"basis": bases[k]["basis"], "ri_basis": series[k].settings["ri_basis"]}
            verdict = "is within" if left[k] <= self.tolerance else "is the largest scanned, but does not reach"
            message += (
                f" The basis {settings['basis']} {verdict} {limit}: it is up to {1e3 * left[k]:.0f} meV from the "
                f"basis-set limit, in which the ionization potential is {extrapolation['ionization_potential']:.2f} eV "
                f"and the electron affinity {extrapolation['electron_affinity']:.2f} eV."
            )
        elif self.bases:
            converged = False
            message = f"{message} Not converged: extrapolation needs results in two bases. Give more --values."
        return {
            "tolerance": self.tolerance,
            "axes": [*self.ladders, *["basis"] * bool(self.bases)],
            "converged": settings if converged else None,
            "reached": converged and (errors.get("basis") or 0) <= self.tolerance,
            "tightest": self.variant(self.top if not self.automatic else outcome.confirmation or ()),
            "errors": errors,
            "basis_limit": extrapolation,
            "message": message.strip(),
            "watched": names,
            "warnings": _warnings(done),
            "table": [
                {"variant": variant, "gap": result.gap, "functions": result.details["dft"]["functions"]}
                | derived(result.as_json())
                | watched(result)
                for variant, result in done
            ],
        }


def extrapolate(series: Sequence[Result]) -> dict[str, Any]:
    """The limit of what is watched, from the two largest bases."""
    (smaller, larger), line = map(watched, series[-2:]), Line.through(*series[-2:])
    for one in (smaller, larger):
        one["gap"] = one["ionization_potential"] - one["electron_affinity"]
    limits = {name: line.limit(smaller[name], value) for name, value in larger.items() if name in smaller}
    errors = {f"{name}_error": line.uncertainty(larger[name] - smaller[name]) for name in limits}
    return {"method": line.name, "watched": [limits[name] for name in limits if name != "gap"], **limits, **errors}
