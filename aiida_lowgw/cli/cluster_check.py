"""The checks of `lowgw setup`: access, the scheduler, and a small job."""

from __future__ import annotations

import re
import shlex
from typing import Any

from ..engine.errors import LowgwError
from ..engine.runtime.resources import Resources
from .launch import run_process
from .output import say

UNTRACKED = 1  # MB that SLURM gives for a node whose memory it was not told of


def _nodes(computer: Any, transport: Any) -> dict[str, int]:
    """The MB of each of SLURM's nodes; nothing for other schedulers. It notes their longest wall time too."""
    from ..calculations.schedulers import MAX_WALLTIME, OPTIONS, SLURM

    if computer.scheduler_type != SLURM:
        return {}
    queue = computer.get_property(OPTIONS, {}).get("queue_name")
    command = ["sinfo", "--noheader", "--Node", "--responding", "--format=node %N %m %P %l"]
    status, output, _ = transport.exec_command_wait(shlex.join(command + ["--partition", queue] * bool(queue)))
    rows = [] if status else re.findall(r"^node (\S+) (\d+) (\S+) (\S+)", output, re.M)  # not a login script's lines
    limits = [_seconds(limit) for *_, partition, limit in rows if queue or partition.endswith("*")]
    computer.set_property(MAX_WALLTIME, min(filter(None, limits), default=None))
    return {name: int(size) for name, size, *_ in rows}


def _seconds(limit: str) -> int:
    """Of a time as SLURM writes it, such as 1-12:00:00; 0 for none."""
    parts = reversed(re.findall(r"\d+", limit))
    return sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))


def _check_access(computer: Any) -> dict[str, int]:
    """At once, since a job would retry for minutes. Returns the `_nodes`."""
    from ..calculations.submission import scheduler_on

    step = (
        f"connect to {computer.hostname}. Make 'ssh {computer.hostname}' work without a password, through ~/.ssh/config"
    )
    try:
        with computer.get_transport() as transport:
            step = f"create {computer.get_workdir()}. Choose another --workdir"
            transport.makedirs(computer.get_workdir().format(username=transport.whoami()), ignore_existing=True)
            step = f"query the scheduler {computer.scheduler_type}. Check --scheduler"
            scheduler_on(computer, transport).get_jobs(user="$USER")
            return _nodes(computer, transport)
    except Exception as error:  # each transport and scheduler has its own
        raise LowgwError(f"Cannot {step}. ({' '.join(str(error).split())[:300]})") from None


def check_cluster(code: Any, machines: int | None) -> None:
    """Run two ranks, on two machines if there are that many."""
    from aiida import orm
    from ase.build import molecule

    from ..calculations.schedulers import TRACKS_MEMORY, job_options
    from ..calculations.stages import CALCULATIONS
    from ..engine.linalg.scalapack import REMEDY

    if nodes := _check_access(code.computer):
        code.computer.set_property(TRACKS_MEMORY, max(nodes.values()) > UNTRACKED)
    machines = min(2, machines or len(nodes) or 1)
    say(f"Running a two-rank job on {machines} machine(s); it may wait in the queue.")
    builder = CALCULATIONS["check"].get_builder()
    options = job_options(code.computer, Resources(ranks=2, threads=1, machines=machines, memory=600, walltime=300))
    structure = orm.StructureData(ase=molecule("H2"))
    builder.update(code=code, structure=structure, settings=orm.Dict())
    builder["metadata"]["options"].update(options)
    node = run_process(builder)
    if not node.is_finished_ok:
        raise LowgwError(f"{node.exit_message} Then run lowgw setup again.")
    report = node.outputs.output_parameters
    parts = [f"the {report['kernel']} kernel", report["scalapack"], report["elpa"]]
    say(
        f"aiida-lowgw {report['versions']['aiida-lowgw']} ran on 2 ranks on {', '.join(report['hosts'])}, "
        f"with {' and '.join(filter(None, parts))}."
    )
    if len(report["hosts"]) < machines:
        say("Warning: The launcher put both ranks on one machine. Add '-ppn {num_mpiprocs_per_machine}' to --launcher.")
    if not report["scalapack"]:
        say(f"Warning: There is no ScaLAPACK, so each rank must hold whole matrices. {REMEDY}")
