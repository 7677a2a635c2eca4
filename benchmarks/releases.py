"""Against an earlier release, to find what a change has slowed: `releases.py OLD_LOWGW [CASE ...]`.

OLD_LOWGW is that release's `lowgw` command. The stages stay in the work folder, where
`spectroscopy.py sheets` finds them.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from typing import Any

from harness import CASES, WORK, case, figures, load, molecule, run, save

from aiida_lowgw.engine.job import stages_of


def options_of(settings: dict[str, Any]) -> list[str]:
    """The same settings for the command line."""

    def option(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return f"--{name}" if value else f"--no-{name}"
        return f"--{name}={','.join(map(str, value)) if isinstance(value, tuple) else value}"

    return [option(key.replace("_", "-"), value) for key, value in settings.items()]


def released(command: str, name: str) -> dict[str, Any]:
    structure, protocol, settings = CASES[name]
    atoms, path = molecule(structure), WORK / f"{structure}.xyz"
    rows = [f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip(atoms.symbols, atoms.positions, strict=True)]
    path.write_text("\n".join([str(len(rows)), "", *rows]))
    arguments = [command, "run", str(path), f"--protocol={protocol}", *options_of(settings), "--direct", "--json"]
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    result = json.loads(subprocess.run(arguments, check=True, stdout=subprocess.PIPE, env=environment).stdout)
    return {key: result[key] for key in ("homo", "lumo", "timings", "peak_memory_mb")}


if __name__ == "__main__":
    for name in sys.argv[2:] or ("sheet1", "sheet3"):
        prepared = case(name)
        stages = stages_of(prepared.settings)
        ours = {stage: figures(run(prepared, stage)) for stage in stages}
        old = released(sys.argv[1], name)
        entry = {
            "ours": ours,
            "released": old,
            "speedup": round(sum(old["timings"][s] for s in stages) / sum(ours[s]["seconds"] for s in stages), 1),
            "change_mev": [round(1e3 * (ours[stages[-1]][key] - old[key]), 2) for key in ("homo", "lumo")],
        }
        save("releases", load("releases") | {name: entry})
