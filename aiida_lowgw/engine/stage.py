"""How a stage declares itself. The order of a run, fingerprints, CalcJobs, options, the plan and tables follow from it.

A declaration stands in the `__init__.py` of the stage's folder, and imports no physics. Beside it, `stage.py` has
`run(task, team, folder)`, and `cost.py` has `cost(sizes)`; these are imported only when they are needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

from pydantic import BaseModel

from .runtime.models import Validated
from .system import System

Document = Mapping[str, Any]
"""A result, as JSON."""


class Column(NamedTuple):
    """A number of a run, for `--where`, exports and `results show`. `value` gives None for a run without it."""

    name: str
    value: Callable[[Document], float | None]
    unit: str = "eV"
    label: str = ""
    """Under which a run's summary prints it, if at all."""


class Number(NamedTuple):
    """As a `Column`, for one of several entries of a run, such as its second excitation. It may be a word."""

    name: str
    value: float | str | None
    unit: str = "eV"
    is_watched: bool = False
    """If so, `lowgw converge` holds it to the tolerance, as it does each labelled column in eV but an error."""


class Listing(NamedTuple):
    """A table of a run, with a row for each of its `entries`."""

    entries: Callable[[Document], Sequence[Document]]
    title: Callable[[Document], str]
    cells: Mapping[str, Callable[[Document, Document], str]]
    """For each header: from the run and the entry to the text."""


@dataclass(frozen=True, eq=False, repr=False)
class Stage:
    name: str
    package: str
    summary: str
    inputs: type[Validated] = Validated
    """The settings that it sees. Those made by `setting` join `Settings`; the others are properties of `Settings`."""
    parents: tuple[Stage, ...] = ()
    """Those whose results it reads, as far as they are wanted."""
    system: tuple[str, ...] = ()
    """The fields of `System` that it sees, beyond what its parents see."""
    numerics: tuple[str, ...] = ()
    """Likewise, of `Numerics`."""
    wanted: Callable[[Any], bool] = lambda settings: True
    check: Callable[[System, Any], object] = lambda system, settings: None
    """Refuses what the stage cannot do, before any work."""
    report: type[BaseModel] | None = None
    """Its fields join the result. The stage gives them in the `meta` of its file."""
    columns: tuple[Column, ...] = ()
    numbers: Callable[[Document], Iterable[Number]] = lambda run: ()
    listings: tuple[Listing, ...] = ()
    default_levels: tuple[int, int] = (0, 0)
    """So many levels it wants at least, unless `levels` is given."""
    needs_whole_w: bool = False
    """If so, a run with it takes no static subspace by default."""
    keeps_orbitals: bool = False
    """If so, its file is small and dear, and cleaning leaves it."""
    is_periodic: bool = False
    """If so, it takes a lattice with k-points, and runs on one rank."""

    def __repr__(self) -> str:
        return f"<Stage {self.name}>"

    def module(self, name: str) -> ModuleType:
        return import_module(f"{self.package}.{name}")

    def parents_for(self, settings: Any) -> tuple[Stage, ...]:
        return tuple(parent for parent in self.parents if parent.wanted(settings))

    def sees(self, part: str) -> set[str]:
        """The fields of "system" or "numerics" that it or any stage before it depends on."""
        return set(getattr(self, part)).union(*(parent.sees(part) for parent in self.parents))
