"""Balls of ice with the protocol `fast`. A stage that the work folder has is not run again."""

from __future__ import annotations

import argparse
from typing import Any

from harness import figures, load, molecule, run, save, setup

from aiida_lowgw.engine.job import stages_of

MEMORY = "16G"
BALLS = ("64", "128", "333", "128:pbe0", "128:camb3lyp")


def measure(ball: str, levels: int | None) -> dict[str, Any]:
    size, _, xc = ball.partition(":")
    window = {"levels": (levels, levels)} if levels else {}
    prepared = setup(molecule(f"ice{size}"), "fast", xc=xc or "pbe", **window)
    stages = ("dft",) if xc else stages_of(prepared.settings)
    reports = {stage: run(prepared, stage, fresh=False, memory=MEMORY) for stage in stages}
    solved = reports.get("self_energy", {}).get("levels", [])
    errors = {level["label"]: {key: level[key] for key in ("error", "warning")} for level in solved}
    return {stage: figures(report) for stage, report in reports.items()} | ({"levels": errors} if errors else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("balls", nargs="*", default=BALLS, help="MOLECULES, or MOLECULES:FUNCTIONAL for the SCF alone")
    parser.add_argument("--levels", type=int, help="on each side of the gap, in the place of the protocol's")
    arguments = parser.parse_args()
    for name in arguments.balls:
        save("ice", load("ice") | {name: measure(name, arguments.levels)})
