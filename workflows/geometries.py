"""The geometry of a run: where it came from, and how it serves another run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from aiida import orm

from aiida_lowgw.calculations.nodes import molecule_of, structure_node
from aiida_lowgw.calculations.processes import calcfunction
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.results import queries
from aiida_lowgw.systems.molecule import Molecule, relaxed_with


@calcfunction
def in_state(structure: orm.StructureData, state: orm.Dict) -> orm.StructureData:
    """The same atoms with another charge and spin."""
    return structure_node(replace(molecule_of(structure), **state.get_dict()), structure.label)


def origin_of(structure: orm.StructureData) -> str | None:
    """As in a result's `geometry`, if the provenance knows more than the structure's notes."""
    creator: Any = structure.creator
    if creator and creator.process_label == in_state.__name__:
        return origin_of(creator.inputs.structure)
    if creator and creator.process_type == "aiida.calculations:lowgw.relax":
        return relaxed_with(Settings.parse(creator.inputs.settings.get_dict()))
    return None


def computed_structure(identifier: str) -> tuple[orm.StructureData, dict[str, Any]]:
    """Of a finished run, with its document."""
    if queries.is_study(run := queries.load(identifier)):
        raise InputError(f"{identifier} is a study. Give the id of a run: lowgw results list {identifier} shows them.")
    if (document := queries.document(run)) is None:
        raise InputError(f"The run {identifier} has no result: it is {queries.state(run)}. Give a finished one.")
    return (run.outputs.output_structure if "output_structure" in run.outputs else run.inputs.structure), document


def molecule_of_run(identifier: str, charge: int | None = None, spin: int | None = None) -> Molecule:
    """In the run's state, as far as none is given. Another charge gets its lowest spin."""
    structure, document = computed_structure(identifier)
    if charge in (None, document["settings"]["charge"]):
        charge, spin = document["settings"]["charge"], document["settings"]["spin"] if spin is None else spin
    return replace(molecule_of(structure), charge=charge, spin=spin)


def structure_of_run(identifier: str, settings: Settings) -> orm.StructureData:
    """Likewise, as a node: the run's own if that has the state."""
    structure, wanted = computed_structure(identifier)[0], molecule_of_run(identifier, settings.charge, settings.spin)
    stated = molecule_of(structure)
    if (stated.charge or 0, stated.spin or 0) == (wanted.charge, wanted.spin):
        return structure
    return in_state(structure, orm.Dict({"charge": wanted.charge, "spin": wanted.spin}))
