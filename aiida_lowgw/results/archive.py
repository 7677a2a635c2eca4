"""An AiiDA archive of chosen runs and studies, which holds nothing else."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from aiida import orm
from aiida.tools.archive import ArchiveExportError, create_archive

from ..aiida_internals import add_groups
from ..engine.errors import LowgwError
from .queries import is_study


def write_archive(path: Path, nodes: Sequence[orm.WorkChainNode], group: str | None = None) -> None:
    """With what led to the nodes, but not their callers: a batch knows all its molecules and columns.

    The `group`, and that of each study, comes along with the chosen runs as its only members.
    """
    try:
        create_archive(nodes, path, overwrite=True, call_calc_backward=False, call_work_backward=False)
    except ArchiveExportError as error:
        raise LowgwError(f"Cannot archive these yet ({error}). Wait until they have ended.") from None
    labels = {group, *(node.inputs.group.value for node in nodes if is_study(node) and "group" in node.inputs)}
    chosen = {node.pk for node in nodes}
    groups = [
        (one, {node.pk for node in one.nodes if node.pk and node.pk in chosen})
        for label in filter(None, labels)
        for one in orm.Group.collection.find({"label": label})
    ]
    if groups:
        add_groups(path, groups, nodes[0].user)
