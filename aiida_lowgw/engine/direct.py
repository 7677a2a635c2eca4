"""All stages, one after the other, on this machine and with no provenance."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .errors import InputError, LowgwError, error_with_status
from .job import INPUT, OUTPUT, Job, stages_of
from .runner import Run, run_stage
from .runtime.log import last_words
from .runtime.machine import find_program


def require_launcher() -> str:
    launcher = find_program("mpiexec")
    if launcher is None:
        raise InputError(
            "More than one rank needs MPI, and there is no mpiexec. Install aiida-lowgw[mpi], or use --threads."
        )
    return launcher


def launch(job: Job, folder: Path) -> dict[str, Any]:
    """Run a stage in processes of its own, and return its report."""
    (folder / INPUT).write_text(job.as_text(), encoding="utf-8")
    (folder / OUTPUT).unlink(missing_ok=True)
    launcher = [require_launcher(), "-n", str(job.resources.ranks)] if job.resources.ranks > 1 else []
    command = [*launcher, sys.executable, "-m", f"{__package__}.main", job.stage, INPUT]
    with subprocess.Popen(
        command,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    ) as process:
        try:
            log = process.communicate()[0]
        except BaseException:
            process.terminate()
            process.wait()
            raise
    if not (folder / OUTPUT).exists():
        raise LowgwError(
            f"The {job.stage} stage was killed ({last_words(log)}). If memory ran out, give a lower --memory."
        )
    output = json.loads((folder / OUTPUT).read_text())
    if "error" in output:
        raise error_with_status(**output["error"])
    return output["report"]


def run_stages(
    job: Job, folder: Path, announce: Callable[[str], None] = lambda stage: None, dft: Run | None = None
) -> dict[str, dict[str, Any]]:
    """The reports of all stages, which share `folder`. `dft` stands in for the first stage."""
    reports, stages = {}, stages_of(job.settings)
    for stage in stages:
        announce(stage)
        own = job.model_copy(update={"stage": stage, "parents": dict.fromkeys(stages, folder)})
        if stage == "dft" and dft:
            reports[stage] = run_stage(own, folder, run=dft)
        else:
            reports[stage] = launch(own, folder) if job.resources.ranks > 1 else run_stage(own, folder)
    return reports
