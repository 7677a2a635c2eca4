"""`lowgw setup`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

import click
import yaml
from pydantic import Field

from ..engine.errors import InputError, suggestion
from ..engine.runtime.models import Validated
from ..engine.runtime.resources import Resources
from ..engine.runtime.text_files import read_text
from .cluster_check import check_cluster
from .output import say
from .profile import load_profile

LAUNCHERS = {"core.slurm": "srun --mpi=pmi2 -n {tot_num_mpiprocs}"}


class Cluster(Validated):
    label: str = Field(min_length=1, pattern=r"^[^@]+$")
    host: str
    workdir: str = Field(pattern=r"^/")
    engine: str = "lowgw-engine"
    scheduler: str = "slurm"
    launcher: str | None = None
    modules: list[str] = []
    prepend: str = ""
    cores_per_machine: int = Field(2, ge=1)
    memory_per_machine: str | int | None = None
    queue: str | None = None
    account: str | None = None
    qos: str | None = None
    max_jobs: int | None = Field(None, ge=1)
    poll_interval: float = Field(10.0, gt=0)
    local: bool = False
    machines: int | None = Field(None, ge=1)
    parallel_env: str | None = None
    scalapack: str | None = None


def _read(path: Path) -> dict[str, Any]:
    try:
        return {str(key).replace("-", "_"): value for key, value in yaml.safe_load(read_text(path)).items()}
    except (yaml.YAMLError, AttributeError) as error:
        raise InputError(
            f"{path} is not a YAML mapping ({' '.join(str(error).split())[:200]}). Write lines such as 'host: login'."
        ) from None


def _prepend_text(cluster: Cluster) -> str:
    library = [f"export LOWGW_SCALAPACK={shlex.quote(cluster.scalapack)}"] if cluster.scalapack else []
    return "\n".join([*(f"module load {shlex.quote(module)}" for module in cluster.modules), *library, cluster.prepend])


def _check_resources(computer: Any) -> None:
    from ..calculations.schedulers import granted, job_options

    try:
        granted(computer, job_options(computer, Resources(ranks=2)))
    except Exception as error:  # each scheduler has its own
        remedy = "Give --parallel-env" if "parallel_env" in str(error) else "Register it with verdi computer setup"
        raise InputError(f"Cannot fill in the resources of {computer.scheduler_type}: {error}. {remedy}.") from None


def _register(cluster: Cluster) -> Any:
    """Running it again with the same label corrects the computer."""
    from aiida import orm
    from aiida.plugins.entry_point import get_entry_point_names

    from ..calculations.schedulers import MAX_JOBS, OPTIONS, PARALLEL_ENV

    schedulers = get_entry_point_names("aiida.schedulers")
    transport = "core.local" if cluster.local else "core.ssh_async"
    scheduler = next(
        (name for name in (cluster.scheduler, f"core.{cluster.scheduler.lower()}") if name in schedulers), None
    )
    if scheduler is None:
        raise InputError(
            f"AiiDA has no scheduler {cluster.scheduler!r}.{suggestion('core.' + cluster.scheduler, schedulers)}"
        )
    computer = next((one for one in orm.Computer.collection.all() if one.label == cluster.label), None)
    if computer is None:
        computer = orm.Computer(cluster.label, cluster.host, "Registered by lowgw setup", transport, scheduler)
    elif computer.get_property(OPTIONS, None) is None or (
        computer.hostname,
        computer.transport_type,
        computer.scheduler_type,
    ) != (cluster.host, transport, scheduler):
        raise InputError(
            f"The label {cluster.label!r} belongs to another computer. "
            "Choose another --label, or use verdi computer delete."
        )
    megabytes = Resources.parse({"memory": cluster.memory_per_machine}).memory
    try:
        computer.set_mpirun_command(
            shlex.split(cluster.launcher or LAUNCHERS.get(scheduler, "mpiexec -n {tot_num_mpiprocs}"))
        )
        computer.set_workdir(cluster.workdir)
        computer.set_prepend_text(_prepend_text(cluster))
        computer.set_default_mpiprocs_per_machine(cluster.cores_per_machine)
        computer.set_default_memory_per_machine(megabytes and 1024 * megabytes)
        computer.set_minimum_job_poll_interval(cluster.poll_interval)
        options = {"queue_name": cluster.queue, "account": cluster.account, "qos": cluster.qos}
        computer.set_property(OPTIONS, {key: value for key, value in options.items() if value})
        computer.set_property(MAX_JOBS, cluster.max_jobs)
        computer.set_property(PARALLEL_ENV, cluster.parallel_env)
        _check_resources(computer)
        computer.store()
    except InputError:
        raise
    except Exception as error:  # AiiDA's validation and shlex raise several kinds
        raise InputError(f"Cannot register {cluster.label}: {error}. Check --launcher and --workdir.") from None
    access: dict[str, Any] = {} if cluster.local else {"host": cluster.host, "safe_interval": cluster.poll_interval / 2}
    computer.configure(**access)
    codes = (
        orm.QueryBuilder()
        .append(orm.InstalledCode, filters={"dbcomputer_id": computer.pk, "label": "lowgw"})
        .all(flat=True)
    )
    for code in codes:
        if str(code.filepath_executable) == cluster.engine:
            return code
        code.label, code.is_hidden = f"lowgw-{code.pk}", True  # codes are immutable, and old jobs point to them
    return orm.InstalledCode(computer=computer, filepath_executable=cluster.engine, label="lowgw").store()


@click.command()
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    metavar="YAML",
    help="A file with any of these options; those given here win.",
)
@click.option("--label", help="Your name for the computer.")
@click.option("--host", help="What you type after ssh. Users, keys and jump hosts come from ~/.ssh/config.")
@click.option("--workdir", help="An absolute path there that all nodes share; it may hold {username}.")
@click.option("--engine", help="The path of lowgw-engine there. Default: from the PATH.")
@click.option("--scheduler", help="slurm (the default), pbspro, torque, sge, lsf, direct, or a plugin: hyperqueue.")
@click.option("--launcher", help="Default: 'srun --mpi=pmi2 -n {tot_num_mpiprocs}' for SLURM, else mpiexec.")
@click.option("--module", "modules", multiple=True, help="A module to load in every job; may be repeated.")
@click.option("--prepend", help="Shell lines that every job starts with.")
@click.option("--cores-per-machine", type=int, help="Default: 2.")
@click.option("--memory-per-machine", metavar="256G", help="The default budget, and the most that a job asks for.")
@click.option("--machines", type=int, help="How many the cluster has; with two, the check uses both. SLURM is asked.")
@click.option("--parallel-env", help="The parallel environment of SGE.")
@click.option("--scalapack", metavar="LIBRARY", help="Its path there, or mkl. Default: the first that is found.")
@click.option("--queue", help="The partition or queue.")
@click.option("--account", help="The account to charge.")
@click.option("--qos", help="The quality of service.")
@click.option("--max-jobs", type=int, help="The most jobs that you may have in the queue, running or not.")
@click.option("--poll-interval", type=float, help="Seconds between looks at the queue. Default: 10.")
@click.option("--local", is_flag=True, default=None, help="The scheduler is on this machine: use no SSH.")
@click.option("--check/--no-check", default=True, help="Run a small two-rank job. Default: yes.")
def setup(config: Path | None, check: bool, **options: Any) -> None:
    """Register a cluster, and check the engine on it."""
    values = (_read(config) if config else {}) | {
        key: value for key, value in options.items() if value not in (None, ())
    }
    if values.get("local"):
        values.setdefault("host", "localhost")
    if missing := [f"--{key}" for key in ("label", "host", "workdir") if key not in values]:
        raise InputError(f"lowgw setup needs {', '.join(missing)}, as options or in a --config file.")
    cluster = Cluster.parse(values)
    load_profile()
    code = _register(cluster)
    say(f"Registered {code.full_label}.")
    if check:
        check_cluster(code, cluster.machines)
    click.echo(f"Use it with --code {code.full_label}")
