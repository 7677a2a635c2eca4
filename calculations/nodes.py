"""Between AiiDA's data nodes and the engine's inputs."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Mapping
from functools import lru_cache
from pathlib import PurePath
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import AttributeDict

from aiida_lowgw.engine.basis.files import read_files
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.system import BOHR, Lattice
from aiida_lowgw.systems.molecule import Molecule, check_atom_count
from aiida_lowgw.systems.phosphorene import Cell
from aiida_lowgw.systems.preparation import Prepared, prepare

from .lookup import CONTENT, newest_with

RUNS_AT_ONCE = 1024  # for so many, what their stages ask for again and again stays in memory
SOURCE = "lowgw"  # the attribute of a StructureData with the charge, spin, notes and ghosts of its file


def structure_node(molecule: Molecule, label: str = "") -> orm.StructureData:
    node = orm.StructureData(
        pbc=(False, False, False), label=label[:255], description=molecule.title[:1000].replace("\0", "")
    )
    for symbol in dict.fromkeys(molecule.symbols):
        node.append_kind(orm.Kind(symbols=symbol, name=symbol))
    # Set at once: appending sites one by one is quadratic.
    sites = [
        {"kind_name": symbol, "position": position}
        for symbol, position in zip(molecule.symbols, molecule.positions.tolist(), strict=True)
    ]
    source = {key: getattr(molecule, key) for key in ("charge", "spin", "notes", "ghosts")}
    node.base.attributes.set_many({"sites": sites, SOURCE: source})
    return node


def cell_node(cell: Cell) -> orm.StructureData:
    """A sheet, which is periodic along its two vectors."""
    node = orm.StructureData(cell=[*cell.vectors.tolist(), [0, 0, 0]], pbc=(True, True, False), label="monolayer")
    for symbol, position in zip(cell.symbols, cell.positions.tolist(), strict=True):
        node.append_atom(symbols=symbol, position=position)
    return node


def cell_of(node: orm.StructureData) -> Cell:
    atoms = node.get_ase()
    return Cell(atoms.cell[:2], atoms.get_chemical_symbols(), atoms.positions)


def lattice_of(inputs: Mapping[str, Any]) -> Lattice | None:
    """From the ports `structure` and `kpoints`, if there is the second."""
    if "kpoints" not in inputs:
        return None
    (*mesh, across), offset = inputs["kpoints"].get_kpoints_mesh()
    if across != 1 or any(offset) or min(mesh) < 1:
        raise InputError("A sheet takes a mesh of k-points such as [8, 6, 1], with no offset.")
    return Lattice(vectors=(cell_of(inputs["structure"]).vectors / BOHR).tolist(), kpoints=mesh)


def stored_once(node: orm.StructureData) -> orm.StructureData:
    """The profile's node with these atoms, charge, spin, title and notes; this one, stored, if there is none."""
    if node.is_stored:
        return node
    content = [node.description, *(node.base.attributes.get(key, None) for key in ("sites", "kinds", "cell", SOURCE))]
    key = hashlib.sha256(json.dumps([content, node.pbc], sort_keys=True).encode()).hexdigest()
    found = newest_with(CONTENT, key)
    if not found:
        node.base.extras.set(CONTENT, key)
    return found[-1] if found else node.store()


@lru_cache(maxsize=4 * RUNS_AT_ONCE)
def _outputs(uuid: str, pk: int) -> AttributeDict:
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": pk}, tag="process")
    query.append(orm.Data, with_incoming="process", project="*", edge_project="label")
    return AttributeDict({label: node for node, label in query.all()})


def outputs_of(process: Any) -> AttributeDict:
    """Of a process that has ended, in one query. Its `outputs` take one for every use."""
    return _outputs(process.uuid, process.pk)


def molecule_of(node: orm.StructureData) -> Molecule:
    if node.is_alloy or node.has_vacancies:
        raise InputError("The structure has mixed or partly occupied sites. Give each site one element.")
    elements, sites = {kind.name: kind.symbol for kind in node.kinds}, node.base.attributes.get("sites", [])
    check_atom_count(len(sites))
    source = node.base.attributes.get(SOURCE, {})
    return Molecule(
        [elements[site["kind_name"]] for site in sites],
        np.array([site["position"] for site in sites], dtype=float),
        node.description,
        source.get("charge"),
        source.get("spin"),
        list(source.get("notes", [])),
        list(source.get("ghosts", [])),
    ).check(node.base.attributes.get("cell", None), node.pbc)


def basis_file_nodes(*settings: Settings) -> dict[str, orm.SinglefileData]:
    """The files that settings name, for a `basis_files` port. A node's label is its name there."""
    files = {choice: text for one in settings for choice, text in read_files(one).items()}
    return {
        f"file_{k}": orm.SinglefileData(
            io.BytesIO(text.encode()), filename=PurePath(choice).name, label=choice[:255], description=choice
        )
        for k, (choice, text) in enumerate(files.items())
    }


@lru_cache(maxsize=8)
def _stored_text(uuid: str) -> str:
    """Each stage asks for it several times, and the repository is slow."""
    return orm.load_node(uuid).get_content(mode="r")  # type: ignore[attr-defined]


def basis_texts(nodes: Mapping[str, orm.SinglefileData]) -> dict[str, str]:
    """By the names that settings may call them. A file that was read from a path answers to that path, which is its
    description, and not to its last part. Any other answers to its file name, if no other has it. All to their port."""
    texts = {port: _stored_text(n.uuid) if n.is_stored else n.get_content(mode="r") for port, n in nodes.items()}
    paths = {port: node.description for port, node in nodes.items() if node.description}
    names = {port: n.filename for port, n in nodes.items() if PurePath(paths.get(port, "")).name != n.filename}
    unique = {port: name for port, name in names.items() if list(names.values()).count(name) == 1}
    return texts | {name: texts[port] for port, name in (*unique.items(), *paths.items())}


@lru_cache(maxsize=RUNS_AT_ONCE)
def _stored_molecule(uuid: str) -> Molecule:
    """Each attribute of a stored node costs a query."""
    return molecule_of(orm.load_node(uuid))  # type: ignore[arg-type]


def prepare_nodes(
    structure: orm.StructureData, settings: Mapping[str, Any], files: Mapping[str, orm.SinglefileData]
) -> Prepared:
    molecule = _stored_molecule(structure.uuid) if structure.is_stored else molecule_of(structure)
    key = [
        molecule.symbols,
        molecule.positions.tolist(),
        molecule.charge,
        molecule.spin,
        molecule.notes,
        molecule.ghosts,
        dict(settings),
        basis_texts(files),
    ]
    return _prepare(json.dumps(key))


@lru_cache(maxsize=RUNS_AT_ONCE)
def _prepare(key: str) -> Prepared:
    """Every stage of a run, and each one's validation, asks for the same."""
    symbols, positions, *stated, settings, files = json.loads(key)
    return prepare(Molecule(symbols, np.array(positions), "", *stated), Settings.parse(settings), files)


def prepare_inputs(inputs: Mapping[str, Any]) -> Prepared:
    """From the ports `structure`, `settings` and `basis_files` of a process; with `kpoints`, for one cell's atoms."""
    structure = inputs["structure"]
    if lattice_of(inputs):
        structure = structure_node(Molecule((cell := cell_of(structure)).symbols, cell.positions))
    return prepare_nodes(structure, inputs["settings"].get_dict(), inputs.get("basis_files", {}))


def validate_inputs(inputs: Mapping[str, Any], port: Any) -> str | None:
    try:
        if "structure" in inputs and "settings" in inputs:
            prepare_inputs(inputs)
    except InputError as error:
        return str(error)
    return None
