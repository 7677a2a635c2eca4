"""`lowgw.phosphorene`: the gaps of L×L sheets, and their extrapolation in 1/L."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder, calcfunction

from aiida_lowgw.calculations.nodes import basis_texts, structure_node
from aiida_lowgw.calculations.schedulers import counts_machines
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.plan import refuse_if_too_large, suggest_resources
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.results.members import Member
from aiida_lowgw.systems.phosphorene import Cell, sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_atoms

from .placement import local_work_folder
from .protocols import RELAX_BASIS, relaxation_settings, settings_from_protocol
from .study import Planned, StudyWorkChain


def _cell(node: orm.StructureData | None) -> Cell | None:
    if node is None:
        return None
    atoms = node.get_ase()
    return Cell(atoms.cell[:2], atoms.get_chemical_symbols(), atoms.positions)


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
    ) -> ProcessBuilder:
        """`resources` are per size. A size with none, and no `ranks` in `options`, gets the cost model's."""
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
            cores = computer.get_default_mpiprocs_per_machine()
            kilobytes = computer.get_default_memory_per_machine()
            is_cluster = computer.scheduler_type != "core.direct" and counts_machines(computer)
            if is_cluster and "ranks" not in own.model_fields_set and cores and kilobytes:
                own = suggest_resources(job, cores, kilobytes // 1024).replace(**own.model_dump(exclude_unset=True))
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
        return builder

    def structures(self) -> dict[str, orm.StructureData]:
        cell = {"cell": self.inputs.cell} if "cell" in self.inputs else {}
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
