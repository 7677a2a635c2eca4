"""Where and how stages run: the ports for code and resources, and the scheduler options they give."""

from __future__ import annotations

import getpass
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_lowgw.calculations.schedulers import (
    MAX_WALLTIME,
    is_this_machine,
    job_options,
    launcher_options,
    machines_of,
)
from aiida_lowgw.calculations.stages import CALCULATIONS
from aiida_lowgw.engine import stages
from aiida_lowgw.engine.errors import InputError, suggestion
from aiida_lowgw.engine.job import Job
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.sizing import Sizing

PORTS = ("code", "resources", "options", "stages")
STAGES = tuple(stage for stage in CALCULATIONS if stage != "check")


def _validate_resources(node: orm.Dict | None, port: Any) -> str | None:
    try:
        Resources.parse(node.get_dict() if node else {})
    except InputError as error:
        return str(error)
    return None


def define_placement(spec: Any) -> None:
    for stage in ("", *STAGES):
        prefix, scope = (f"stages.{stage}.", f"of the {stage} stage") if stage else ("", "of all stages")
        if stage:
            spec.input_namespace(f"stages.{stage}", required=False, populate_defaults=False)
        spec.input(f"{prefix}code", valid_type=orm.AbstractCode, required=not stage, help=f"The lowgw-engine {scope}.")
        spec.input(
            f"{prefix}resources",
            valid_type=orm.Dict,
            required=False,
            validator=_validate_resources,
            help=f"ranks, threads, memory (MB per rank), machines and walltime (s) {scope}.",
        )
        spec.input(
            f"{prefix}options",
            valid_type=orm.Dict,
            required=False,
            help=f"AiiDA's job options, such as queue_name, {scope}.",
        )
    spec.inputs["stages"].required = False
    spec.input(
        "clean_workdir",
        valid_type=orm.Bool,
        default=lambda: orm.Bool(False),
        help="Remove the large remote files when done.",
    )


def at_least_one(node: orm.Int | None, port: Any) -> str | None:
    return None if node is None or node.value >= 1 else "It must be at least 1."


def define_concurrent(spec: Any) -> None:
    spec.input(
        "concurrent",
        valid_type=orm.Int,
        default=lambda: orm.Int(1),
        help="How many runs go on at once.",
        validator=at_least_one,
    )


def fill_placement(builder: Any, code: orm.AbstractCode | str, options: Mapping[str, Any] | None) -> None:
    """`options` holds resources, AiiDA's job options, and under "stages" the same per stage."""

    def fill(namespace: Any, values: Mapping[str, Any]) -> None:
        spec: Any = CALCULATIONS["dft"].spec()
        known = spec.inputs["metadata"]["options"]
        for key in values.keys() - {*known, *Resources.model_fields, "code"}:
            raise InputError(f"There is no option {key!r}.{suggestion(key, [*known, *Resources.model_fields])}")
        if resources := {
            key: value for key, value in values.items() if key in Resources.model_fields and value is not None
        }:
            namespace["resources"] = orm.Dict(Resources.parse(resources).model_dump(exclude_unset=True))
        if rest := {key: value for key, value in values.items() if key in known}:
            namespace["options"] = orm.Dict(rest)
        if "code" in values:
            namespace["code"] = orm.load_code(values["code"]) if isinstance(values["code"], str) else values["code"]

    options = {"code": code, **(options or {})}
    for stage, values in options.pop("stages", {}).items():
        if stage not in STAGES:
            raise InputError(f"There is no stage {stage!r}.{suggestion(stage, STAGES)}")
        fill(builder.stages[stage], values)
    fill(builder, options)
    for stage in STAGES:  # what the scheduler cannot grant is refused before anything runs
        stage_inputs(builder, stage)


def placement_of(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The ports to hand on to a child."""
    return {port: inputs[port] for port in (*PORTS, "basis_files") if port in inputs}


def _merged(inputs: Mapping[str, Any], stage: str, port: str) -> dict[str, Any]:
    scopes = inputs, inputs.get("stages", {}).get(stage, {})
    return {key: value for scope in scopes if port in scope for key, value in scope[port].get_dict().items()}


def code_of(inputs: Mapping[str, Any], stage: str) -> Any:
    return inputs.get("stages", {}).get(stage, {}).get("code", inputs["code"])


def _planned(job: Job, computer: orm.Computer, given: Resources, allocation: Mapping[str, Any] | None) -> Resources:
    """The planner's choice, as far as nothing is `given`."""
    machines = machines_of(computer)._replace(most=allocation["machines"] if allocation else given.machines)
    planned = Sizing(job, machines).of_stage(job.stage).resources
    walltime = min(planned.walltime or math.inf, computer.get_property(MAX_WALLTIME, None) or math.inf)
    return planned.replace(memory=given.memory or planned.memory, walltime=given.walltime or walltime)


def stage_inputs(inputs: Mapping[str, Any], stage: str, job: Job | None = None) -> tuple[Any, dict[str, Any]]:
    """The code and the `metadata.options` of a stage. With its `job`, the planner sizes it for a scheduler, unless its
    ranks or threads are given."""
    code, own = code_of(inputs, stage), _merged(inputs, stage, "options")
    resources, computer = Resources.parse(_merged(inputs, stage, "resources")), code.computer
    is_sized = "resources" in own or resources.model_fields_set & {"ranks", "threads"}
    if job and not is_sized and computer.scheduler_type != "core.direct":
        own["is_planned"] = resources.memory is None
        resources = _planned(job, computer, resources, own.get("allocation"))
    elif "allocation" in own:  # else it would take the whole machine
        resources = resources.replace(threads=resources.threads or 1, machines=1)
        share = next(machines_of(computer).sizes()).memory or 0
        resources = resources.replace(memory=resources.memory or share * (resources.threads or 1))
    if "allocation" in own:
        resources = resources.replace(walltime=None)
    if stages.STAGES[stage].is_periodic and resources.ranks > 1:
        ranks = -(-resources.ranks // resources.machines)
        threads, memory = (value and value * ranks for value in (resources.threads, resources.memory))
        threads = threads and min(threads, computer.get_default_mpiprocs_per_machine() or threads)
        resources = resources.replace(ranks=1, machines=1, threads=threads, memory=memory)
    options = job_options(computer, resources)
    options.pop("mpirun_extra_params", None)  # the user's own options may change the threads
    options |= own
    return code, options | launcher_options(computer, options)


def local_work_folder(computer: orm.Computer) -> Path | None:
    """The nearest folder that exists on the way to this machine's work directory; None for another machine."""
    if not is_this_machine(computer):
        return None
    folder = Path(computer.get_workdir().format(username=getpass.getuser()))
    return next(path for path in (folder, *folder.parents) if path.exists())
