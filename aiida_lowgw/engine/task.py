"""What a stage is handed: its inputs and its parents' files, and nothing else."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from .numerics import Numerics
from .runtime.resources import Resources
from .runtime.storage import StageFile
from .system import Lattice, System

Inputs = TypeVar("Inputs")


def file_name(stage: str) -> str:
    return f"{stage}.h5"


@dataclass(frozen=True)
class Task(Generic[Inputs]):
    """`system`, `settings` and `numerics` have only the fields that the stage declares. So `fingerprint`, their hash,
    can miss nothing that the result depends on."""

    stage: str
    system: System
    settings: Inputs
    numerics: Numerics
    resources: Resources
    fingerprint: str
    parents: Mapping[str, tuple[Path, str]]
    """The folder and the fingerprint of each."""
    lattice: Lattice | None = None

    @classmethod
    def whole(cls, system: System, settings: Inputs, numerics: Numerics, resources: Resources) -> Task[Inputs]:
        """With nothing hidden, for a plan of all stages."""
        return cls("", system, settings, numerics, resources, "", {})

    def path(self, folder: Path) -> Path:
        return folder / file_name(self.stage)

    def parent(self, stage: str) -> StageFile:
        """An earlier stage's file, which must have been made for these inputs."""
        folder, fingerprint = self.parents[stage]
        return StageFile(folder / file_name(stage), fingerprint)
