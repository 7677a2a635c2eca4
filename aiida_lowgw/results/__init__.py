"""Analyses, queries, tables, plots and the report. `runs_table` is its public part."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

__all__ = ["runs_table"]


def runs_table(
    *ids: int | str,
    study: int | str | None = None,
    group: str | None = None,
    where: str | Sequence[str] = (),
    levels: bool = False,
    states: bool = False,
) -> Any:
    """The finished runs of the loaded AiiDA profile as a pandas table, with the columns of `lowgw results export`.

    The arguments choose runs as that command's options do, as in `where="gap<7"`. With `levels`, each level has a
    row, and with `states` each excitation.
    """
    import pandas

    from .export import row_kind, table_rows
    from .filters import Condition
    from .queries import select

    conditions = [Condition.parse(text) for text in ([where] if isinstance(where, str) else where)]
    runs = select(list(map(str, ids)), None if study is None else str(study), group, conditions)[0]
    header, rows = table_rows([run.document for run in runs if run.document], row_kind(levels, states))
    return pandas.DataFrame(rows, columns=header)
