"""Finding runs and studies in the profile, and their JSON documents."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.common import LinkType, MultipleObjectsError, NotExistent

from ..engine.errors import InputError, suggestion
from ..engine.settings import Settings

RUN = "aiida.workflows:lowgw.gw"
STUDIES = {f"aiida.workflows:lowgw.{kind}": kind for kind in ("convergence", "gw100", "phosphorene")}
Document = dict[str, Any]


def is_study(node: orm.Node) -> bool:
    return node.process_type in STUDIES


def state(node: orm.ProcessNode) -> str:
    if node.is_finished:
        return "done" if node.is_finished_ok else "failed"
    return node.process_state.value if node.process_state else "created"


def load(identifier: str) -> orm.WorkChainNode:
    """By id, or by UUID or the start of one."""
    by_id = [{"pk": int(identifier)}] if re.fullmatch(r"[0-9]{1,15}", identifier) else []
    for lookup in [*by_id, {"uuid": identifier}]:
        try:
            node = orm.load_node(**lookup)  # type: ignore[arg-type]
        except (NotExistent, MultipleObjectsError, ValueError):
            continue
        if isinstance(node, orm.WorkChainNode) and (node.process_type == RUN or is_study(node)):
            return node
    raise InputError(f"There is no run or study {identifier!r} in this profile. lowgw results list shows the ids.")


def _run_of(result: orm.Node) -> orm.WorkChainNode:
    return result.base.links.get_incoming(link_type=LinkType.CREATE).one().node.caller  # type: ignore[attr-defined]


def members(study: orm.WorkChainNode) -> list[tuple[Document, orm.WorkChainNode]]:
    """The members that have a result, with their runs. A run may belong to several studies."""
    if "output_parameters" not in study.outputs:
        return []
    results = study.base.links.get_outgoing(link_type=LinkType.RETURN).nested().get("results", {})
    return [
        (member, _run_of(results[member["key"]]))
        for member in study.outputs.output_parameters["members"]
        if member["key"] in results
    ]


def document(node: orm.WorkChainNode) -> Document:
    """What `--json` prints, for a process that has a result."""
    result = node.outputs.output_parameters.get_dict() | {"uuid": node.uuid}
    if is_study(node):
        result["runs"] = [
            document(run) | {"name": member["name"], "variant": member["variant"]} for member, run in members(node)
        ]
        del result["members"]
    elif "total_energy" not in result:  # version 0.1.0 kept it among the details, and had no X2C
        result |= {"total_energy": result["details"]["dft"]["total_energy"], "s_squared": None, "stability": "untested"}
        result["settings"] |= {"broken_symmetry": False, "stability": False, "relativity": "none"}
    return result


def _composition(formula: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    for element, count in re.findall(r"([A-Z][a-z]?)(\d*)", formula):
        counts[element] += int(count or 1)
    return counts


def _matches(run: Document, formula: str | None, settings: Mapping[str, Any]) -> bool:
    if formula and formula.lower() != run["formula"].lower() and _composition(formula) != _composition(run["formula"]):
        return False
    return all(str(run["settings"].get(key)).lower() == str(value).lower() for key, value in settings.items())


def _of_type(types: Sequence[str]) -> list[orm.WorkChainNode]:
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={"process_type": {"in": list(types)}}, tag="node")
    return query.order_by({"node": ["ctime", "id"]}).all(flat=True)


def select(
    identifiers: Sequence[str] = (),
    formula: str | None = None,
    study: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> tuple[list[orm.WorkChainNode], list[orm.WorkChainNode]]:
    """Runs and studies, oldest first. `study` is an id or a kind. With a filter on formula or
    settings, only finished runs count, and no study."""
    for key in (settings or {}).keys() - Settings.model_fields.keys():
        raise InputError(f"There is no setting {key!r} to filter by.{suggestion(key, Settings.model_fields)}")
    parsed = Settings.parse(settings or {}).as_json()
    wanted = {key: parsed[key] for key in settings or {}}
    nodes = [load(identifier) for identifier in identifiers]
    if study:
        kind = {"converge": "convergence"}.get(study, study)
        nodes += _of_type([f"aiida.workflows:lowgw.{kind}"]) if kind in STUDIES.values() else [load(study)]
    if identifiers or study:
        studies = [node for node in nodes if is_study(node)]
        listed = [node for node in nodes if not is_study(node)] + [run for node in studies for _, run in members(node)]
        runs = list({run.uuid: run for run in listed}.values())
    else:
        runs, studies = _of_type([RUN]), _of_type(list(STUDIES))
    if formula or wanted:
        return [run for run in runs if run.is_finished_ok and _matches(document(run), formula, wanted)], []
    return runs, studies


def spectra(run: orm.WorkChainNode) -> dict[tuple[int, int], Any]:
    """Per (spin, index): the rows ω, Re Σᶜ(ω) and A(ω)."""
    arrays = run.outputs.spectra
    return dict(zip(map(tuple, arrays.get_array("levels").tolist()), arrays.get_array("curves"), strict=True))
