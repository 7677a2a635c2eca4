"""All that we use of AiiDA beyond its public interface. test_aiida_internals.py tells when it changes."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from aiida import orm


def plain_rows(query: orm.QueryBuilder) -> list[list[Any]]:
    """As `query.all()`, which searches every value of every row for nodes, and so takes most of a list's time."""
    return list(query.backend.query().iterall(query.as_dict(), None))


def add_groups(archive: Path, groups: Iterable[tuple[orm.Group, Collection[int]]], user: orm.User) -> None:
    """Add groups to an archive, each with only these of its nodes, by id. `create_archive` takes a group whole."""
    from aiida.tools.archive.abstract import get_format

    with get_format().open(archive, mode="a") as writer:
        for group, nodes in groups:
            row = {key: getattr(group, key) for key in ("uuid", "label", "type_string", "time")}
            writer.bulk_insert(orm.EntityTypes.GROUP, [row | {"id": group.pk, "user_id": user.pk}], allow_defaults=True)
            members = [{"dbgroup_id": group.pk, "dbnode_id": pk} for pk in nodes]
            writer.bulk_insert(orm.EntityTypes.GROUP_NODE, members, allow_defaults=True)
