"""Large sheets at the settings of the series, stage by stage: `sheets.py [L ...]`. A run that was cut off goes on."""

from __future__ import annotations

import sys
from typing import Any

from harness import figures, load, molecule, report_of, save, setup
from phosphorene import LIGHT

from aiida_lowgw.engine.job import stages_of

MEMORY = "20G"
SIZES = ("5", "8")


def measure(size: str) -> None:
    prepared, entry = setup(molecule(f"sheet{size}"), "phosphorene", **LIGHT), dict[str, Any]()
    for stage in stages_of(prepared.settings):
        report = report_of(prepared, stage, memory=MEMORY)
        entry[stage] = figures(report) | {"errors": report.get("errors", {})}
        save("sheets", load("sheets") | {size: entry})


if __name__ == "__main__":
    for size in sys.argv[1:] or SIZES:
        measure(size)
