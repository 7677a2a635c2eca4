"""`lowgw.base`: runs one stage, and restarts it where a restart can help."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import BaseRestartWorkChain, ExitCode, ProcessHandlerReport, process_handler, while_

from aiida_lowgw.calculations.base import StageCalculation
from aiida_lowgw.calculations.processes import LowgwWorkChain
from aiida_lowgw.calculations.schedulers import launcher_options
from aiida_lowgw.calculations.stages import CALCULATIONS
from aiida_lowgw.engine.settings import Settings

CODES = StageCalculation.exit_codes
MORE_MEMORY = 1.5  # times what a job had that was killed for memory


def _validate(inputs: Mapping[str, Any], port: Any) -> str | None:
    folder = inputs.get("calculation", {}).get("restart_folder")
    if inputs.get("takes_over") and not (folder and folder.creator and folder.creator.is_failed):
        return "takes_over needs calculation.restart_folder: the remote_folder of a job that failed."
    return None


class BaseWorkChain(BaseRestartWorkChain, LowgwWorkChain):
    """Every restart takes over the progress that the last attempt saved."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "stage",
            valid_type=orm.Str,
            help=f"One of {', '.join(CALCULATIONS)}.",
            validator=lambda node, _: (
                None if node.value in CALCULATIONS else f"Choose one of {', '.join(CALCULATIONS)}."
            ),
        )
        spec.expose_inputs(StageCalculation, namespace="calculation")
        spec.input(
            "takes_over",
            valid_type=orm.Bool,
            required=False,
            help="Count the failed job that made `calculation.restart_folder` as the first attempt.",
        )
        spec.inputs.validator = _validate
        spec.inputs["max_iterations"].default = lambda: orm.Int(50)  # for wall times; other remedies count their own
        spec.expose_outputs(StageCalculation)
        spec.outline(cls.setup, while_(cls.should_run_process)(cls.run_process, cls.inspect_process), cls.results)

    @property
    def process_class(self) -> Any:
        """There are no inputs yet while the instance is built."""
        return CALCULATIONS[self.inputs.stage.value] if self.inputs else StageCalculation

    def get_outputs(self, node: orm.CalcJobNode) -> Mapping[str, orm.Node]:
        return self.exposed_outputs(node, StageCalculation)

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = AttributeDict(self.exposed_inputs(StageCalculation, "calculation"))
        self.ctx.inputs.metadata.options.stage = self.inputs.stage.value

    def submit(self, process: Any, inputs: dict[str, Any] | None = None, **kwargs: Any) -> orm.ProcessNode:
        """The first attempt may be a job that has failed already."""
        if self.inputs.get("takes_over") and "children" not in self.ctx:
            return self.ctx.inputs.restart_folder.creator
        return super().submit(process, inputs, **kwargs)

    def _attempts(self, node: orm.CalcJobNode) -> int:
        return sum(child.exit_status == node.exit_status for child in self.ctx.children)

    def _resume(self, node: orm.CalcJobNode, action: str) -> ProcessHandlerReport:
        self.ctx.inputs.restart_folder = node.outputs.remote_folder
        self.report(f"{self.inputs.stage.value}: {action}")
        return ProcessHandlerReport(do_break=True)

    @process_handler(priority=500, exit_codes=[CODES.ERROR_OUT_OF_WALLTIME])
    def handle_walltime(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        if self.ctx.iteration >= self.inputs.max_iterations.value:
            return None
        return self._resume(node, "reached the wall time; resuming from the saved progress")

    @process_handler(priority=400, exit_codes=[CODES.ERROR_KILLED])
    def handle_killed(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        if self._attempts(node) == 2:  # twice is no accident, and the kernel kills for memory without a word
            self._lower_memory()
        return self._resume(node, "the engine was killed; resuming") if self._attempts(node) <= 2 else None

    @process_handler(priority=300, exit_codes=[CODES.ERROR_SCF_NOT_CONVERGED])
    def handle_scf(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        if self._attempts(node) > 1:
            return None
        settings = Settings.parse(self.ctx.inputs.settings.get_dict())
        self.ctx.inputs.settings = orm.Dict(settings.replace(scf_cycles=2 * settings.scf_cycles).as_json())
        return self._resume(node, "the SCF did not converge; going on from its last density with twice the cycles")

    @process_handler(priority=200, exit_codes=[CODES.ERROR_OUT_OF_MEMORY])
    def handle_out_of_memory(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        if self._attempts(node) > 2:
            return None
        if self._ask_for_more_memory():
            return self._resume(node, "ran out of memory; resuming with more from the scheduler")
        changed = self._lower_memory() or self._halve_ranks()
        return self._resume(node, "ran out of memory; resuming with a smaller footprint") if changed else None

    @process_handler(priority=100, exit_codes=[CODES.ERROR_OVER_BUDGET])
    def handle_over_budget(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        options = self.ctx.inputs.metadata.options
        if options.get("is_planned") and self._attempts(node) <= 2:
            options["memory_per_rank_mb"] = int(MORE_MEMORY * options["memory_per_rank_mb"])
            self._ask_for_more_memory()
            return self._resume(node, "needs more memory than was planned; resuming with more")
        return (
            self._resume(node, "a rank needs more memory; resuming on half the ranks, with twice each")
            if self._halve_ranks()
            else None
        )

    @process_handler(priority=0)
    def handle_anything_else(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """No remedy is left: end with the stage's own status and message."""
        return (
            ProcessHandlerReport(True, ExitCode(node.exit_status or 0, node.exit_message)) if node.is_failed else None
        )

    def _ask_for_more_memory(self) -> bool:
        """For the same budget, as far as a machine has it."""
        options = self.ctx.inputs.metadata.options
        if megabytes := options["resources"].get("memory_mb"):  # HyperQueue's
            options["resources"] = {**options["resources"], "memory_mb": int(MORE_MEMORY * megabytes)}
            return True
        if not (before := options.get("max_memory_kb")):
            return False
        wanted = int(MORE_MEMORY * before)
        most = self.ctx.inputs.code.computer.get_default_memory_per_machine() or wanted
        options["max_memory_kb"] = max(before, min(wanted, most))
        return options["max_memory_kb"] > before

    def _lower_memory(self) -> bool:
        """The budget falls, but not what the scheduler is asked for."""
        options = self.ctx.inputs.metadata.options
        options["memory_per_rank_mb"] = max(200, int(0.6 * options.get("memory_per_rank_mb", 4000)))
        return options["memory_per_rank_mb"] > 200

    def _halve_ranks(self) -> bool:
        options = self.ctx.inputs.metadata.options
        resources = options["resources"] = dict(options["resources"])
        before = resources.get("num_mpiprocs_per_machine", 1)
        if before == 1 or "num_cpus" in resources:
            return False
        after = resources["num_mpiprocs_per_machine"] = before // 2
        resources.pop("tot_num_mpiprocs", None)
        for scope, key in ((options, "memory_per_rank_mb"), (resources, "num_cores_per_mpiproc")):
            if scope.get(key):
                scope[key] = scope[key] * before // after
        options.update(launcher_options(self.ctx.inputs.code.computer, options))
        return True


def job_inputs(
    stage: str, physics: Mapping[str, Any], placement: tuple[Any, Any], attempt: orm.RemoteData | None
) -> dict[str, Any]:
    """Of a stage's CalcJob. `placement` is the code and the job's options, and `attempt` the folder to resume from."""
    code, options = placement
    inputs = {**physics, "code": code, "metadata": {"options": options, "label": stage, "call_link_label": stage}}
    return inputs | ({"restart_folder": attempt} if attempt else {})


def restart_inputs(stage: str, job: dict[str, Any]) -> dict[str, Any]:
    """Of the `BaseWorkChain` around such a job."""
    return {"stage": orm.Str(stage), "calculation": job, "metadata": {"label": stage, "call_link_label": stage}}


def start_message(stage: str, job: Mapping[str, Any]) -> str:
    """For the report of the WorkChain that submits such a job."""
    return f"{stage}: {'resumed' if 'restart_folder' in job else 'started'} on {job['code'].computer.label}"


def failure_message(node: Any) -> str:
    """Why a child did not succeed; one that was killed or excepted has no message of its own."""
    return node.exit_message or f"It was {node.process_state.value}; see verdi process report {node.pk}."
