"""The input of one stage as it is stored, and the `Task` that the stage gets to see of it."""

from __future__ import annotations

import hashlib
import json
from functools import lru_cache
from pathlib import Path
from typing import Literal

from .. import __version__
from . import compat
from .numerics import Numerics
from .runtime.models import Frozen
from .runtime.resources import Resources
from .settings import Settings
from .stages import STAGES
from .system import Lattice, System
from .task import Task

INPUT, OUTPUT = "input.json", "output.json"
RESULTS_VERSION = 3
"""Part of each fingerprint. A release that changes results raises it, so that no earlier stage is reused."""


def stages_of(settings: Settings) -> tuple[str, ...]:
    return tuple(stage.name for stage in settings.stages)


def parents_of(stage: str, settings: Settings) -> tuple[str, ...]:
    return tuple(parent.name for parent in STAGES[stage].parents_for(settings))


def check_stages(system: System, settings: Settings) -> None:
    for stage in STAGES.values():
        stage.check(system, settings)


@lru_cache(maxsize=1024)
def _resolved(system: str, settings: str) -> Numerics:
    from .resolution import resolve  # it imports the stages' costs

    return resolve(System.model_validate_json(system), Settings.model_validate_json(settings))


class Job(Frozen):
    """What `lowgw-engine STAGE input.json` reads."""

    format_version: Literal[1, 2] = 2
    version: str = __version__
    stage: str
    system: System
    settings: Settings
    numerics: Numerics | None = None
    """None until they are `resolved`, which takes seconds for a large system."""
    resources: Resources = Resources()
    parents: dict[str, Path] = {}
    """The folder of each earlier stage."""
    restart: Path | None = None
    """The folder of an attempt that was cut short."""
    lattice: Lattice | None = None

    @property
    def resolved(self) -> Numerics:
        return self.numerics or _resolved(self.system.model_dump_json(), self.settings.model_dump_json())

    def as_text(self) -> str:
        return self.model_copy(update={"numerics": self.resolved}).model_dump_json(exclude_none=True)

    def _visible(self, name: str) -> tuple[System, Frozen, Numerics]:
        stage = STAGES[name]
        inputs = stage.inputs(**{field: getattr(self.settings, field) for field in stage.inputs.model_fields})
        return self.system.only(stage.sees("system")), inputs, self.resolved.only(stage.sees("numerics"))

    def _fingerprints(self, name: str, known: dict[str, str]) -> dict[str, str]:
        """Add that of a stage, after those of its parents."""
        if name not in known:
            limits = {field for field, about in STAGES[name].inputs.declared().items() if about["is_limit"]}
            parts = [
                [part.model_dump(mode="json", exclude=limits, warnings=False) for part in self._visible(name)],
                [self._fingerprints(parent, known)[parent] for parent in parents_of(name, self.settings)],
                self.lattice and self.lattice.model_dump(),
            ]
            text = json.dumps([RESULTS_VERSION, name, *parts], sort_keys=True)
            known[name] = hashlib.sha256(text.encode()).hexdigest()
        return known

    def fingerprint(self, stage: str | None = None) -> str:
        """The hash of all that a stage can see."""
        stage = stage or self.stage
        if self.version in compat.RELEASES:
            return compat.fingerprint(self, stage)
        return self._fingerprints(stage, {})[stage]

    def task(self) -> Task:
        parents = {
            parent: (self.parents.get(parent, Path()), self.fingerprint(parent))
            for parent in parents_of(self.stage, self.settings)
        }
        return Task(self.stage, *self._visible(self.stage), self.resources, self.fingerprint(), parents, self.lattice)
