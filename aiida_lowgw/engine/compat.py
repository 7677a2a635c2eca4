"""All that exists only to read what earlier releases stored: their jobs, and their stage files."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .integrals.tiling import aux_tiling
from .linalg.stored import Panels
from .runtime.arrays import Array
from .runtime.resources import Resources
from .runtime.storage import PARTIAL, WorkFile
from .runtime.team import Team
from .runtime.units import checksum, mark
from .system import System
from .task import Task, file_name

RELEASES = {"0.1.0": 1, "0.2.0": 2}
"""The number in the fingerprints of each release, by which its jobs still find their own files."""

_SCF = ("kinds coordinates electrons charge basis ecp", "broken_symmetry stability relativity")
_SCREENED = "dft integrals screening"
# For each stage: its parents, its keys of the system and of the settings, and settings that count only if changed.
_DEPENDENCIES = {
    "dft": ("", _SCF[0], "xc exchange grid_level", f"{_SCF[1]} orbitals core"),
    "relax": ("", _SCF[0], "xc grid_level", f"{_SCF[1]} free_atoms"),
    "integrals": ("", "kinds coordinates basis ri_basis", "cutoff filter", ""),
    "periodic": ("", "kinds coordinates basis", "", ""),
    "screening": ("dft integrals", "", "points algorithm", "separable_ratio subspace frozen_core"),
    "self_energy": (_SCREENED, "", "continuation", ""),
    "evgw0": ("self_energy", "", "", ""),
    "evgw": (f"{_SCREENED} self_energy", "", "", ""),
    "core": (_SCREENED, "", "", ""),
    "bse": (f"{_SCREENED} self_energy", "", "bse bse_spin tda", ""),
}
_ORDER = "broken_symmetry stability relativity core separable_ratio subspace frozen_core orbitals free_atoms".split()  # noqa: SIM905


def fingerprint(job: Any, stage: str) -> str:
    """Of a stage of one of those releases."""
    settings, (parents, system, always, if_changed) = job.settings, map(str.split, _DEPENDENCIES.get(stage, [""] * 4))
    parents += [settings.loop] if stage == "bse" and settings.loop else []
    changed = settings.model_dump(include=set(if_changed), exclude_defaults=True)
    inputs = [
        RELEASES[job.version],
        stage,
        job.system.model_dump(include=set(system)),
        settings.model_dump(include=set(always)),
        {"dft": settings.exchange_window, "self_energy": settings.window}.get(stage),
        [fingerprint(job, parent) for parent in parents],
        *((key, changed[key]) for key in _ORDER if key in changed),
        *([job.lattice.model_dump()] if job.lattice else []),
    ]
    return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()


def _units_of_format_1(group: h5py.Group) -> list[Array]:
    """They follow each other without pages. The oldest files have another kind of mark."""
    units = np.split(group["data"][()], np.cumsum(group["sizes"]))[:-1]
    for unit, found in zip(units, group["marks"], strict=False):
        if found not in (mark(checksum(unit)), checksum(unit) % 2**52 + 1):
            raise ValueError("a unit is damaged")
    return units


def _in_panels(matrices: Array, panels: Panels) -> list[Array]:
    return [matrix[rows, panels.columns(k)] for matrix in matrices for k, rows in enumerate(panels.rows)]


def upgraded(path: Path, target: Path, system: System | None = None) -> Path:
    """Where a stage file is in today's format: a copy at `target` if it has format 1, which holds the orbitals and U
    whole. The integrals need their `system`. A damaged file is left for its reader to refuse."""
    with suppress(OSError, KeyError, ValueError), h5py.File(path, "r", locking=False) as file:
        if file.attrs["format_version"] > 1:
            return path
        names: list[str] = []
        file.visit(names.append)
        units = {name: _units_of_format_1(file[name]) for name in file if f"{name}/marks" in file}
        small = [name for name in names if isinstance(file[name], h5py.Dataset) and name.split("/")[0] not in units]
        arrays = {name: file[name][()] for name in small}
        if (orbitals := arrays.pop("coefficients", None)) is not None:
            units["orbitals"] = _in_panels(orbitals, Panels.even(orbitals.shape[1:]))
        if system and "factor" in units:
            panels = aux_tiling(system, system.ri_basis).panels
            units["factor"] = _in_panels(units["factor"][0].reshape(1, *panels.shape), panels)
        label, sizes = str(np.str_(file.attrs["fingerprint"])), {k: [u.size for u in own] for k, own in units.items()}
        copy = WorkFile(Team(Resources()), target, label, sizes)
        for name, own in units.items():
            for number, unit in enumerate(own):
                copy.units(name).write(number, unit)
        meta = json.loads(arrays.pop("meta"))
        return copy.complete(arrays, meta).path
    return path


def with_upgraded_parents(task: Task, team: Team, folder: Path) -> Task:
    """The copies count as saved progress, and so go when the stage ends."""
    (copies := folder / f"upgraded{PARTIAL}").mkdir(exist_ok=True)
    parents = {
        stage: (upgraded(old / file_name(stage), copies / file_name(stage), task.system).parent, label)
        for stage, (old, label) in (task.parents.items() if team.rank == 0 else ())
    }
    return replace(task, parents=team.broadcast(parents))
