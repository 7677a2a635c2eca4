"""The gaps of L×L sheets, and their limit for an infinite sheet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..engine.result import Result
from .members import Member

METHODS = ("dft", "g0w0", "evgw0")
PERIODIC = ("a", "b", "u", "h", "gap", "basis", "kpoints", "relaxed_with")
LINEAR_FROM = 4  # the paper finds the gaps linear in 1/L from this size on
NEARLY_LINEAR_FROM = 3  # a line through smaller sheets ends 0.7 eV too high
DOUBTFUL_SHARE = 0.1  # of a gap, from which on its numerical error is warned of


def gaps(result: Result) -> dict[str, float | None]:
    """Between the lowest unoccupied and the highest occupied level, in each method's own order."""

    def gap(field: str) -> float | None:
        sides = [[getattr(level, field) for level in result.levels if level.occupied == side] for side in (False, True)]
        return None if None in sides[0] else min(sides[0]) - max(sides[1])

    return dict(zip(METHODS, map(gap, ("ks", "g0w0", "evgw0")), strict=True))


def doubts(size: int, result: Result) -> list[str]:
    """A warning if the gap is too uncertain for the fit, whose own standard errors know nothing of that."""
    homo, lumo = result.frontier()
    error = homo.error + lumo.error
    warning = (
        f"The gap of L = {size} has a numerical error of up to {error:.2f} eV, which the fit does not include. "
        "That run's warnings name the remedy."
    )
    return [warning] * (error > DOUBTFUL_SHARE * (lumo.energy - homo.energy))


def core_hours(result: Result) -> float:
    """Of all stages but the relaxation, with the jobs that a stage resumed from."""
    return sum(
        (result.timings[stage] * report["ranks"] * report["threads"] + report.get("earlier_core_seconds", 0)) / 3600
        for stage, report in result.details.items()
        if stage != "relax"
    )


def figures_of(result: Result) -> dict[str, Any]:
    """What the fits take of one sheet."""
    return {"functions": result.details["dft"]["functions"], **gaps(result), "core_hours": core_hours(result)}


def fit(sizes: Sequence[int], values: Sequence[float]) -> dict[str, float | None]:
    """gap = limit + slope / L, with standard errors if more than two sizes allow any."""
    from scipy.stats import linregress  # it is slow to import, and every table imports this module

    line = linregress(1 / np.array(sizes), values)
    errors = (float(line.intercept_stderr), float(line.stderr)) if len(sizes) > 2 else (None, None)
    return {
        "limit": float(line.intercept),
        "slope": float(line.slope),
        "limit_error": errors[0],
        "slope_error": errors[1],
    }


def exponent(rows: Sequence[Mapping[str, Any]]) -> float | None:
    """Of the core-hours against the number of AOs."""
    if len(rows) < 2:
        return None
    functions, hours = (np.log([row[key] for row in rows]) for key in ("functions", "core_hours"))
    return float(np.polyfit(functions, hours, 1)[0])


def extrapolation(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The lines in 1/L and the exponent of the cost, through the sheets that are large enough."""
    large = [row for row in rows if row["size"] >= LINEAR_FROM]
    middling = [row for row in rows if row["size"] >= NEARLY_LINEAR_FROM]
    used, warnings = large if len(large) >= 3 else middling if len(middling) >= 2 else rows, []
    if len(large) < 3:
        warnings.append(
            f"These sizes are too small to extrapolate from: that takes three of L ≥ {LINEAR_FROM}. "
            + ("The fit shows a trend only." if len(used) > 1 else "One size gives no fit.")
        )
    sizes = [row["size"] for row in used]
    fits = {
        method: fit(sizes, [row[method] for row in used])
        for method in METHODS
        if len(used) > 1 and used[0][method] is not None
    }
    return {"sheets": rows, "fits": fits, "fitted_sizes": sizes, "exponent": exponent(used), "warnings": warnings}


def summary(
    parameters: Mapping[str, Any],
    members: Sequence[Member],
    results: Mapping[str, Result],
    periodic: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """`periodic` is the report of the periodic stage, if it ran."""
    rows, warnings = [], []
    for size, member in zip(parameters["sizes"], members, strict=True):
        if result := results.get(member.key):
            rows.append({"size": size, "formula": result.formula} | figures_of(result))
            warnings += doubts(size, result)
    lines = extrapolation(rows)
    return lines | {
        "warnings": lines["warnings"] + warnings,
        "relaxed": bool(parameters["relax"]),
        "own_cell": parameters.get("own_cell", False),
        **({"periodic": {key: periodic[key] for key in PERIODIC}} if periodic else {}),
    }
