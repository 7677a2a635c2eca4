"""`lowgw.phosphorene`: the gaps of L×L sheets, and their extrapolation in 1/L."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_

from aiida_lowgw.calculations.nodes import (
    basis_file_nodes,
    basis_texts,
    cell_node,
    cell_of,
    lattice_of,
    prepare_inputs,
    structure_node,
    validate_inputs,
)
from aiida_lowgw.calculations.processes import calcfunction
from aiida_lowgw.calculations.schedulers import counts_machines, machines_of
from aiida_lowgw.calculations.stages import CALCULATIONS
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.plan import refuse_if_too_large
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.sizing import Sizing
from aiida_lowgw.results.members import Member
from aiida_lowgw.systems.phosphorene import Cell, sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_atoms

from . import reuse
from .base import BaseWorkChain, failure_message, job_inputs, restart_inputs, start_message
from .placement import local_work_folder, stage_inputs
from .protocols import RELAX_BASIS, relaxation_settings, settings_from_protocol
from .study import Planned, StudyWorkChain, validate_allocations

GAP_BASIS, KPOINTS, MOST_KPOINTS = "cc-pVTZ", (8, 6), 400


def _cell(node: orm.StructureData | None) -> Cell | None:
    return None if node is None else cell_of(node)


def _periodic_inputs(kpoints: Sequence[int], basis: str) -> dict[str, Any]:
    if len(kpoints) != 2 or min(kpoints) < 1 or kpoints[0] * kpoints[1] > MOST_KPOINTS:
        raise InputError(f"Give two numbers of k-points, as in --kpoints 8,6, and at most {MOST_KPOINTS} in all.")
    mesh, settings = orm.KpointsData(), Settings.parse({"basis": basis})
    mesh.set_kpoints_mesh([*kpoints, 1])
    inputs: dict[str, Any] = {
        "structure": cell_node(Cell.phosphorene()),
        "settings": orm.Dict(settings.as_json()),
        "kpoints": mesh,
    }
    inputs["basis_files"] = basis_file_nodes(settings)
    prepared = prepare_inputs(inputs)
    if prepared.system.ecp or prepared.settings.relativity == "x2c":
        raise InputError(f"The periodic gap needs a nonrelativistic all-electron basis, such as {GAP_BASIS}.")
    return inputs


def _validate_periodic(inputs: Mapping[str, Any], port: Any) -> str | None:
    if "structure" in inputs and "kpoints" not in inputs:
        return "periodic needs kpoints. Give a mesh such as [8, 6, 1], or leave periodic out."
    return validate_inputs(inputs, port)


def _validate(inputs: Mapping[str, Any], port: Any) -> str | None:
    if "kpoints" in inputs.get("periodic", {}) and "cell" in inputs:
        return "periodic relaxes a cell of its own. Give it or cell, not both."
    return validate_allocations(inputs)


@calcfunction
def build_sheet(size: orm.Int, cell: orm.StructureData | None = None) -> orm.StructureData:
    return structure_node(sheet(size.value, _cell(cell)), f"{size.value}x{size.value}")


class PhosphoreneWorkChain(StudyWorkChain):
    KIND = "phosphorene"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "cell", valid_type=orm.StructureData, required=False, help="A cell whose first two vectors span the sheet."
        )
        spec.expose_inputs(
            CALCULATIONS["periodic"],
            namespace="periodic",
            include=("structure", "settings", "kpoints", "basis_files"),
            namespace_options={
                "required": False,
                "populate_defaults": False,
                "validator": _validate_periodic,
                "help": "A cell that periodic DFT relaxes first, and the basis of its gap.",
            },
        )
        spec.inputs.validator = _validate
        spec.output("cell", valid_type=orm.StructureData, required=False, help="The relaxed cell.")
        spec.exit_code(403, "ERROR_PERIODIC_FAILED", message="The periodic stage failed. {message}")

    @classmethod
    def _steps(cls: Any) -> tuple[Any, ...]:
        return if_(cls.is_periodic)(cls.launch_periodic, cls.inspect_periodic), *super()._steps()

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str,
        sizes: Sequence[int],
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        relax: bool = True,
        relax_basis: str = RELAX_BASIS,
        cell: orm.StructureData | str | Path | None = None,
        resources: Mapping[int, Mapping[str, Any]] | None = None,
        periodic: bool = False,
        kpoints: Sequence[int] = KPOINTS,
        gap_basis: str = GAP_BASIS,
    ) -> ProcessBuilder:
        """`resources` are per size. A size with none, and no `ranks` in `options`, gets the cost model's.

        With `periodic`, the sheets are cut from a cell that is relaxed first.
        """
        if periodic and cell is not None:
            raise InputError("--periodic relaxes phosphorene's own cell. Give it or --cell, not both.")
        settings, sizes = settings_from_protocol(protocol or "phosphorene", overrides), sorted(set(sizes))
        if not sizes:
            raise InputError("There is no size to run. Give some, as in --sizes 1,2,3.")
        cell = orm.StructureData(ase=read_atoms(cell)) if isinstance(cell, str | Path) else cell
        relaxation = relaxation_settings(settings, "hydrogens", relax_basis)
        builder: Any = cls._builder(code, settings, {}, options, [relaxation])
        computer, files, chosen = builder.code.computer, basis_texts(builder.basis_files), []
        common = builder.resources.get_dict() if "resources" in builder else {}
        for size in sizes:
            molecule = sheet(size, _cell(cell))
            own = Resources.parse(common | dict((resources or {}).get(size, {})))
            if relax:
                prepare(molecule, relaxation, files)
            job = prepare(molecule, settings, files).job(resources=own)
            is_cluster = computer.scheduler_type != "core.direct" and counts_machines(computer)
            if is_cluster and "ranks" not in own.model_fields_set and machines_of(computer).megabytes:
                own = Sizing(job, machines_of(computer)).of_run().replace(**own.model_dump(exclude_unset=True))
            refuse_if_too_large(job.model_copy(update={"resources": own}), local_work_folder(computer))
            chosen.append(None if own.model_dump(exclude_unset=True) == common else own.model_dump(exclude_unset=True))
        parameters = {
            "kind": cls.KIND,
            "sizes": sizes,
            "resources": chosen,
            "relax": relaxation.as_json() if relax else None,
            "own_cell": cell is not None,
        }
        builder.parameters = orm.Dict(parameters)
        if cell is not None:
            builder.cell = cell
        if periodic:
            builder.periodic = _periodic_inputs(kpoints, gap_basis)
        return builder

    def is_periodic(self) -> bool:
        return "kpoints" in self.inputs.get("periodic", {})

    def launch_periodic(self) -> None:
        inputs, (code, options) = self.inputs.periodic, stage_inputs(self.inputs, "periodic")
        job = prepare_inputs(inputs).job("periodic", lattice=lattice_of(inputs))
        self.ctx.periodic, attempt = reuse.find_stage(job, code.computer, {}, None)
        if self.ctx.periodic is None:
            calculation = job_inputs("periodic", inputs, (code, options), attempt)
            self.report(start_message("periodic", calculation))
            self.to_context(periodic=self.submit(BaseWorkChain, restart_inputs("periodic", calculation)))

    def inspect_periodic(self) -> ExitCode | None:
        if not (node := self.ctx.periodic).is_finished_ok:
            return self.exit_codes.ERROR_PERIODIC_FAILED.format(message=failure_message(node))
        self.out("cell", node.outputs.output_structure)
        found = node.outputs.output_parameters.get_dict()
        self.report("periodic: a = {a:.3f} Å, b = {b:.3f} Å, PBE gap {gap:.3f} eV".format(**found))
        return None

    def references(self) -> Mapping[str, orm.Dict]:
        return {"periodic": self.ctx.periodic.outputs.output_parameters} if self.is_periodic() else {}

    def structures(self) -> dict[str, orm.StructureData]:
        node = self.ctx.periodic.outputs.output_structure if self.is_periodic() else self.inputs.get("cell")
        cell = {} if node is None else {"cell": node}
        return {f"size_{size}": build_sheet(orm.Int(size), **cell) for size in self.inputs.parameters["sizes"]}

    def next_runs(self) -> list[Planned]:
        parameters = self.inputs.parameters
        return [
            Planned(
                Member.of(f"{size}x{size}", {}),
                f"size_{size}",
                self.settings.as_json(),
                str(size),
                parameters["relax"],
                resources,
            )
            for size, resources in zip(parameters["sizes"], parameters["resources"], strict=True)
        ]
