"""The result at the basis-set limit, from those of two sets of a family.

Every energy is taken to be linear in 1/ζ³. Its uncertainty is the distance to a line in 1/N_AO.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .basis.families import zeta
from .levels import UNMATCHED, Level, Solution
from .methods.bse import Excitation, state_names
from .methods.core import binding_energies
from .methods.spin_orbit import Spinor
from .result import Result, with_levels
from .runtime.arrays import Array
from .settings import Settings
from .system import System

LEVEL_ENERGIES = ("ks", "sigma_x", "vxc", "polarisation", "g0w0", "evgw0", "evgw")
LEAST_OVERLAP = 0.5  # that a state must have with all states of the smaller set together
FRAGMENTS = 0.05  # smaller overlaps are tails, which any two sets have


@dataclass(frozen=True)
class Line:
    """The limit is the larger set's value plus `beyond` times the step to it; by another line, `otherwise` times."""

    name: str
    beyond: float
    otherwise: float

    @classmethod
    def through(cls, smaller: Result, larger: Result) -> Line:
        """Sets with no ζ have the line in 1/N_AO alone, and all that it adds as uncertainty."""
        ratio = larger.details["dft"]["functions"] / smaller.details["dft"]["functions"]
        by_size, (low, high) = (
            1 / (ratio - 1) if ratio != 1 else 0.0,
            (zeta(r.settings["basis"]) for r in (smaller, larger)),
        )
        if low and high and low != high:
            return cls("1/zeta^3", 1 / ((high / low) ** 3 - 1), by_size)
        return cls("1/functions", by_size, 0.0)

    def limit(self, smaller: float, larger: float) -> float:
        return larger + self.beyond * (larger - smaller)

    def uncertainty(self, step: float) -> float:
        return abs((self.beyond - self.otherwise) * step)

    def numerical(self, smaller: float, larger: float) -> float:
        """The error of the limit, from those of the two values."""
        return self.beyond * smaller + (1 + self.beyond) * larger


@dataclass(frozen=True)
class Match:
    """Of a state of the larger set."""

    partner: int | None
    step: float
    """From the partner's energy. A state without one takes the mean of its kind."""
    doubt: float
    """How far the step may be off, since the state is a mixture of the smaller set's."""


def match_states(overlaps: Array, energies: Sequence[Array], kinds: Sequence[Sequence[Hashable]]) -> list[Match]:
    """Pairs of one kind with the most overlap. Each argument has the smaller set first, and then the larger."""
    alike = np.array([[one == other for other in kinds[1]] for one in kinds[0]])
    overlaps, steps, matches = overlaps * alike * (overlaps > FRAGMENTS), energies[1] - energies[0][:, None], {}
    for partner, k in zip(*scipy.optimize.linear_sum_assignment(overlaps, maximize=True), strict=True):
        if overlaps[partner, k] and overlaps[:, k].sum() > LEAST_OVERLAP:
            doubt = np.average(np.abs(steps[:, k] - steps[partner, k]), weights=overlaps[:, k])
            matches[k] = Match(int(partner), float(steps[partner, k]), float(doubt))

    def unmatched(k: int) -> Match:
        others = [one.step for n, one in matches.items() if kinds[1][n] == kinds[1][k]]
        step = float(np.mean(others)) if others else 0.0
        return Match(None, step, float(np.abs(others or steps[alike[:, k], k]).max(initial=abs(step))))

    return [matches.get(k) or unmatched(k) for k in range(len(kinds[1]))]


def _errors(line: Line, match: Match, smaller: float, larger: float) -> dict[str, float]:
    basis_error = line.uncertainty(match.step) + line.beyond * match.doubt
    return {"basis_error": basis_error, "error": line.numerical(smaller, larger) + basis_error}


def _level(line: Line, match: Match, smaller: Sequence[Level], level: Level) -> Level:
    other = level if match.partner is None else smaller[match.partner]
    shift = line.beyond * match.step * (match.partner is None)
    keys = [key for key in LEVEL_ENERGIES if getattr(level, key) is not None]
    changes: dict[str, Any] = {key: line.limit(getattr(other, key), getattr(level, key)) for key in keys}
    changes |= {key: changes[key] + shift for key in keys[keys.index("g0w0") :]}
    roots = [Solution(energy=root.energy + changes["g0w0"] - level.g0w0, z=root.z) for root in level.solutions]
    flags = dict.fromkeys([*level.doubts, *other.doubts, *[UNMATCHED] * (match.partner is None)])
    changes |= {"solutions": roots, "warning": ", ".join(flags) or None}
    changes["loop_error"] = line.numerical(other.loop_error, level.loop_error)
    return level.model_copy(update=changes | _errors(line, match, other.error, level.error))


