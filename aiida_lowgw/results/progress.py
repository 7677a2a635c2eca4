"""How far a study is. Its lane notes each member that ends, as a row of its log, which costs the same at any length."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from aiida import orm
from aiida.common import timezone

from ..aiida_internals import plain_rows

LANE = "aiida.workflows:lowgw.lane"
NOTES = "lowgw.progress"  # the logger name of those rows
IN_EXTRAS = ("lowgw_finished", "lowgw_failures")  # where the lanes of earlier releases have them

Progress = tuple[dict[str, str], dict[str, str]]
"""By member: the UUIDs of the runs that have a result, and the messages of those that failed."""


def note(lane: orm.ProcessNode, member: str, **outcome: str) -> None:
    """The `outcome` is a `run` or a `failure`."""
    orm.Log(timezone.now(), NOTES, "DEBUG", lane.pk, member, outcome)  # type: ignore[arg-type]


def of_lanes(lanes: Sequence[int | None]) -> Progress:
    filters = {"loggername": NOTES, "dbnode_id": {"in": list(lanes)}}
    rows = plain_rows(orm.QueryBuilder().append(orm.Log, filters=filters, project=["message", "metadata"]))
    finished, failures = ({member: one[key] for member, one in rows if key in one} for key in ("run", "failure"))
    return finished, failures


def of_study(study: Any) -> Progress:
    """As it is in the database now."""
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={"id": study.pk}, tag="study")
    query.append(orm.WorkChainNode, with_incoming="study", filters={"process_type": LANE}, project=["id", "extras"])
    lanes = dict(query.all())  # type: ignore[arg-type]
    progress = of_lanes(list(lanes)) if lanes else ({}, {})
    for extras in lanes.values():
        for notes, key in zip(progress, IN_EXTRAS, strict=True):
            notes.update(extras.get(key, {}))
    return progress
