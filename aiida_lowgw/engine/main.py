"""`lowgw-engine STAGE input.json`: one stage, in the current folder. It writes `output.json`."""

from __future__ import annotations

import argparse
import gc
import json
import os
import sys
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from .. import __version__
from .compat import RELEASES
from .errors import InputError, LauncherError, LowgwError
from .job import INPUT, OUTPUT, Job
from .runner import run_stage
from .runtime.log import STARTED, show_log
from .runtime.resources import Resources
from .stages import STAGES


def _write(document: dict[str, Any]) -> None:
    partial = Path(f".{OUTPUT}.{os.getpid()}")
    partial.write_text(json.dumps(document, allow_nan=False))
    partial.replace(OUTPUT)


@contextmanager
def _room_to_report() -> Iterator[None]:
    """Hold back some disk space, so that a disk that something else fills can still be reported."""
    with tempfile.TemporaryFile(dir=".", buffering=0) as reserve:
        with suppress(OSError):
            reserve.write(bytes(2**15))
        yield


def _read(stage: str, path: Path) -> Job:
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
        if document.get("version") not in (__version__, *RELEASES):
            raise LauncherError(
                f"The engine on this computer has version {__version__}, but the plugin has "
                f"{document.get('version')}. Install the same version of aiida-lowgw on both."
            )
        return Job.model_validate(document | {"stage": stage})
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"Cannot read {path}: {str(error).splitlines()[0]}. It must be the JSON of a job.") from None


def _takes_mpich_wheel() -> bool:
    """Whether mpi4py will load the library of the extra `mpi`, which has two network layers. A site's may have one."""
    return "MPI4PY_LIBMPI" not in os.environ and any(True for _ in distributions(name="mpich"))


def communicator(resources: Resources) -> Any:
    """None for one rank, which needs no MPI library."""
    if (ranks := resources.ranks) == 1:
        return None
    if ranks > resources.machines * (os.cpu_count() or 1):  # MPICH would wait by polling, on the others' cores
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    if resources.machines > 1 and _takes_mpich_wheel():  # over its UCX, ScaLAPACK can wait for ever
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise LauncherError(
            f"mpi4py found no MPI library ({str(error).splitlines()[0]}). Load the site's MPI module, "
            "install aiida-lowgw[mpi], or use one rank."
        ) from None
    if MPI.COMM_WORLD.size != ranks:
        raise LauncherError(
            f"The job asked for {ranks} ranks, but the launcher started groups of {MPI.COMM_WORLD.size}. Use the "
            "launcher of the MPI library that mpi4py loads; with SLURM, try 'srun --mpi=pmix' for Open MPI "
            "and 'srun --mpi=pmi2' for MPICH."
        )
    return MPI.COMM_WORLD


def main() -> int:
    parser = argparse.ArgumentParser(prog="lowgw-engine", description=__doc__)
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("stage", choices=list(STAGES))
    parser.add_argument("input", type=Path, nargs="?", default=Path(INPUT))
    arguments, comm = parser.parse_args(), None
    print(STARTED, arguments.stage, flush=True)
    try:
        job = _read(arguments.stage, arguments.input)
        comm = communicator(job.resources)
        if comm is None or comm.rank == 0:
            show_log()
        with _room_to_report():
            report = run_stage(job, Path.cwd(), comm)
        if comm is None or comm.rank == 0:
            _write({"report": report})
        gc.freeze()  # the collection at exit would take a tenth of a small stage
        return 0
    except KeyboardInterrupt:
        status = 130
    except Exception as error:
        if not isinstance(error, LowgwError):
            traceback.print_exc()
            error = LowgwError(
                f"The {arguments.stage} stage crashed ({error!r}). Please report this, with its standard error."
            )
        print(f"lowgw-engine: error {error.status}: {error}", file=sys.stderr, flush=True)
        status = 2 if isinstance(error, InputError) else 1
        with suppress(OSError):  # a full disk; standard error tells
            _write({"error": {"status": error.status, "message": str(error)}})
    if comm is not None:
        comm.Abort(status)  # the other ranks may be waiting for this one
    return status


if __name__ == "__main__":
    sys.exit(main())
