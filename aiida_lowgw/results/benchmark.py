"""A set of molecules against reference values, with the paper's statistics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..engine.result import Level, Result
from .members import Member

LEVELS = ("homo", "lumo")
PAPER_EXCLUSIONS = {"10043-11-5": "BN", "1304-56-9": "BeO", "1309-48-4": "MgO", "10028-15-6": "O3", "544-92-3": "CuCN"}
"""Their HOMO has several solutions, and the paper leaves it out of its statistics."""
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
    excluded = kind == "homo" and name in PAPER_EXCLUSIONS
    by_nearest = (level.ambiguous or excluded) and len(level.solutions) > 1 and level.evgw0 is None
    value = (
        min((root.energy for root in level.solutions), key=lambda e: abs(e - reference)) if by_nearest else level.energy
    )
    return {
        "name": name,
        "level": kind,
        "value": value,
        "reference": reference,
        "error": value - reference,
        "nearest_root": by_nearest,
        "excluded": excluded,
    }


def _compare(reference: Mapping[str, Any], runs: Sequence[tuple[str, Result]]) -> dict[str, Any]:
    """Molecules with an ECP are compared only with references that had one, and the others with the rest."""
    comparison: dict[str, Any] = {"reference": reference["name"], "ecp": reference["ecp"], "rows": []}
    for k, kind in enumerate(LEVELS):
        values = dict(map(tuple, reference.get(kind, [])))
        own = [
            (name, result)
            for name, result in runs
            if name in values and bool(result.settings.get("ecp")) == reference["ecp"]
        ]
        rows = [_row(name, kind, result.frontier()[k], values[name]) for name, result in own]
        comparison[kind] = statistics([row for row in rows if not row["excluded"]])
        comparison[f"{kind}_unambiguous"] = statistics(
            [row for row in rows if not row["excluded"] and not row["nearest_root"]]
        )
        comparison["rows"] += rows
    return comparison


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
    return {
        "scan": parameters.get("scan", []),
        "names": parameters.get("names", []),
        "comparisons": comparisons,
        "ambiguous": ambiguous,
        "histogram_edges": HISTOGRAM_EDGES,
    }
