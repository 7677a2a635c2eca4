"""What the settings change in sheets, through `lowgw phosphorene`: `phosphorene.py [STUDY ...] [--OPTION=VALUE ...]`.

Options go to every study. It uses your AiiDA profile, so studies share their stages and a second run computes only
what is missing.
"""

from __future__ import annotations

import json
import subprocess
import sys
from typing import Any

from harness import load, save

from aiida_lowgw.engine.runtime.machine import find_program
from aiida_lowgw.results.sheets import METHODS

STUDIES = {
    "dense": ["--sizes", "1-3", "--algorithm", "dense"],
    "separable": ["--sizes", "1-3", "--algorithm", "separable"],
    "4x4": ["--sizes", "4"],
    "30 points": ["--sizes", "2", "--points", "30"],
    "scaled RI": ["--sizes", "2", "--ri-diffuse-scale", "1.5"],
    "relaxed in aug-cc-pVDZ": ["--sizes", "1,2", "--relax-basis", "aug-cc-pVDZ"],
}


def measure(options: list[str]) -> dict[str, Any]:
    command = [str(find_program("lowgw")), "phosphorene", *options, "--json"]
    study = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    sheets = {}
    for row, run in zip(study["sheets"], study["runs"], strict=True):
        levels, details = {level["label"]: level for level in run["levels"]}, run["details"]
        sheets[row["size"]] = {
            **{key: round(row[key], 4) for key in ("functions", *METHODS, "core_hours")},
            **{name: [round(levels[name][key], 5) for key in ("g0w0", "evgw0")] for name in ("HOMO", "LUMO")},
            "algorithm": details["screening"]["algorithm"],
            "integrals": details["integrals"]["integrals"],
            "seconds": {stage: round(seconds, 1) for stage, seconds in run["timings"].items()},
            "threads": {stage: report["threads"] for stage, report in details.items()},
            "peak_memory_mb": round(run["peak_memory_mb"]),
        }
    return {"sheets": sheets, "fits": study["fits"], "exponent": study["exponent"]}


if __name__ == "__main__":
    results = load("phosphorene")
    options = [word for word in sys.argv[1:] if word.startswith("--")]
    for name in [word for word in sys.argv[1:] if word not in options] or STUDIES:
        results[name] = measure(STUDIES[name] + options)
        save("phosphorene", results)
