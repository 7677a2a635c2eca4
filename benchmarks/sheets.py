"""The series of sheets in the docs, with its plot: `sheets.py [L ...]`. A run that was cut off goes on."""

from __future__ import annotations

import csv
import sys
from typing import Any

from harness import HERE, figures, load, molecule, report_of, save, setup

from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.results.sheets import METHODS, extrapolation, figures_of
from aiida_lowgw.results.study_plots import save_plot

DOCS = HERE.parent / "docs"
MEMORY = "20G"
SIZES = ("1", "2", "3", "4", "5", "6", "8")
LIGHT = {  # with these, two cores reach L = 8
    "stability": False,
    "grid_level": 1,
    "exchange": "ri",
    "frozen_core": True,
    "points": 8,
    "levels": (10, 10),
    "algorithm": "separable",
    "separable_ratio": 1.5,
    "subspace": 0.01,
}


def measure(size: str) -> dict[str, Any]:
    prepared = setup(molecule(f"sheet{size}"), "phosphorene", **LIGHT)
    reports = {stage: report_of(prepared, stage, memory=MEMORY) for stage in stages_of(prepared.settings)}
    result = prepared.result(reports)
    frontier = [level for level in result.levels if level.label in ("HOMO", "LUMO")]
    return {
        **{key: round(value, 4) for key, value in figures_of(result).items()},
        **{level.label: level.model_dump(include={"g0w0", "evgw0", "error", "warning"}) for level in frontier},
        "errors": {name: round(audit.error, 4) for name, audit in result.numerics.items()},
        "stages": {stage: figures(report) for stage, report in reports.items()},
    }


def publish(sheets: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Write the plot and the CSV file of the docs, and return the fits."""
    rows = [sheets[size] | {"size": int(size)} for size in sorted(sheets, key=int)]
    with (DOCS / "data" / "sheets.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, ["size", *METHODS, "core_hours"], extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    study = {"study": "phosphorene", "own_cell": False} | extrapolation(rows)
    save_plot(study, DOCS / "figures" / "phosphorene.png")
    return {key: study[key] for key in ("fits", "exponent")}


if __name__ == "__main__":
    sheets = load("sheets").get("sheets", {})
    for size in sys.argv[1:] or SIZES:
        sheets[size] = measure(size)
        save("sheets", {"sheets": sheets} | publish(sheets))
