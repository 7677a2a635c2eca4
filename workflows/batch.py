"""`lowgw.batch`: one run for each molecule of a list."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import product
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder
from ase.data import atomic_numbers

from aiida_lowgw.calculations.nodes import basis_texts, stored_once, structure_node
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.results.members import Member
from aiida_lowgw.systems.lists import Record
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import check_names
from aiida_lowgw.systems.smiles import Smiles

from .protocols import relaxation_settings, settings_from_protocol, vary
from .sources import collect
from .study import Planned, StudyWorkChain


def variants(scan: Sequence[Sequence[Any]]) -> list[dict[str, Any]]:
    """Every combination of the scanned values."""
    return [
        dict(zip((key for key, _ in scan), values, strict=True)) for values in product(*(values for _, values in scan))
    ]


def _text(value: str) -> str:
    return value.replace("\0", "")  # PostgreSQL cannot store it


def _row(record: Record, structures: dict[str, orm.StructureData]) -> dict[str, Any]:
    """A record as the parameters hold it. Its structure joins the `structures`."""
    fields = [[_text(key), _text(value)] for key, value in record.fields.items()]
    row: dict[str, Any] = {"name": _text(record.name), "fields": fields, "place": record.place}
    if isinstance(content := record.content, InputError):
        return row | {"failure": _text(str(content))}
    if isinstance(content, Smiles):
        return row | {"smiles": asdict(content), "electrons": sum(atomic_numbers[symbol] for symbol in content.symbols)}
    node = stored_once(structure_node(content, row["name"])) if isinstance(content, Molecule) else content.store()
    structures[key := f"molecule_{node.uuid.replace('-', '')}"] = node
    electrons = sum(atomic_numbers.get(symbol, 0) * count for symbol, count in node.get_composition().items())
    return row | {"structure": key, "electrons": electrons}


class BatchWorkChain(StudyWorkChain):
    """Its `parameters` hold the `rows` of the list, and may hold a `scan` and the settings that `relax` them."""

    KIND = "batch"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input_namespace(
            "structures", valid_type=orm.StructureData, dynamic=True, required=False, help="Those that the rows name."
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str,
        inputs: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        relax: bool = False,
        group: str | None = None,
    ) -> ProcessBuilder:
        """`inputs` are files, folders, SMILES, structure nodes and AiiDA groups. The runs join the `group`."""
        settings, structures = settings_from_protocol(protocol, overrides), dict[str, orm.StructureData]()
        builder: Any = cls._builder(code, settings, {}, options)
        check_names(settings, basis_texts(builder.basis_files))
        rows = [
            _row(record, structures)
            for record in collect(inputs if isinstance(inputs, list | tuple) else [inputs], settings)
        ]
        relaxation = relaxation_settings(settings, "all").as_json() if relax else None
        builder.parameters = orm.Dict({"kind": cls.KIND, "rows": rows, "relax": relaxation})
        builder.structures = structures
        if group:
            builder.group = orm.Str(group)
        return builder

    def structures(self) -> dict[str, orm.StructureData]:
        return dict(sorted(self.inputs.get("structures", {}).items()))

    def rows(self) -> list[dict[str, Any]]:
        """Without any in the parameters, each structure is one, and its label is its name."""
        listed = [{"name": node.label or key, "structure": key} for key, node in self.ctx.structures.items()]
        return self.inputs.parameters.get("rows") or listed

    def next_runs(self) -> list[Planned]:
        parameters, rows = self.inputs.parameters.get_dict(), self.rows()
        runs = []
        for variant in variants(parameters.get("scan", [])):
            settings = vary(self.settings, variant).as_json()
            for position, row in enumerate(rows):
                member = Member.of(
                    row["name"], {} if row.get("failure") else variant, str(position), row.get("failure")
                )
                planned = Planned(
                    member,
                    row.get("structure", ""),
                    settings,
                    group=row.get("structure") or str(row.get("smiles")),
                    relax=parameters.get("relax"),
                    smiles=row.get("smiles"),
                    record={key: row[key] for key in ("name", "fields")} if "fields" in row else None,
                    place=row.get("place", ""),
                    weight=row.get("electrons", 0),
                )
                runs.append(planned)
        return runs
