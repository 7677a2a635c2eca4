"""The input of one stage, and the fingerprint that tells which inputs its file depends on."""

from __future__ import annotations

import hashlib
import json
import re
from pathlib import Path
from typing import Any, Literal

from .. import __version__
from .runtime.log import LINE
from .runtime.models import Frozen
from .runtime.resources import Resources
from .runtime.storage import StageFile
from .settings import Settings
from .system import Lattice, System

INPUT, OUTPUT = "input.json", "output.json"
ORBITALS = "orbitals.npy"
"""Beside the input, if the settings name `orbitals`: as [spin, AO, orbital], the occupied ones alone."""
RESULTS_VERSIONS = {"0.1.0": 1, "0.2.0": 2}
"""Of each release whose jobs this engine runs. A release that changes results gets a new number, so that no earlier
stage is reused for a new run, while a job of an earlier release still finds its own files."""
RESULTS_VERSION = RESULTS_VERSIONS[__version__]
STARTED = "lowgw-engine: started"
"""The engine's first line, by which a failed launch is told from a later fault."""
EXCHANGE_WINDOW = 8
"""The DFT stage computes Σx for at least so many levels on each side, so that runs can share it."""

PARENTS: dict[str, tuple[str, ...]] = {
    "dft": (),
    "integrals": (),
    "screening": ("dft", "integrals"),
    "self_energy": ("dft", "integrals", "screening"),
    "evgw0": ("self_energy",),
    "evgw": ("dft", "integrals", "screening", "self_energy"),
    "core": ("dft", "integrals", "screening"),
    "bse": ("dft", "integrals", "screening", "self_energy"),
    "relax": (),
    "periodic": (),
    "check": (),
}
_SYSTEM_KEYS = {
    "dft": {"kinds", "coordinates", "electrons", "charge", "basis", "ecp"},
    "relax": {"kinds", "coordinates", "electrons", "charge", "basis", "ecp"},
    "integrals": {"kinds", "coordinates", "basis", "ri_basis"},
    "periodic": {"kinds", "coordinates", "basis"},
}
_SETTINGS_KEYS = {
    "dft": {"xc", "exchange", "grid_level"},
    "relax": {"xc", "grid_level"},
    "integrals": {"cutoff", "filter"},
    "screening": {"points", "algorithm"},
    "self_energy": {"continuation"},
    "bse": {"bse", "bse_spin", "tda"},
}
_MEAN_FIELD_KEYS = {"broken_symmetry", "stability", "relativity"}
_LATER_KEYS = {
    "dft": {*_MEAN_FIELD_KEYS, "orbitals", "core"},
    "relax": {*_MEAN_FIELD_KEYS, "free_atoms"},
    "screening": {"separable_ratio", "subspace", "frozen_core"},
}


def stages_of(settings: Settings) -> tuple[str, ...]:
    later = settings.loop, "core" if settings.core else None, "bse" if settings.bse else None
    return ("dft", "integrals", "screening", "self_energy", *filter(None, later))


def parents_of(stage: str, settings: Settings) -> tuple[str, ...]:
    """The BSE also needs the loop, if there is one."""
    return (*PARENTS[stage], settings.loop) if stage == "bse" and settings.loop else PARENTS[stage]


def last_words(output: str) -> str:
    """The last line of a killed engine's output that is not its own log."""
    lines = (line.strip() for line in reversed(output.splitlines()) if line.strip("= ") and STARTED not in line)
    return next((line for line in lines if not re.match(LINE, line)), "it left no message")[:200]


def file_name(stage: str) -> str:
    return f"{stage}.h5"


class Job(Frozen):
    """What `lowgw-engine STAGE input.json` reads."""

    format_version: Literal[1] = 1
    version: str = __version__
    stage: str
    system: System
    settings: Settings
    resources: Resources = Resources()
    parents: dict[str, Path] = {}
    """The folder of each earlier stage."""
    restart: Path | None = None
    """The folder of an attempt that was cut short."""
    lattice: Lattice | None = None
    """Of the periodic stage."""

    @property
    def spins(self) -> int:
        """The number of spin channels."""
        return 2 if self.system.electrons[0] != self.system.electrons[1] or self.settings.broken_symmetry else 1

    @property
    def exchange_window(self) -> tuple[int, int]:
        occupied, unoccupied = self.settings.window
        return max(occupied, EXCHANGE_WINDOW), max(unoccupied, EXCHANGE_WINDOW)

    def fingerprint(self, stage: str | None = None) -> str:
        stage = stage or self.stage
        inputs: list[Any] = [
            RESULTS_VERSIONS[self.version],
            stage,
            self.system.model_dump(include=_SYSTEM_KEYS.get(stage, set())),
            self.settings.model_dump(include=_SETTINGS_KEYS.get(stage, set())),
            {"dft": self.exchange_window, "self_energy": self.settings.window}.get(stage),
            [self.fingerprint(parent) for parent in parents_of(stage, self.settings)],
        ]
        # Settings that came later count only if they are changed, so that earlier files keep their fingerprints.
        inputs += self.settings.model_dump(include=_LATER_KEYS.get(stage, set()), exclude_defaults=True).items()
        inputs += [self.lattice.model_dump()] if self.lattice else []
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()

    def path(self, folder: Path) -> Path:
        return folder / file_name(self.stage)

    def parent(self, stage: str) -> StageFile:
        """An earlier stage's file, which must have been made for this job's inputs."""
        return StageFile(self.parents.get(stage, Path()) / file_name(stage), self.fingerprint(stage))
