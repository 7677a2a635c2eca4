"""What all stage CalcJobs share."""

from __future__ import annotations

import json
import shlex
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
from aiida import orm
from aiida.common import CalcInfo, CalcJobState, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob, ExitCode, ProcessState

from aiida_lowgw.aiida_internals.processes import JobWaiting
from aiida_lowgw.engine.job import INPUT, OUTPUT, RESULTS_VERSION, parents_of
from aiida_lowgw.engine.mean_field import ORBITALS
from aiida_lowgw.engine.runtime import warm
from aiida_lowgw.engine.runtime.allocation import STEP, Step
from aiida_lowgw.engine.runtime.machine import find_program
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.stages import STAGES

from .lookup import FINGERPRINT
from .nodes import lattice_of, prepare_inputs, validate_inputs
from .processes import LowgwProcess
from .schedulers import granted, is_this_machine, launcher_environment
from .submission import ALL_REFUSED, REFUSED, RefusedError, submit_once

GONE = orm.RemoteData.KEY_EXTRA_CLEANED
STDOUT, STDERR = "stdout.txt", "stderr.txt"


def define_physics(spec: Any) -> None:
    """The ports that say what is calculated."""
    spec.input("structure", valid_type=orm.StructureData, help="A finite structure.")
    spec.input("settings", valid_type=orm.Dict, help="The fields of `Settings`; docs/usage.md lists them.")
    spec.input_namespace(
        "basis_files",
        valid_type=orm.SinglefileData,
        dynamic=True,
        required=False,
        help="The basis files that `settings` name.",
    )
    spec.input(
        "orbitals", valid_type=orm.ArrayData, required=False, help="Occupied orbitals that take the place of the SCF."
    )


