"""Which stages of a run, given as its inputs, earlier runs have done."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_lowgw.calculations.nodes import outputs_of, prepare_nodes
from aiida_lowgw.engine.job import Job, parents_of, stages_of
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.results.queries import stage_jobs

from . import reuse
from .placement import code_of, stage_inputs


def own_stages(inputs: Mapping[str, Any]) -> tuple[str, ...]:
    """After any relaxation. A basis-set limit leaves them to its two runs."""
    settings = Settings.parse(inputs["settings"].get_dict())
    return () if settings.basis_limit else stages_of(settings)


def job_of(inputs: Mapping[str, Any], structure: Any, stage: str) -> Job:
    settings = inputs["relax" if stage == "relax" else "settings"]
    return prepare_nodes(structure, settings.get_dict(), inputs.get("basis_files", {})).job(stage)


def find_stage(inputs: Mapping[str, Any], structure: Any, stage: str, done: Mapping[str, Any]) -> tuple[Any, Any]:
    """An earlier run's job that is this stage, or else the folder of an attempt at it."""
    if (policy := inputs["reuse"].value if "reuse" in inputs else "always") == "never":
        return None, None
    job = job_of(inputs, structure, stage)
    parents = {parent: outputs_of(done[parent]).remote_folder for parent in parents_of(stage, job.settings)}
    options = stage_inputs(inputs, stage, job)[1] if policy == "same_resources" else None
    return reuse.find_stage(job, code_of(inputs, stage).computer, parents, options)


def run_key(inputs: Mapping[str, Any]) -> str:
    settings = {port: inputs[port].get_dict() if port in inputs else None for port in ("settings", "relax")}
    return reuse.run_key(inputs["structure"], **settings, files=inputs.get("basis_files", {}))


def jobs_of_same_run(inputs: Mapping[str, Any]) -> dict[str, orm.CalcJobNode]:
    """Of a finished run that differs in its words alone. Its results are enough, so its files may be gone."""
    runs = reuse.finished_runs(run_key(inputs)) if "reuse" in inputs and inputs["reuse"].value == "results" else []
    return stage_jobs(runs[0]) if runs and own_stages(inputs) else {}


def _jobs_of_earlier_runs(inputs: Mapping[str, Any]) -> dict[str, orm.CalcJobNode]:
    """Stage by stage, as far as all that a stage needs is found too."""
    structure, done = inputs["structure"], dict[str, orm.CalcJobNode]()
    if "relax" in inputs:
        if not (found := find_stage(inputs, structure, "relax", done)[0]):
            return {}
        done["relax"], structure = found, found.outputs.output_structure
    settings = Settings.parse(inputs["settings"].get_dict())
    for stage in own_stages(inputs):
        has_parents = done.keys() >= set(parents_of(stage, settings))
        if has_parents and (found := find_stage(inputs, structure, stage, done)[0]):
            done[stage] = found
    return done


def reusable_stages(inputs: Mapping[str, Any]) -> dict[str, orm.Dict]:
    """For the port `reused`: the results of the stages that a run with these inputs will take from earlier ones."""
    jobs = jobs_of_same_run(inputs) or _jobs_of_earlier_runs(inputs)
    return {stage: job.outputs.output_parameters for stage, job in jobs.items()}
