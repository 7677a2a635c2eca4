"""Running one stage: the same code behind the Python API, `lowgw-engine` and the CalcJobs."""

from __future__ import annotations

import json
import os
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from .. import __version__
from . import compat
from .errors import OutOfMemoryError
from .job import INPUT, Job
from .runtime.disk import full_disk_behind
from .runtime.log import log
from .runtime.machine import usable_cores
from .runtime.storage import PARTIAL, StageFile
from .runtime.team import Team
from .runtime.units import TRAFFIC
from .stages import STAGES
from .task import Task

SAVED_PROGRESS = (f"*{PARTIAL}", "scf.h5", "geometry.h5", "loop.h5")
CLOCK = "clock.json"  # written when an attempt starts

Run = Callable[[Task, Team, Path], StageFile]


def _progress_files(folder: Path) -> list[Path]:
    return [path for pattern in SAVED_PROGRESS for path in folder.glob(pattern)]


def _core_seconds_spent(folder: Path) -> float:
    """By the attempt in `folder`, up to its last saved progress, and by all before it."""
    try:
        clock, started = json.loads((folder / CLOCK).read_text()), (folder / CLOCK).stat().st_mtime
        saved = [path.stat().st_mtime for path in _progress_files(folder)]
    except (OSError, ValueError):
        return 0.0
    return clock["earlier"] + clock["cores"] * (max([started, *saved]) - started)


def _earlier_attempts(folder: Path | None) -> list[Path]:
    """Back to the last one that started: one that died at its launch has left the progress where it was."""
    attempts = []
    while folder and folder not in attempts:
        attempts.append(folder)
        if (folder / CLOCK).exists():
            break
        with suppress(OSError, ValueError):
            folder = Job.model_validate_json((folder / INPUT).read_bytes()).restart
    return attempts


def _take_over(job: Job, team: Team, folder: Path) -> float:
    """Move an earlier attempt's progress here, and return what it cost."""
    attempts = _earlier_attempts(job.restart)
    earlier = _core_seconds_spent(attempts[-1] if attempts else folder)
    for path in chain.from_iterable(map(_progress_files, attempts)):
        shutil.move(path, folder / path.name)
    (folder / CLOCK).write_text(json.dumps({"earlier": earlier, "cores": team.size * team.threads}))
    return earlier


def _core_warnings(team: Team) -> list[str]:
    """Of a launcher that gave ranks fewer cores than their machine has for their threads."""
    is_bound = len(usable_cores()) < (os.cpu_count() or 1) and team.threads > round(team.cores + 0.25)
    if not (short := [cores for cores, bound in team.gather((team.cores, is_bound and team.threads > 1)) if bound]):
        return []
    return [
        f"A rank has {team.threads} threads but only {min(short):.2g} core(s), which slows it. Give fewer --threads, "
        "or tell the launcher: srun --cpus-per-task, mpirun --bind-to none, or mpiexec -ppn."
    ]


def run_stage(job: Job, folder: Path, comm: Any = None, run: Run | None = None) -> dict[str, Any]:
    """Run a stage in `folder`, and return its report: the small results, as JSON."""
    run, task = run or STAGES[job.stage].module("stage").run, job.task()
    start, team, before = time.perf_counter(), Team(job.resources, comm), dict(TRAFFIC)
    system = job.system
    log(
        f"{job.stage}: {len(system.kinds)} atoms, {system.size(system.basis)} AOs, {system.size(system.ri_basis)} RI "
        f"functions; {team.size} rank(s) of {team.threads} thread(s) and {team.budget / 2**20:.0f} MB"
    )
    try:
        earlier = team.broadcast(_take_over(job, team, folder) if team.rank == 0 else 0.0)
        task = compat.with_upgraded_parents(task, team, folder) if job.format_version == 1 else task
        for parent in task.parents:
            task.parent(parent).verify(team)
        with team.working():
            file = run(task, team, folder)
    except MemoryError:
        raise OutOfMemoryError(
            f"The machine ran out of memory in the {job.stage} stage. Give a lower --memory, or use fewer ranks."
        ) from None
    except Exception as error:
        raise full_disk_behind(error, folder) or error  # noqa: B904
    peak = team.peak_memory_mb()
    log(f"{job.stage}: done in {time.perf_counter() - start:.1f} s, with at most {peak:.0f} MB per rank")
    for path in (*_progress_files(folder), folder / CLOCK) if team.rank == 0 else ():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    versions: dict[str, str] = {
        name: str(sys.modules[name].__version__) for name in ("numpy", "scipy", "h5py", "pyscf") if name in sys.modules
    }
    return file.meta | {
        "warnings": [*file.meta.get("warnings", ()), *_core_warnings(team)],
        "seconds": time.perf_counter() - start,
        "earlier_core_seconds": earlier,
        "peak_memory_mb": peak,
        **{f"{name}_mb": max(team.gather(TRAFFIC[name] - before[name])) / 2**20 for name in TRAFFIC},
        "ranks": team.size,
        "threads": team.threads,
        "versions": {"aiida-lowgw": __version__, **versions},
    }