def _levels(line: Line, overlaps: Any, pair: Sequence[Result]) -> list[Level]:
    smaller, larger = both = [run.levels for run in pair]
    energies = [np.array([level.energy for level in own]) for own in both]
    kinds = [[(level.spin, level.occupied, level.element) for level in own] for own in both]
    matches = match_states(overlaps.of_levels(both), energies, kinds)
    return [_level(line, match, smaller, level) for match, level in zip(matches, larger, strict=True)]


def _excitations(line: Line, overlaps: Any, pair: Sequence[Result]) -> tuple[list[Excitation], list[str]]:
    """With a warning of those that have no partner."""
    smaller, larger = both = [run.excitations for run in pair]
    if not larger:
        return [], []
    energies, kinds = ([np.array([getattr(one, key) for one in own]) for own in both] for key in ("energy", "spin"))
    states = []
    for match, state in zip(match_states(overlaps.of_excitations(), energies, kinds), larger, strict=True):  # type: ignore[arg-type]
        other = state if match.partner is None else smaller[match.partner]
        changes = {"energy": state.energy + line.beyond * match.step} | _errors(line, match, other.error, state.error)
        states.append((state.model_copy(update=changes), match.partner is None))
    states.sort(key=lambda item: item[0].energy)
    names = state_names([state.model_dump() for state, _ in states])
    alone = ", ".join(name for name, (_, is_alone) in zip(names, states, strict=True) if is_alone)
    warning = (
        f"{alone}: no such state in the smaller basis, so it moved by the mean of the others. Use a larger --basis."
    )
    return [state for state, _ in states], [warning] * bool(alone)


def _spinors(larger: Result, levels: Sequence[Level]) -> list[Spinor]:
    """Each moves as its levels do. One beyond the window counts as the nearest."""
    pairs, result = list(zip(larger.levels, levels, strict=True)), []
    for spinor in larger.spinors:
        nearest = [
            min(pairs, key=lambda pair: (pair[0].spin != one.spin, abs(pair[0].index - one.index)))
            for one in spinor.levels
        ]
        changes = [[after.energy - before.energy, after.error] for before, after in nearest]
        shift, error = np.average(changes, axis=0, weights=[one.weight for one in spinor.levels]).tolist()
        result.append(spinor.model_copy(update={"energy": spinor.energy + shift, "error": error}))
    return sorted(result, key=lambda spinor: spinor.energy)


def _total_energies(line: Line, smaller: Result, larger: Result) -> dict[str, Any]:
    energies: dict[str, Any] = {"total_energy": line.limit(smaller.total_energy, larger.total_energy)}
    if larger.rpa:
        changes = {
            key: line.limit(getattr(smaller.rpa, key), getattr(larger.rpa, key)) for key in ("correlation", "total")
        }
        error = line.numerical(smaller.rpa.error, larger.rpa.error)
        error += line.uncertainty(larger.rpa.correlation - smaller.rpa.correlation)
        energies["rpa"] = larger.rpa.model_copy(update=changes | {"error": error})
    return energies


def extrapolated(
    settings: Settings,
    used: Mapping[str, Any],
    systems: Sequence[System],
    pair: Sequence[Result],
    shapes: Sequence[Mapping[str, Array]],
) -> Result:
    """`settings` and `used` are as in `assemble`. The others have the smaller set first, and then the larger."""
    from .methods.shapes.overlaps import Overlaps  # PySCF is slow to import

    (smaller, larger), line, overlaps = pair, Line.through(*pair), Overlaps(systems, shapes)
    levels, (excitations, warnings) = _levels(line, overlaps, pair), _excitations(line, overlaps, pair)
    changes = _total_energies(line, smaller, larger) | {
        "uuid": None,
        "excitations": excitations,
        "spinors": _spinors(larger, levels),
        "core_levels": binding_energies(levels, larger.settings["relativity"]),
        "settings": {**used, **{key: larger.settings[key] for key in ("algorithm", "subspace", "exchange")}},
        "timings": {stage: smaller.timings[stage] + seconds for stage, seconds in larger.timings.items()},
        "warnings": [*smaller.warnings_beyond_levels(), *larger.warnings_beyond_levels(), *warnings],
        "basis_limit": [run.as_json() for run in pair],
    }
    return with_levels(dict(larger) | changes, levels, settings)
