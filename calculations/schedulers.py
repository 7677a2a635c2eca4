"""Between `Resources` and what AiiDA's schedulers and the MPI launchers are told."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

from aiida import orm

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.sizing import Machines

MEMORY_MARGIN = 1.25  # what the scheduler is asked for, over the engine's budget
SLURM = "core.slurm"
CPUS_PER_TASK = "--cpus-per-task"
OPTIONS, PARALLEL_ENV, TRACKS_MEMORY = "lowgw_options", "lowgw_parallel_env", "lowgw_tracks_memory"
MAX_JOBS, MAX_WALLTIME = "lowgw_max_jobs", "lowgw_max_walltime"
"""Properties of a computer, which `lowgw setup` sets."""


def is_this_machine(computer: orm.Computer) -> bool:
    """Whether jobs start here and at once, with no scheduler to share out cores and memory."""
    return computer.transport_type == "core.local" and computer.scheduler_type == "core.direct"


def _resource_keys(computer: orm.Computer) -> list[str]:
    return computer.get_scheduler().job_resource_class.get_valid_keys()


def is_hyperqueue(computer: orm.Computer) -> bool:
    return "num_cpus" in _resource_keys(computer)


def machines_of(computer: orm.Computer) -> Machines:
    kilobytes = computer.get_default_memory_per_machine()
    cores = computer.get_default_mpiprocs_per_machine() or 1
    return Machines(cores, kilobytes and kilobytes // 1024, has_ranks=counts_machines(computer))


def counts_machines(computer: orm.Computer) -> bool:
    """SLURM, PBS and Torque do; SGE, LSF and HyperQueue count slots."""
    return "num_mpiprocs_per_machine" in _resource_keys(computer)


def machines_for(computer: orm.Computer, resources: Resources) -> int:
    """The fewest that hold the ranks, or as many as were asked for."""
    if not (cores := computer.get_default_mpiprocs_per_machine()) or computer.scheduler_type == "core.direct":
        return resources.machines
    return max(resources.machines, -(-resources.ranks * (resources.threads or 1) // cores))


def _by_machines(computer: orm.Computer, resources: Resources) -> dict[str, Any]:
    cores, direct = computer.get_default_mpiprocs_per_machine(), computer.scheduler_type == "core.direct"
    ranks, least = resources.ranks, machines_for(computer, resources)
    machines = next(count for count in range(min(least, ranks), ranks + 1) if ranks % count == 0)
    request = {"num_machines": machines, "num_mpiprocs_per_machine": ranks // machines}
    if threads := resources.threads or (None if direct else max(1, (cores or 1) * machines // ranks)):
        request["num_cores_per_mpiproc"] = threads
    return request


def _by_slots(computer: orm.Computer, resources: Resources) -> dict[str, Any]:
    if resources.ranks > 1 and (resources.threads or 1) > 1:
        raise InputError(
            f"The scheduler of {computer.label} counts slots, so it cannot give several ranks several cores each. "
            "Give --ranks or --threads, not both."
        )
    slots = resources.ranks * (resources.threads or 1)
    if is_hyperqueue(computer):
        memory = {"memory_mb": int(MEMORY_MARGIN * resources.memory * resources.ranks)} if resources.memory else {}
        return {"num_cpus": slots, **memory}
    request: dict[str, Any] = {"tot_num_mpiprocs": slots}
    if environment := computer.get_property(PARALLEL_ENV, None):
        request["parallel_env"] = environment
    return request


def job_options(computer: orm.Computer, resources: Resources) -> dict[str, Any]:
    """AiiDA's `metadata.options`."""
    request = (_by_machines if counts_machines(computer) else _by_slots)(computer, resources)
    options = {"resources": request, "withmpi": resources.ranks > 1} | computer.get_property(OPTIONS, {})
    if computer.scheduler_type == SLURM:  # or the other ranks wait for a killed one until the wall time
        options["environment_variables"] = {"SLURM_KILL_BAD_EXIT": "1"}
    if resources.walltime:
        options["max_wallclock_seconds"] = round(resources.walltime)
    per_machine, is_direct = request.get("num_mpiprocs_per_machine", 1), computer.scheduler_type == "core.direct"
    kilobytes = None if is_direct else computer.get_default_memory_per_machine()
    sharing = request.get("num_mpiprocs_per_machine") or computer.get_default_mpiprocs_per_machine() or 1
    if megabytes := resources.memory or (kilobytes and int(kilobytes / MEMORY_MARGIN / 1024 / sharing)):
        options["memory_per_rank_mb"] = megabytes
        if not is_direct and computer.get_property(TRACKS_MEMORY, True):
            wanted = int(MEMORY_MARGIN * 1024 * megabytes * per_machine)
            options["max_memory_kb"] = min(kilobytes or wanted, wanted)
    return options | launcher_options(computer, options)


def launcher_options(computer: orm.Computer, options: Mapping[str, Any]) -> dict[str, Any]:
    """`srun` does not inherit the cores of a rank from its job, so its own line must ask for them."""
    command, threads = computer.get_mpirun_command(), options["resources"].get("num_cores_per_mpiproc")
    if not threads or "srun" not in (PurePosixPath(word).name for word in command):
        return {}
    if any(word == "-c" or word.startswith(CPUS_PER_TASK) for word in command):
        return {}
    others = [word for word in options.get("mpirun_extra_params", ()) if not word.startswith(f"{CPUS_PER_TASK}=")]
    return {"mpirun_extra_params": [f"{CPUS_PER_TASK}={threads}", *others]}


def launcher_environment(resources: Resources, per_machine: int | None) -> str:
    """Shell lines with which `mpirun` neither binds a rank to one core nor fills the first machine. They are
    variables, since each MPI library has other flags; what the user has set stays."""
    variables: dict[str, Any] = {
        "SRUN_CPUS_PER_TASK": resources.threads,
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
    }
    if per_machine and resources.machines > 1:
        variables |= {
            "OMPI_MCA_rmaps_base_mapping_policy": f"ppr:{per_machine}:node",
            "PRTE_MCA_rmaps_default_mapping_policy": f"ppr:{per_machine}:node",
            "I_MPI_PERHOST": per_machine,
        }
    return "\n".join(f'export {name}="${{{name}:-{value}}}"' for name, value in variables.items() if value)


def granted(computer: orm.Computer, options: Mapping[str, Any]) -> Resources:
    """What a job with these options gets."""
    scheduler, requested = computer.get_scheduler(), dict(options["resources"])
    scheduler.preprocess_resources(requested, computer.get_default_mpiprocs_per_machine())
    given = scheduler.create_job_resource(**requested)
    slots = given.get_tot_num_mpiprocs()
    ranks = slots if options.get("withmpi", slots > 1) else 1
    return Resources(
        ranks=ranks,
        machines=given.get("num_machines") or 1,
        threads=given.get("num_cores_per_mpiproc") if counts_machines(computer) else slots // ranks,
        memory=options.get("memory_per_rank_mb"),
        walltime=options.get("max_wallclock_seconds"),
    )
