"""The analysis of each kind of study, as JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from ..engine.result import Result
from . import benchmark, convergence, sheets
from .members import Member, failures


def analyse(
    parameters: Mapping[str, Any],
    members: Sequence[Member],
    results: Mapping[str, Result],
    references: Mapping[str, Any],
) -> dict[str, Any]:
    kind = parameters["kind"]
    if kind == "convergence":
        analysis = convergence.Search(parameters, members, results).summary()
    elif kind == "gw100":
        analysis = benchmark.summary(parameters, members, results, [references[key] for key in sorted(references)])
    elif kind == "batch":
        analysis = {"relaxed": bool(parameters.get("relax")), "warnings": []}
    else:
        analysis = sheets.summary(parameters, members, results, references.get("periodic"))
    failed = failures([asdict(member) for member in members])
    return {"schema": 1, "study": kind, **analysis, "members": [asdict(member) for member in members], "failed": failed}
