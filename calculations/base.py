"""What all stage CalcJobs share."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob

from aiida_lowgw.engine.job import INPUT, OUTPUT, RESULTS_VERSION, parents_of
from aiida_lowgw.engine.mean_field import ORBITALS
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.stages import STAGES

from .nodes import lattice_of, prepare_inputs, validate_inputs
from .processes import LowgwProcess
from .schedulers import granted, launcher_environment

FINGERPRINT = "lowgw_fingerprint"  # the extra by which later runs find a stage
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
        options, computer = self.node.get_options(), self.node.computer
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
        return info
