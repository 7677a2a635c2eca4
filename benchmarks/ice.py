"""Balls of ice with the protocol `fast`: `ice.py MOLECULES[:FUNCTIONAL] ...`. A functional times the SCF alone.

A stage that the work folder has is not run again.
"""

from __future__ import annotations

import sys

from harness import figures, load, molecule, run, save, setup

from aiida_lowgw.engine.job import stages_of

MEMORY = "16G"

if __name__ == "__main__":
    for name in sys.argv[1:] or ("64", "128", "333", "128:pbe0", "128:camb3lyp"):
        size, _, xc = name.partition(":")
        prepared = setup(molecule(f"ice{size}"), "fast", xc=xc or "pbe")
        stages = ("dft",) if xc else stages_of(prepared.settings)
        entry = {stage: figures(run(prepared, stage, fresh=False, memory=MEMORY)) for stage in stages}
        save("ice", load("ice") | {name: entry})
