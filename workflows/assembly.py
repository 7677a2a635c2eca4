"""The calcfunctions that make the result of a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_lowgw.calculations.nodes import prepare_nodes
from aiida_lowgw.calculations.processes import calcfunction
from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.engine.result import Result
from aiida_lowgw.systems.preparation import Prepared

from .accuracy import with_accuracy
from .geometries import origin_of

PARTS = ("smaller", "larger")  # of a basis-set limit


def _prepared(structure: orm.StructureData, settings: orm.Dict, nodes: Mapping[str, Any]) -> Prepared:
    files = {key.removeprefix("basis_"): node for key, node in nodes.items() if isinstance(node, orm.SinglefileData)}
    return prepare_nodes(structure, settings.get_dict(), files)


def _document(result: Result, structure: orm.StructureData, nodes: Mapping[str, Any]) -> orm.Dict:
    record = nodes["record"].get_dict() if "record" in nodes else {"name": structure.label, "fields": []}
    words = {"title": structure.description, "geometry": origin_of(structure) or result.geometry}
    return orm.Dict(with_accuracy(result).as_json() | record | words)


@calcfunction
def assemble_result(structure: orm.StructureData, settings: orm.Dict, **nodes: Any) -> orm.Dict:
    """The result document, from the stages' reports."""
    prepared = _prepared(structure, settings, nodes)
    reports = {stage: nodes[stage].get_dict() for stage in ("relax", *stages_of(prepared.settings)) if stage in nodes}
    return _document(prepared.result(reports), structure, nodes)


@calcfunction
def extrapolate_result(structure: orm.StructureData, settings: orm.Dict, runs: orm.List, **nodes: Any) -> orm.Dict:
    """The document at the basis-set limit, from the results and the shapes of two `runs`, which are UUIDs."""
    results = [Result(**nodes[part].get_dict() | {"uuid": uuid}) for part, uuid in zip(PARTS, runs, strict=True)]
    shapes = [dict(nodes[f"{part}_shapes"].get_iterarrays()) for part in PARTS]
    result = _prepared(structure, settings, nodes).limit(results, shapes)
    if "relax" in nodes:
        report = nodes["relax"].get_dict()
        result.timings["relax"], result.warnings = report.pop("seconds"), report.pop("warnings") + result.warnings
        result.details = result.details | {"relax": report}
    return _document(result, structure, nodes)
