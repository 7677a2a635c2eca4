"""The default against `--numerics exact`, with the protocol `fast`: `numerics.py [STRUCTURE ...]`.

Each structure also runs on the path of a far larger one. A stage that the work folder has is not run again.
"""

from __future__ import annotations

import sys
from typing import Any

from harness import load, molecule, run, save, setup

from aiida_lowgw.engine import resolution
from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.engine.result import Result
from aiida_lowgw.engine.settings import Settings

STRUCTURES = ("ice32", "silicon5.5", "sheet3")
LEAST_Z = 0.5
LOCAL = {
    "regions": 8,
    "sketch": resolution.REGIONS_SKETCH,
    "subspace": resolution.COARSE_SUBSPACE,
    "green_filter": resolution.COARSE_GREEN_FILTER * Settings.model_fields["filter"].default,
    "far_sum": 1,
}


def result(name: str, **settings: Any) -> Result:
    prepared = setup(molecule(name), "fast", **settings)
    return prepared.result({stage: run(prepared, stage, fresh=False) for stage in stages_of(prepared.settings)})


def compare(default: Result, exact: Result) -> dict[str, Any]:
    pairs = [pair for pair in zip(default.levels, exact.levels, strict=True) if pair[0].z >= LEAST_Z]
    differences, errors = [abs(own.g0w0 - other.g0w0) for own, other in pairs], [own.error for own, _ in pairs]
    return {
        "levels": len(pairs),
        "covered": sum(difference <= error for difference, error in zip(differences, errors, strict=True)),
        "largest_difference_mev": round(1e3 * max(differences), 2),
        "errors_mev": [round(1e3 * extreme(errors), 2) for extreme in (min, max)],
        "shares_mev": {name: round(1e3 * audit.error, 3) for name, audit in default.numerics.items()},
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or STRUCTURES:
        exact = result(name, numerics="exact")
        for label, settings in ((f"{name}, local", {"numerics": LOCAL}), (name, {})):
            entry = compare(result(name, **settings), exact)
            save("numerics", load("numerics") | {label: entry})
