"""Where structures and mean fields come from. What is computed on the way is a step of the provenance."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import islice
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_lowgw import __version__
from aiida_lowgw.calculations.lookup import CONTENT, newest_with
from aiida_lowgw.calculations.nodes import stored_once, structure_node
from aiida_lowgw.calculations.processes import calcfunction
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.lists import GROUP, MOST_MOLECULES, OPTIONS, Record, is_run_id, name_of, read_list, read_one
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.reading import TooManyError
from aiida_lowgw.systems.smiles import Smiles

from .geometries import computed_structure, structure_of_run

Structure = orm.StructureData | Molecule | Smiles | str | Path | int


@calcfunction
def structure_from_smiles(smiles: orm.Dict) -> orm.StructureData:
    """A minimum in GFN2-xTB of the state that was asked for, or of the lowest."""
    parsed = Smiles(**smiles.get_dict())
    return structure_node(parsed.molecule(), parsed.text)


def embedded(smiles: Smiles) -> orm.StructureData:
    """The geometry of a SMILES, which a profile makes only once."""
    key = json.dumps([__version__, asdict(smiles)])  # another release may make another geometry
    if found := newest_with(CONTENT, key):
        return found[-1]
    node = structure_from_smiles(orm.Dict(asdict(smiles)))
    node.base.extras.set(CONTENT, key)
    return node


def _is_run(structure: Structure) -> bool:
    return isinstance(structure, int | str) and is_run_id(str(structure))


def source_name(structure: str | Path | int) -> str:
    """Of the molecule that a file, a SMILES or a run gives."""
    return computed_structure(str(structure))[1]["name"] if _is_run(structure) else name_of(str(structure))


def as_structure(structure: Structure, settings: Settings | None = None) -> orm.StructureData:
    """A SMILES or a drawing gets the geometry of the charge and the spin in the `settings`."""
    label, settings = "", settings or Settings()
    if isinstance(structure, int) or _is_run(structure):
        return structure_of_run(str(structure), settings)
    if isinstance(structure, str | Path):
        text = str(structure.absolute()) if isinstance(structure, Path) else structure
        label, structure = name_of(text), read_one(text, settings.charge, settings.spin)
    if isinstance(structure, Smiles):
        return embedded(structure.with_state(settings.charge, settings.spin, OPTIONS))
    return stored_once(structure_node(structure, label)) if isinstance(structure, Molecule) else structure


def record_node(name: str, fields: Sequence[Sequence[str]] = ()) -> orm.Dict:
    """For the `record` port of a run."""
    return orm.Dict({"name": name, "fields": [list(pair) for pair in fields]})


def _group_members(group: orm.Group) -> Iterator[Record]:
    """Its structures, and those of its runs."""
    for node in sorted(group.nodes, key=lambda node: node.pk or 0):
        structure: Any = (
            node.inputs.structure if isinstance(node, orm.ProcessNode) and "structure" in node.inputs else node
        )
        if isinstance(structure, orm.StructureData):
            yield Record(node.label or structure.label or structure.get_formula(), structure)
        else:
            yield Record(str(node.pk), InputError(f"Node {node.pk} of the group {group.label} is no structure."))


def _records(one: Any) -> Iterator[Record]:
    if isinstance(one, str) and (one.startswith(GROUP) or not Path(one[:200]).exists()):
        groups = orm.QueryBuilder().append(orm.Group, filters={"label": one.removeprefix(GROUP)}).all(flat=True)
        if one.startswith(GROUP) and not groups:
            raise InputError(f"There is no group {one.removeprefix(GROUP)!r}. verdi group list shows the labels.")
        one = groups[0] if groups else one
    if isinstance(one, Record):
        yield one
    elif isinstance(one, orm.Group):
        yield from _group_members(one)
    elif isinstance(one, orm.StructureData):
        yield Record(one.label or one.get_formula(), one)
    else:
        yield from read_list(str(one))


def _in_state(record: Record, settings: Settings) -> Record:
    if not isinstance(record.content, Smiles):
        return record
    try:
        return replace(record, content=record.content.with_state(settings.charge, settings.spin, OPTIONS))
    except InputError as error:
        return replace(record, content=InputError(f"{record.place or record.name}: {error}"))


def collect(inputs: Sequence[Any], settings: Settings | None = None) -> list[Record]:
    """From files, folders, SMILES, structure nodes, and groups or their labels. `settings` are as in `as_structure`."""
    records = list(islice((record for one in inputs for record in _records(one)), MOST_MOLECULES + 1))
    if len(records) > MOST_MOLECULES:
        raise TooManyError(MOST_MOLECULES)
    if not records:
        raise InputError("The list has no molecule. Give structure files, folders, SMILES or AiiDA groups.")
    return [_in_state(record, settings) for record in records] if settings else records


@calcfunction
def import_mean_field(file: orm.SinglefileData, settings: orm.Dict) -> dict[str, orm.Data]:
    """The structure, the basis and the occupied orbitals in a PySCF checkpoint or a Molden file."""
    from aiida_lowgw.systems.mean_fields import read_mean_field

    read = read_mean_field(file.filename, file.get_content(mode="rb"), Settings.parse(settings.get_dict()))
    return {
        "structure": structure_node(read.molecule, Path(file.filename).stem),
        "settings": orm.Dict(read.settings.as_json()),
        "basis": orm.SinglefileData(io.BytesIO(read.basis.encode()), filename=file.filename),
        "orbitals": orm.ArrayData(read.orbitals),
    }