class StageCalculation(CalcJob, LowgwProcess):
    """Runs `lowgw-engine STAGE input.json`. Large files stay where they are, and are read in place."""

    CACHE_VERSION = RESULTS_VERSION
    STAGE: ClassVar[str] = ""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_physics(spec)
        spec.input_namespace(
            "parents",
            valid_type=orm.RemoteData,
            dynamic=True,
            required=False,
            help="The folders of the earlier stages, by stage.",
        )
        spec.input(
            "restart_folder",
            valid_type=orm.RemoteData,
            required=False,
            help="An attempt whose saved progress is taken over.",
        )
        spec.input("kpoints", valid_type=orm.KpointsData, required=False, help="The mesh of the periodic stage.")
        spec.input(
            "metadata.options.memory_per_rank_mb", valid_type=int, required=False, help="The engine's memory budget."
        )
        spec.input(
            "metadata.options.stage",
            valid_type=str,
            default=cls.STAGE,
            help="It tells the stages apart for AiiDA's cache.",
        )
        spec.input(
            "metadata.options.is_planned", valid_type=bool, required=False, help="Whether the planner chose the budget."
        )
        spec.input(
            "metadata.options.allocation",
            valid_type=dict,
            required=False,
            help="The allocations in which the job is a step: their name, count, machines and walltime.",
        )
        options = spec.inputs["metadata"]["options"]
        options["parser_name"].default = "lowgw.stage"
        options["input_filename"].default, options["output_filename"].default = INPUT, STDOUT
        options["resources"].default = lambda: {"num_machines": 1, "num_mpiprocs_per_machine": 1}
        aiidas_own = spec.inputs.validator
        spec.inputs.validator = lambda inputs, port: cls.validate(inputs, port) or aiidas_own(inputs, port)
        spec.output("output_parameters", valid_type=orm.Dict, help="The stage's small results, in eV and Å.")
        spec.output("spectra", valid_type=orm.ArrayData, required=False, help="Per level: ω, Re Σᶜ(ω) and A(ω).")
        spec.output("shapes", valid_type=orm.ArrayData, required=False, help="The orbitals of the states.")
        spec.output("output_structure", valid_type=orm.StructureData, required=False, help="The relaxed structure.")
        spec.default_output_node = "output_parameters"
        for status, label, message in (
            (200, "ERROR_BAD_INPUT", "The input is outside what the method can do."),
            (210, "ERROR_STAGE_FILE", "An earlier stage's file is missing, damaged or made for other inputs."),
            (220, "ERROR_LAUNCHER", "The engine is missing, has another version, or was started with other ranks."),
            (REFUSED, "ERROR_REFUSED", "The scheduler refused the job."),
            (ALL_REFUSED, "ERROR_ALL_REFUSED", "The scheduler would refuse every job; a study stops."),
            (300, "ERROR_KILLED", "The engine was killed before it wrote a result."),
            (390, "ERROR_CRASHED", "The engine crashed."),
            (400, "ERROR_OUT_OF_WALLTIME", "The stage ran out of wall time; its progress is saved."),
            (410, "ERROR_SCF_NOT_CONVERGED", "The SCF did not converge."),
            (411, "ERROR_NOT_CONVERGED", "A root search, a loop, the BSE or the relaxation did not converge."),
            (420, "ERROR_OUT_OF_MEMORY", "The machine ran out of memory."),
            (421, "ERROR_OVER_BUDGET", "The memory budget is too small for this stage."),
            (430, "ERROR_DISK_FULL", "The disk is full."),
        ):
            spec.exit_code(status, label, message=message, invalidates_cache=True)

    @classmethod
    def validate(cls, inputs: Any, port: Any) -> str | None:
        if fault := validate_inputs(inputs, port):
            return fault
        if cls.STAGE and ("kpoints" in inputs) != STAGES[cls.STAGE].is_periodic:
            return "The periodic stage needs kpoints, and no other stage takes them."
        settings = Settings.parse(inputs["settings"].get_dict() if "settings" in inputs else {})
        if settings.basis_limit:
            return "A stage has one basis. Leave basis_limit to the WorkChain lowgw.gw."
        for stage in parents_of(cls.STAGE, settings) if cls.STAGE else ():
            folder = inputs.get("parents", {}).get(stage)
            if folder is None:
                return f"The {cls.STAGE} stage needs parents.{stage}: the remote_folder of the {stage} stage."
            if "code" in inputs and folder.computer.uuid != inputs["code"].computer.uuid:
                return f"parents.{stage} is on {folder.computer.label}. All stages must run on one computer."
        return None

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        options, computer = self.options, self.node.computer
        assert computer is not None
        resources = granted(computer, options)
        with_mpi = options.get("withmpi", resources.ranks > 1)
        job = prepare_inputs(self.inputs).job(
            self.STAGE,
            resources,
            parents={stage: remote.get_remote_path() for stage, remote in self.inputs.get("parents", {}).items()},
            restart=self.inputs.restart_folder.get_remote_path() if "restart_folder" in self.inputs else None,
            lattice=lattice_of(self.inputs),
        )
        with folder.open(INPUT, "w", encoding="utf-8") as file:
            file.write(job.as_text())
        if self.STAGE == "dft" and "orbitals" in self.inputs:
            with folder.open(ORBITALS, "wb") as binary:
                np.save(binary, self.inputs.orbitals.get_array())
        self.node.base.extras.set(FINGERPRINT, job.fingerprint())
        code = CodeInfo()
        code.code_uuid = self.inputs.code.uuid
        code.cmdline_params = [self.STAGE, INPUT]
        code.withmpi = with_mpi
        code.stdout_name, code.stderr_name = STDOUT, STDERR
        info = CalcInfo()
        info.codes_info, info.retrieve_list = [code], [OUTPUT, STDOUT, STDERR]
        if with_mpi:
            info.prepend_text = launcher_environment(resources, options["resources"].get("num_mpiprocs_per_machine"))
        elif self._takes_warm_engine() and (address := self.runner.warm_engine):
            info.prepend_text = f"export {warm.ADDRESS}={shlex.quote(address)}"
        if "allocation" in options:
            with folder.open(STEP, "w") as file:
                json.dump(asdict(self._step(resources)), file)
        return info

    def _takes_warm_engine(self) -> bool:
        """If the job would start this very engine, in the environment that we have."""
        code, computer = self.inputs.code, self.inputs.code.computer
        if self.metadata.dry_run or not is_this_machine(computer):
            return False
        texts = self.options.get("prepend_text"), self.options.get("environment_variables"), code.prepend_text
        is_ours = code.get_executable_cmdline_params() == [find_program("lowgw-engine")]
        return is_ours and not any((*texts, computer.get_prepend_text().strip()))

    def _step(self, resources: Resources) -> Step:
        files = (self.options[key] for key in ("submit_script_filename", "scheduler_stdout", "scheduler_stderr"))
        megabytes = self.options.get("max_memory_kb", 0) // 1024 or None
        return Step(*files, resources.machines, resources.ranks, resources.threads or 1, megabytes)  # type: ignore[call-arg]

    @classmethod
    def get_state_classes(cls) -> dict[Any, Any]:
        return super().get_state_classes() | {ProcessState.WAITING: JobWaiting}

    async def hand_over(self) -> bool | ExitCode:
        """As `JobWaiting` asks. It may be repeated at any point, and the job still runs once."""
        node: Any = self.node
        try:
            if "allocation" in self.options:
                node.set_process_status(f"A step in the allocations {self.options.allocation['name']}")
                await self.runner.allocations(node).run(node)
                return False
            if node.get_job_id() is None:
                async with self.runner.transport.request_transport(node.get_authinfo()) as request:
                    if not (job_id := await submit_once(node, await request, self.runner.turns[node.computer.uuid])):
                        return False
                    node.set_job_id(job_id)
        except RefusedError as error:
            return error.exit_code
        node.set_state(CalcJobState.WITHSCHEDULER)
        return True

    def parse_scheduler_output(self, retrieved: orm.Node) -> ExitCode | None:
        """A step has no accounting of its own."""
        return None if "allocation" in self.options else super().parse_scheduler_output(retrieved)

    def on_killed(self) -> None:
        super().on_killed()
        if "allocation" in self.options:
            self.runner.allocations(self.node).withdraw(self.node)
