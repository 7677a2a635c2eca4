"""`lowgw.gw`: all stages for one structure."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_

from aiida_lowgw.calculations.base import GONE, define_physics
from aiida_lowgw.calculations.lookup import RUN
from aiida_lowgw.calculations.nodes import (
    basis_file_nodes,
    outputs_of,
    prepare_inputs,
    validate_inputs,
)
from aiida_lowgw.calculations.processes import LowgwWorkChain
from aiida_lowgw.calculations.schedulers import is_this_machine
from aiida_lowgw.calculations.stages import CALCULATIONS
from aiida_lowgw.engine.errors import StageFileError
from aiida_lowgw.engine.job import parents_of
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.results.queries import stage_jobs
from aiida_lowgw.results.tables import setting_text

from . import earlier, reuse
from .assembly import PARTS, assemble_result, extrapolate_result
from .base import BaseWorkChain, failure_message, job_inputs, restart_inputs, start_message
from .placement import code_of, define_placement, fill_placement, placement_of, stage_inputs
from .protocols import relaxation_settings, settings_from_protocol
from .sources import Structure, as_structure, import_mean_field, record_node, source_name

POLICIES = ("always", "results", "same_resources", "never")  # of reuse
TURNS_FROM = 2000  # RI functions; the stages of a smaller system gain more by starting together than they lose


def _inputs_from_mean_field(path: Path, settings: Settings) -> dict[str, Any]:
    nodes = import_mean_field(orm.SinglefileData(path.resolve()), orm.Dict(settings.as_json()))
    files = basis_file_nodes(settings.replace(basis=Settings().basis)) | {"mean_field": nodes.pop("basis")}
    return {**nodes, "basis_files": files}


class GwWorkChain(LowgwWorkChain):
    """Starts each stage once those it needs are done, and takes finished ones from earlier runs.

    For a basis-set limit it only relaxes, and then starts a run of its own kind for each of the two basis sets.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        super().define(spec)
        define_physics(spec)
        define_placement(spec)
        spec.input(
            "relax", valid_type=orm.Dict, required=False, help="Settings with which the structure is relaxed first."
        )
        spec.input("record", valid_type=orm.Dict, required=False, help="The `name` and the `fields` of the result.")
        spec.input_namespace(
            "reused",
            valid_type=orm.Dict,
            dynamic=True,
            required=False,
            help="The results of earlier stages that it takes, so that its provenance graph shows their jobs.",
        )
        spec.input(
            "reuse",
            valid_type=orm.Str,
            default=lambda: orm.Str("always"),
            validator=lambda node, _: None if node.value in POLICIES else f"Choose one of {', '.join(POLICIES)}.",
            help="When to take a stage from an earlier run: always, same_resources or never. "
            "results is as always, and also takes all stages of an equal run whose files are cleaned.",
        )
        spec.inputs.validator = validate_inputs
        spec.outline(
            cls.setup,
            while_(cls.has_stages_left)(cls.launch_stages, cls.inspect_stages),
            while_(cls.has_parts_left)(cls.launch_parts, cls.inspect_parts),
            cls.finalize,
        )
        spec.output("output_parameters", valid_type=orm.Dict, help="The result document, in eV.")
        spec.output("spectra", valid_type=orm.ArrayData, help="Per level: ω, Re Σᶜ(ω) and A(ω).")
        spec.output("output_structure", valid_type=orm.StructureData, required=False, help="The relaxed structure.")
        spec.default_output_node = "output_parameters"
        spec.exit_code(200, "ERROR_BAD_INPUT", message="{message}")
        spec.exit_code(401, "ERROR_STAGE_FAILED", message="The {stage} stage failed. {message}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str,
        structure: Structure,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        relax: bool = False,
        mean_field: bool = False,
    ) -> ProcessBuilder:
        """`structure` is a file, a SMILES, a node or the id of a run; with `mean_field`, a checkpoint or a Molden file.

        `overrides` are settings; `options` are resources and job options. Bad input raises InputError.
        """
        overrides = dict(overrides or {}) | ({"basis": Path(str(structure)).name} if mean_field else {})
        settings, builder = settings_from_protocol(protocol, overrides), cls.get_builder()
        if mean_field:
            inputs = _inputs_from_mean_field(Path(str(structure)), settings)
        else:
            inputs = {"structure": as_structure(structure, settings), "settings": orm.Dict(settings.as_json())}
            inputs["basis_files"] = basis_file_nodes(settings)
        if isinstance(structure, str | Path | int):
            inputs["record"] = record_node(source_name(structure))
        if relax:
            inputs["relax"] = orm.Dict(relaxation_settings(settings, "all").as_json())
            prepare_inputs(inputs | {"settings": inputs["relax"]})
        prepare_inputs(inputs)
        builder.update(inputs)
        fill_placement(builder, code, options)
        builder.reused = earlier.reusable_stages(builder)  # type: ignore[attr-defined]
        return builder

    def setup(self) -> None:
        self.ctx.structure, self.ctx.done = self.inputs.structure, {}
        self.node.base.extras.set(RUN, earlier.run_key(self.inputs))
        prepared = prepare_inputs(self.inputs)
        self.ctx.is_large = prepared.system.size(prepared.system.ri_basis) >= TURNS_FROM
        count = len(earlier.own_stages(self.inputs)) + ("relax" in self.inputs)
        self.report(f"{prepared.understood}; " + ("two basis sets" if prepared.parts else f"{count} stages"))
        for stage, job in earlier.jobs_of_same_run(self.inputs).items():
            self._take(stage, job)

    def _settings(self, stage: str) -> orm.Dict:
        return self.inputs.relax if stage == "relax" else self.inputs.settings

    def _parents(self, stage: str) -> tuple[str, ...]:
        return parents_of(stage, Settings.parse(self.inputs.settings.get_dict()))

    def _ready(self) -> list[str]:
        done = self.ctx.done
        if "relax" in self.inputs and "relax" not in done:
            return ["relax"]
        stages = earlier.own_stages(self.inputs)
        return [
            stage for stage in stages if stage not in done and all(parent in done for parent in self._parents(stage))
        ]

    def has_stages_left(self) -> bool:
        return bool(self._ready())

    def _takes_turns(self, stage: str) -> bool:
        """Without a scheduler, two stages would fight for the same cores and count on the same memory."""
        return self.ctx.get("is_large", False) and is_this_machine(code_of(self.inputs, stage).computer)

    def launch_stages(self) -> None:
        self.ctx.running = []
        for stage in self._ready():
            if self._takes_turns(stage) and any(map(self._takes_turns, self.ctx.running)):
                continue
            found, attempt = earlier.find_stage(self.inputs, self.ctx.structure, stage, self.ctx.done)
            failed = self.ctx.pop(f"failed_{stage}", None)
            if found:
                self._take(stage, found)
                continue
            node = self._hand_over(stage, failed) if failed else self._start(stage, attempt)
            self.ctx.running.append(stage)
            self.to_context(**{f"child_{stage}": node})

    def _job_inputs(self, stage: str, attempt: orm.RemoteData | None) -> dict[str, Any]:
        physics = {
            "structure": self.ctx.structure,
            "settings": self._settings(stage),
            "parents": {parent: outputs_of(self.ctx.done[parent]).remote_folder for parent in self._parents(stage)},
            "basis_files": self.inputs.get("basis_files", {}),
            **({"orbitals": self.inputs.orbitals} if stage == "dft" and "orbitals" in self.inputs else {}),
        }
        placement = stage_inputs(self.inputs, stage, earlier.job_of(self.inputs, self.ctx.structure, stage))
        return job_inputs(stage, physics, placement, attempt)

    def _start(self, stage: str, attempt: orm.RemoteData | None) -> orm.ProcessNode:
        """As a bare job: most need no restart, and a WorkChain around each would double AiiDA's work."""
        inputs = self._job_inputs(stage, attempt)
        self.report(start_message(stage, inputs))
        return self.submit(CALCULATIONS[stage], inputs)

    def _hand_over(self, stage: str, failed: orm.CalcJobNode) -> orm.ProcessNode:
        inputs = restart_inputs(stage, self._job_inputs(stage, failed.outputs.remote_folder))
        return self.submit(BaseWorkChain, **inputs, takes_over=orm.Bool(True))

    def _accept(self, stage: str, node: orm.ProcessNode, how: str) -> None:
        self.ctx.done[stage] = node
        if stage == "relax":
            self.ctx.structure = node.outputs.output_structure
        self.report(f"{stage}: {how}")

    def _take(self, stage: str, job: orm.CalcJobNode) -> None:
        self._accept(stage, job, f"taken from an earlier run (job {job.pk})")

    def inspect_stages(self) -> ExitCode | None:
        children = {stage: self.ctx[f"child_{stage}"] for stage in self.ctx.running}
        for stage, node in children.items():
            if node.is_finished_ok:
                self._accept(stage, node, f"done in {outputs_of(node).output_parameters['seconds']:.1f} s")
        for stage, node in children.items():
            if node.is_finished_ok or (
                node.exit_status == StageFileError.status and self._forget_lost_stage(stage, node.exit_message)
            ):
                continue
            if isinstance(node, orm.CalcJobNode) and node.is_failed and "remote_folder" in node.outputs:
                self.ctx[f"failed_{stage}"] = node
                continue
            message = failure_message(node)
            if node.exit_status == 200:
                return self.exit_codes.ERROR_BAD_INPUT.format(message=message)
            return self.exit_codes.ERROR_STAGE_FAILED.format(stage=stage, message=message)
        return None

    def _forget_lost_stage(self, stage: str, message: str) -> bool:
        """Have an earlier stage whose file is lost run again, with all that was built on it."""
        lost = {
            parent
            for parent in self._parents(stage)
            if self.ctx.done[parent].outputs.remote_folder.get_remote_path() in message
        }
        self.ctx.losses = self.ctx.get("losses", 0) + 1
        if not lost or self.ctx.losses > len(CALCULATIONS):
            return False
        for parent in lost:
            self.ctx.done[parent].outputs.remote_folder.base.extras.set(GONE, True)
            self.report(f"{parent}: its file is gone or damaged, so it runs again")
        for later in list(self.ctx.done):
            if later in lost or lost & set(self._parents(later)):
                lost.add(later)
                del self.ctx.done[later]
        return True

    def _parts_left(self) -> list[str]:
        return [part for part in PARTS if part not in self.ctx and self.inputs.settings.get("basis_limit")]

    def has_parts_left(self) -> bool:
        return bool(self._parts_left())

    def launch_parts(self) -> None:
        """Without a scheduler, one after the other."""
        parts = dict(zip(PARTS, prepare_inputs(self.inputs).parts, strict=True))
        common = placement_of(self.inputs) | {
            port: self.inputs[port] for port in ("record", "reuse") if port in self.inputs
        }
        for part in self._parts_left()[: 1 if is_this_machine(self.inputs.code.computer) else None]:
            inputs = common | {"structure": self.ctx.structure, "settings": orm.Dict(parts[part].settings.as_json())}
            inputs |= {"reused": earlier.reusable_stages(inputs), "metadata": {"call_link_label": part}}
            self.report(f"The {part} basis set, {setting_text(parts[part].resolved['basis'])}")
            self.to_context(**{part: self.submit(GwWorkChain, inputs)})

    def inspect_parts(self) -> ExitCode | None:
        for part in PARTS:
            if part in self.ctx and not (run := self.ctx[part]).is_finished_ok:
                status = run.exit_status or self.exit_codes.ERROR_STAGE_FAILED.status
                return ExitCode(status, f"In the {part} basis set: {failure_message(run)}")
        return None

    def finalize(self) -> None:
        nodes = {stage: outputs_of(node).output_parameters for stage, node in self.ctx.done.items()}
        nodes |= {f"basis_{key}": node for key, node in self.inputs.get("basis_files", {}).items()}
        nodes |= {"record": self.inputs.record} if "record" in self.inputs else {}
        if runs := {part: self.ctx[part] for part in PARTS if part in self.ctx}:
            nodes |= {part: run.outputs.output_parameters for part, run in runs.items()}
            nodes |= {f"{part}_shapes": stage_jobs(run)["shapes"].outputs.shapes for part, run in runs.items()}
            nodes["runs"] = orm.List([run.uuid for run in runs.values()])
        assemble = extrapolate_result if runs else assemble_result
        self.out("output_parameters", assemble(self.ctx.structure, self.inputs.settings, **nodes))
        self.out("spectra", outputs_of(runs["larger"] if runs else self.ctx.done["self_energy"]).spectra)
        if "relax" in self.inputs:
            self.out("output_structure", self.ctx.structure)
        if self.inputs.clean_workdir:
            reuse.clean(self.node.called_descendants)
