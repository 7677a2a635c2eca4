"""Finding nodes by the extras that say what they hold.

The database has no index on extras, so each search would read all nodes of a kind. We read them once, and after that
only those that have changed.
"""

from __future__ import annotations

from collections import defaultdict
from datetime import timedelta
from functools import cache
from typing import Any

from aiida import orm
from aiida.common import timezone
from aiida.manage import get_manager

from aiida_lowgw.aiida_internals import plain_rows

CONTENT, FINGERPRINT, RUN = EXTRAS = "lowgw_content", "lowgw_fingerprint", "lowgw_run"
"""Of a structure, of a stage's job, and of a whole run."""
LATE_COMMIT = timedelta(seconds=5)  # after which another worker's change is visible


class _Index:
    def __init__(self) -> None:
        self._ids: dict[tuple[str, str], set[int]] = defaultdict(set)
        self._unread: list[dict[str, Any]] = []
        self._last_id = 0

    def ids(self, extra: str, value: str) -> list[int]:
        """An imported node is new by its id alone."""
        now, filters = timezone.now(), [{"or": [{"extras": {"has_key": key}} for key in EXTRAS]}, *self._unread]
        project = ["id", *(f"extras.{key}" for key in EXTRAS)]
        for pk, *values in plain_rows(orm.QueryBuilder().append(orm.Node, filters={"and": filters}, project=project)):
            self._last_id = max(self._last_id, pk)
            for key in zip(EXTRAS, values, strict=True):
                if key[1] is not None:
                    self._ids[key].add(pk)
        self._unread = [{"or": [{"mtime": {">": now - LATE_COMMIT}}, {"id": {">": self._last_id}}]}]
        return list(self._ids.get((extra, value), ()))


@cache
def _index(profile: str) -> _Index:
    return _Index()


def newest_with(extra: str, value: str) -> list[Any]:
    """The nodes with one of the `EXTRAS`, newest first."""
    if not (ids := _index(get_manager().get_profile().uuid).ids(extra, value)):  # type: ignore[union-attr]
        return []
    query = orm.QueryBuilder().append(orm.Node, filters={"id": {"in": ids}, f"extras.{extra}": value}, tag="node")
    return query.order_by({"node": {"id": "desc"}}).all(flat=True)
