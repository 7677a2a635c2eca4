"""Finding runs and studies in the profile, and their JSON documents. A list takes a few queries, however long it is."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent

from ..aiida_internals import plain_rows
from ..engine.errors import InputError
from . import progress
from .compat import upgraded_run
from .filters import Condition
from .members import failures as failed_members

RUN = "aiida.workflows:lowgw.gw"
STUDIES = {f"aiida.workflows:lowgw.{kind}": kind for kind in ("batch", "convergence", "gw100", "phosphorene")}
MEMBERS = "lowgw_members"  # the extra of a study with the members that it has planned
RESULT = {"label": "output_parameters"}
AT_ONCE = 900  # values in one query; SQLite has a limit

Document = dict[str, Any]


@dataclass(frozen=True)
class Run:
    pk: int
    uuid: str
    created: datetime
    state: str
    document: Document | None
    """What `--json` prints, if it has a result."""

    @property
    def node(self) -> Any:
        return orm.load_node(self.pk)


def is_study(node: orm.Node) -> bool:
    return node.process_type in STUDIES


def _state(process_state: str | None, exit_status: int | None) -> str:
    return ("failed" if exit_status else "done") if process_state == "finished" else process_state or "created"


def state(node: orm.ProcessNode) -> str:
    return _state(node.process_state and node.process_state.value, node.exit_status)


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


def _run_document(stored: Document, uuid: str) -> Document:
    return upgraded_run(stored) | {"uuid": uuid, "fields": dict(stored.get("fields", ()))}


def _run_queries(uuids: Sequence[str] | None, project: list[str]) -> Iterator[orm.QueryBuilder]:
    chunks = (
        [{}] if uuids is None else [{"uuid": {"in": uuids[k : k + AT_ONCE]}} for k in range(0, len(uuids), AT_ONCE)]
    )
    for filters in chunks:
        yield orm.QueryBuilder().append(
            orm.WorkChainNode, filters={"process_type": RUN, **filters}, project=project, tag="run"
        )


def _results(uuids: Sequence[str] | None, project: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for query in _run_queries(uuids, ["uuid"]):
        query.append(orm.Dict, with_incoming="run", edge_filters=RESULT, project=project)
        found.update(query.all() if project == "*" else plain_rows(query))  # type: ignore[arg-type]
    return found


def _parts_of_limits() -> set[str]:
    (query,) = _run_queries(None, [])
    query.append(orm.WorkChainNode, with_incoming="run", filters={"process_type": RUN}, project="uuid")
    return set(query.all(flat=True))


def runs(uuids: Sequence[str] | None = None) -> list[Run]:
    """These, or all but the two parts of each basis-set limit; oldest first."""
    hidden = _parts_of_limits() if uuids is None else set()
    stored, project = (
        _results(uuids, "attributes"),
        ["ctime", "id", "uuid", "attributes.process_state", "attributes.exit_status"],
    )
    return [
        Run(pk, uuid, created, _state(*status), _run_document(stored[uuid], uuid) if uuid in stored else None)
        for created, pk, uuid, *status in sorted(row for query in _run_queries(uuids, project) for row in query.all())
        if uuid not in hidden
    ]


def results_of(finished: Mapping[str, str]) -> dict[str, orm.Dict]:
    """The result node of each member, from the UUID of its run."""
    nodes = _results(list(set(finished.values())), "*")
    return {key: nodes[uuid] for key, uuid in finished.items() if uuid in nodes}


def _membership(study: orm.WorkChainNode) -> tuple[list[Document], dict[str, str]]:
    """All members, and the UUID of the run of each that has a result. A run may belong to several studies."""
    if (
        "output_parameters"
        not in (outputs := study.base.links.get_outgoing(link_label_filter=RESULT["label"])).all_link_labels()
    ):
        finished, failures = progress.of_study(study)
        planned = study.base.extras.get(MEMBERS, [])
        return [one | {"failure": one["failure"] or failures.get(one["key"])} for one in planned], finished
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={"id": study.pk}, tag="study")
    query.append(orm.Dict, with_incoming="study", edge_project="label", tag="result")
    query.append(
        orm.WorkChainNode, with_outgoing="result", filters={"process_type": RUN}, edge_filters=RESULT, project="uuid"
    )
    finished = {label.removeprefix("results__"): uuid for uuid, label in query.all()}
    return outputs.one().node["members"], finished  # type: ignore[index]


def counts(study: orm.WorkChainNode) -> tuple[int, int, int]:
    """Of its members: those that have a result, those that failed, and all."""
    listed, finished = _membership(study)
    return sum(one["key"] in finished for one in listed), sum(bool(one["failure"]) for one in listed), len(listed)


def members(study: orm.WorkChainNode) -> list[Run]:
    """Those that have a result, in the study's order, each under the study's name for it."""
    return _finished_runs(*_membership(study))


def _finished_runs(listed: list[Document], finished: dict[str, str]) -> list[Run]:
    found = {run.uuid: run for run in runs(list(set(finished.values())))}
    return [
        replace(run, document=run.document | {"name": member["name"], "variant": member["variant"]})
        for member in listed
        if (run := found.get(finished.get(member["key"], ""))) and run.document
    ]


def document(node: orm.WorkChainNode) -> Document | None:
    """What `--json` prints. A study that has not ended has its finished runs, and no analysis."""
    if not is_study(node):
        return runs([node.uuid])[0].document
    result: Document = {"schema": 1, "study": STUDIES[node.process_type or ""], "uuid": node.uuid, "state": state(node)}
    if is_complete := "output_parameters" in node.outputs:
        result |= node.outputs.output_parameters.get_dict()
    result.pop("members", None)
    listed, finished = _membership(node)
    failed = failed_members(listed)
    own = [run.document for run in _finished_runs(listed, finished)]
    return result | {
        "complete": is_complete,
        "runs": own,
        "failed": failed,
        "pending": len(listed) - len(own) - len(failed),
    }


def _studies(types: Sequence[str]) -> list[orm.WorkChainNode]:
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={"process_type": {"in": list(types)}}, tag="node")
    return query.order_by({"node": ["ctime", "id"]}).all(flat=True)


def _in_group(label: str) -> list[Run]:
    query = orm.QueryBuilder().append(orm.Group, filters={"label": label}, tag="group")
    if not query.count():
        raise InputError(f"There is no group {label!r}. verdi group list shows the labels.")
    return runs(query.append(orm.WorkChainNode, with_group="group", project="uuid").all(flat=True))


def select(
    identifiers: Sequence[str] = (), study: str | None = None, group: str | None = None, where: Sequence[Condition] = ()
) -> tuple[list[Run], list[orm.WorkChainNode]]:
    """Runs and studies. `study` is an id or a kind. With conditions, only finished runs count, and no study."""
    nodes = [load(identifier) for identifier in identifiers]
    if study:
        kind = {"converge": "convergence"}.get(study, study)
        nodes += _studies([f"aiida.workflows:lowgw.{kind}"]) if kind in STUDIES.values() else [load(study)]
    if identifiers or study or group:
        studies = [node for node in nodes if is_study(node)]
        chosen = runs([node.uuid for node in nodes if not is_study(node)]) + (_in_group(group) if group else [])
        seen = {run.uuid for run in chosen}
        for listed in map(members, studies):  # a run may stand for several rows of one study
            chosen += [run for run in listed if run.uuid not in seen]
            seen |= {run.uuid for run in listed}
    else:
        chosen, studies = runs(), _studies(list(STUDIES))
    for condition in where:
        condition.check(run.document for run in chosen if run.document)
    if where:
        return [run for run in chosen if run.document and all(one.holds(run.document) for one in where)], []
    return chosen, studies


def largest_part(run: orm.WorkChainNode) -> Any:
    """The run itself; of a basis-set limit, the one in the larger basis."""
    parts = run.outputs.output_parameters.get("basis_limit")
    return orm.load_node(parts[-1]["uuid"]) if parts else run


def stage_jobs(run: orm.WorkChainNode) -> dict[str, orm.CalcJobNode]:
    """The job that gave each stage's result, be it this run's or an earlier one's."""
    reports = run.outputs.output_parameters.creator.inputs
    return {
        name: reports[name].creator
        for name in reports
        if isinstance(reports[name].creator, orm.CalcJobNode) and isinstance(reports[name], orm.Dict)
    }


def spectra(run: orm.WorkChainNode) -> dict[tuple[int, int], Any]:
    """Per (spin, index): the rows ω, Re Σᶜ(ω) and A(ω)."""
    arrays = run.outputs.spectra
    return dict(zip(map(tuple, arrays.get_array("levels").tolist()), arrays.get_array("curves"), strict=True))
