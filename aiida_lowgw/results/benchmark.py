"""A set of molecules against reference values, with the paper's statistics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..engine.levels import Level
from ..engine.result import Result
from .members import Member, describe

LEVELS = ("homo", "lumo")
PAPER_EXCLUSIONS = {"10043-11-5": "BN", "1304-56-9": "BeO", "1309-48-4": "MgO", "10028-15-6": "O3", "544-92-3": "CuCN"}
"""Their HOMO has several solutions, and the paper leaves it out of its statistics."""
NAMES_SHOWN = 20
HISTOGRAM_EDGES = (0.0, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1)


def statistics(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """`histogram` counts the errors from each of HISTOGRAM_EDGES up to the next."""
    if not rows:
        return None
    errors = np.abs([row["error"] for row in rows])
    return {
        "count": len(rows),
        "mad": float(errors.mean()),
        "max": float(errors.max()),
        "worst": rows[int(errors.argmax())]["name"],
        "within_10_mev": int((errors <= 0.01).sum()),
        "within_20_mev": int((errors <= 0.02).sum()),
        "histogram": np.histogram(errors, [*HISTOGRAM_EDGES, np.inf])[0].tolist(),
    }


def _row(name: str, kind: str, level: Level, reference: float) -> dict[str, Any]:
    """`value` is what a user is given. References may hold another root, so the nearest one is given beside it."""
    excluded = kind == "homo" and name in PAPER_EXCLUSIONS
    has_choice = (level.ambiguous or excluded) and len(level.solutions) > 1 and level.energy == level.g0w0
    roots = [root.energy for root in level.solutions] if has_choice else [level.energy]
    return {
        "name": name,
        "level": kind,
        "value": level.energy,
        "reference": reference,
        "error": level.energy - reference,
        "nearest_root": has_choice,
        "nearest_root_error": min((root - reference for root in roots), key=abs),
        "excluded": excluded,
    }


def _compare(reference: Mapping[str, Any], runs: Sequence[tuple[str, Result]]) -> dict[str, Any]:
    """Molecules with an ECP are compared only with published references that had one, and the others with the rest."""
    comparison: dict[str, Any] = {"reference": reference["name"], "ecp": reference["ecp"], "rows": []}
    runs = [run for run in runs if reference.get("is_own") or bool(run[1].settings.get("ecp")) == reference["ecp"]]
    for k, kind in enumerate(LEVELS):
        values = dict(map(tuple, reference.get(kind, [])))
        rows = [_row(name, kind, result.frontier()[k], values[name]) for name, result in runs if name in values]
        counted = [row for row in rows if not row["excluded"]]
        comparison[kind] = statistics(counted)
        comparison[f"{kind}_with_excluded"] = statistics(rows)
        comparison[f"{kind}_unambiguous"] = statistics([row for row in counted if not row["nearest_root"]])
        comparison[f"{kind}_by_nearest_root"] = statistics([r | {"error": r["nearest_root_error"]} for r in counted])
        comparison["rows"] += rows
    comparison["other_settings"] = {
        key: value
        for key, value in reference.get("settings", {}).items()
        if any(str(result.settings.get(key, value)).lower() != str(value).lower() for _, result in runs)
    }
    return comparison


def _unmatched(members: Sequence[Member], references: Sequence[Mapping[str, Any]]) -> list[str]:
    """The names in a user's own references that belong to no run."""
    listed = {name for one in references if one.get("is_own") for kind in LEVELS for name, _ in one.get(kind, [])}
    return sorted(listed - {member.name for member in members})


def _warnings(comparisons: Sequence[Mapping[str, Any]], unmatched: Sequence[str]) -> list[str]:
    warnings = [
        f"{one['reference']} was made at other settings ({describe(one['other_settings'])}), so the differences from "
        "it are not errors of the method alone."
        for one in comparisons
        if one["other_settings"]
    ]
    if unmatched:
        shown = ", ".join(unmatched[:NAMES_SHOWN]) + " and more" * (len(unmatched) > NAMES_SHOWN)
        warnings.append(f"{len(unmatched)} name(s) of the reference file match no run: {shown}.")
    return list(dict.fromkeys(warnings))


def summary(
    parameters: Mapping[str, Any],
    members: Sequence[Member],
    results: Mapping[str, Result],
    references: Sequence[Mapping[str, Any]],
) -> dict[str, Any]:
    done = [member for member in members if member.key in results]
    comparisons, ambiguous, seen = [], [], []
    for variant in (member.variant for member in done):
        if variant in seen:
            continue
        seen.append(variant)
        runs = [(member.name, results[member.key]) for member in done if member.variant == variant]
        comparisons += [
            {"variant": variant, **own} for reference in references if (own := _compare(reference, runs))["rows"]
        ]
        ambiguous += [
            {
                "name": name,
                "formula": result.formula,
                "variant": variant,
                "level": kind,
                "solutions": [root.model_dump() for root in level.solutions],
            }
            for name, result in runs
            for kind, level in zip(LEVELS, result.frontier(), strict=True)
            if level.ambiguous or (kind == "homo" and name in PAPER_EXCLUSIONS)
        ]
    unmatched = _unmatched(members, references)
    return {
        "scan": parameters.get("scan", []),
        "names": parameters.get("names", []),
        "comparisons": comparisons,
        "ambiguous": ambiguous,
        "histogram_edges": HISTOGRAM_EDGES,
        "unmatched": unmatched,
        "warnings": _warnings(comparisons, unmatched),
    }
