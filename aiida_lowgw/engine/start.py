"""The program `lowgw-engine`. It imports no physics until it knows that it runs a stage itself."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from .runtime import warm

ALLOCATION = "--allocation"  # is followed by the folder of tickets, and the seconds without work after which it ends


def main() -> int:
    if sys.argv[1:2] == [ALLOCATION]:
        from .runtime.allocation import work_through

        return work_through(Path(sys.argv[2]), float(sys.argv[3]))
    if (address := os.environ.get(warm.ADDRESS)) and (status := warm.run_in_server(address)) is not None:
        return status
    from .main import main as run_stage

    return run_stage()


def serve() -> None:
    """Import what the stages of a molecule need, and then run each in a fork of this process."""
    from importlib import import_module

    from .job import Job
    from .main import main as run_stage
    from .numerics import Numerics
    from .settings import Settings
    from .stages import STAGES
    from .system import System

    for stage in STAGES.values():
        if not stage.is_periodic:
            stage.module("stage")
    for name in (
        "scipy.interpolate",
        "scipy.spatial",
        "pyscf.df",
        "pyscf.dft",
        "pyscf.scf.atom_hf",
        "scipy.sparse.csgraph",
    ):
        import_module(name)
    for model in (Job, Numerics, Settings, System):
        model.model_rebuild()
    warm.serve(run_stage)


if __name__ == "__main__":
    serve()
