"""The audits' share of a run's time, with the protocol `fast`: `audits.py [STRUCTURE ...]`.

The screening's audit is timed by itself. That of Σ shares a pass over the integrals, so Σ runs with it and without.
The SCF's audits are by-products of its cycles.
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from harness import WORK, folder_of, load, molecule, run, save, setup
from numerics import STRUCTURES

from aiida_lowgw.engine.job import parents_of
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.screening.contraction import Contraction
from aiida_lowgw.engine.screening.separable import Separable
from aiida_lowgw.systems.preparation import Prepared


def seconds_here(prepared: Prepared, stage: str) -> float:
    """Of a stage in this process, where its parts can be timed or left out."""
    parents = {parent: folder_of(prepared, parent) for parent in parents_of(stage, prepared.settings)}
    with TemporaryDirectory(dir=WORK) as folder:
        return run_stage(prepared.job(stage, parents=parents), Path(folder))["seconds"]


def measure(name: str) -> dict[str, float]:
    prepared, audit, screening_audits = setup(molecule(name), "fast"), Separable.audit, []

    def timed_audit(contraction: Separable) -> dict[str, float]:
        start, errors = time.perf_counter(), audit(contraction)
        screening_audits.append(time.perf_counter() - start)
        return errors

    total = sum(run(prepared, stage)["seconds"] for stage in ("dft", "integrals"))
    run(prepared, "screening", fresh=False)
    with patch.object(Separable, "audit", timed_audit):
        total += seconds_here(prepared, "screening")
    audited = seconds_here(prepared, "self_energy")
    with patch.object(Contraction, "is_approximate", False):
        audits = audited - seconds_here(prepared, "self_energy") + sum(screening_audits)
    total += audited
    return {"seconds": round(total, 1), "audit_seconds": round(audits, 1), "percent": round(100 * audits / total, 1)}


if __name__ == "__main__":
    for name in sys.argv[1:] or STRUCTURES:
        save("audits", load("audits") | {name: measure(name)})
