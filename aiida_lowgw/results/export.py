"""Runs as CSV or JSON files, with units and UUIDs."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..engine.errors import InputError
from ..engine.methods.bse import DESCRIPTIONS, leading_transitions, state_names
from ..engine.settings import Settings
from ..engine.stages import STAGES
from .files import save_text
from .filters import numbers
from .tables import setting_text

ENERGIES = ("homo", "lumo", "ionization_potential", "electron_affinity", "gap")
SETTINGS = (
    "protocol",
    "xc",
    "basis",
    "ri_basis",
    "cutoff",
    "points",
    "continuation",
    "algorithm",
    "evgw0",
    "charge",
    "spin",
)
LEVEL_ENERGIES = ("ks", "sigma_x", "vxc", "g0w0", "evgw0", "error", "evgw")
LEVEL_COLUMNS = {"label": "level", "index": "index", "spin": "spin_channel", "occupied": "occupied", "z": "z"}
LATER_COLUMNS = {
    **{key: key for key in ("relativity", "broken_symmetry", "s_squared", "stability")},
    "total_energy": "total_energy_eV",
    **{key: key for key in ("subspace", "frozen_core", "evgw", "core", "bse", "bse_spin", "tda")},
}
"""Released columns keep their place. The settings of further stages follow the stages' numbers."""
OF_METHODS = [key for name, one in STAGES.items() if name in Settings.model_fields for key in one.inputs.declared()]
FURTHER_SETTINGS = [
    key
    for key in ("numerics", *OF_METHODS, "basis_limit", "solvent", "point_charges")
    if key not in (*SETTINGS, *LATER_COLUMNS)
]
DIPOLE_COLUMNS = [f"transition_dipole_{axis}_e_angstrom" for axis in "xyz"]
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"-\d+\.?\d*(?:[eE][-+]?\d+)?")
UNITS = {"energy": "eV", "cutoff": "angstrom", "timings": "s"}


def _cell(value: Any) -> Any:
    """Spreadsheets run text that starts like a formula; a leading apostrophe keeps it text."""
    if isinstance(value, float):
        return round(value, 6)
    value = setting_text(value) if isinstance(value, dict) else value
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS) and not _NUMBER.fullmatch(value)
        else value
    )


def _run_columns(run: Mapping[str, Any]) -> dict[str, Any]:
    later = {column: (run["settings"] | dict(run)).get(key) for key, column in LATER_COLUMNS.items()}
    return (
        {f"{key}_eV": run[key] for key in ENERGIES}
        | {"warnings": " ".join(run["warnings"])}
        | later
        | {"_".join(filter(None, (one.name, one.unit))): one.value for one in numbers(run)}
        | {key: run["settings"].get(key) for key in FURTHER_SETTINGS}
        | {"point_group": run.get("point_group")}
        | {f"{name}_error_eV": audit["error"] for name, audit in sorted(run.get("numerics", {}).items())}
    )


def _level_columns(run: Mapping[str, Any], level: Mapping[str, Any]) -> dict[str, Any]:
    named = {column: level[key] for key, column in LEVEL_COLUMNS.items()}
    columns = named | {f"{key}_eV": level.get(key) for key in LEVEL_ENERGIES} | {"warning": level.get("warning")}
    columns |= {"symmetry": level.get("symmetry"), "polarisation_eV": level.get("polarisation")}
    columns |= {f"on_{key}": value for part in ("elements", "molecules") for key, value in level.get(part, {}).items()}
    if level.get("atoms"):
        shift = next(one["relativistic_shift"] for one in run["core_levels"] if one["element"] == level["element"])
        columns |= {"relativistic_shift_eV": shift, "binding_energy_with_shift_eV": shift - level["g0w0"]}
    return columns


def _state_rows(run: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [
        {"state": name, "state_spin": state["spin"]}
        | {f"{key}_eV": state.get(key) for key in ("energy", "error")}
        | {"oscillator_strength": state["oscillator_strength"], "transitions": leading_transitions(state)}
        | {"_".join(filter(None, (key, unit))): state.get(key) for key, unit in DESCRIPTIONS.items()}
        | dict(zip(DIPOLE_COLUMNS, state.get("transition_dipole") or (), strict=False))
        for name, state in zip(state_names(run["excitations"]), run["excitations"], strict=True)
    ]


ROWS: dict[str, Callable[[Mapping[str, Any]], list[dict[str, Any]]]] = {
    "run": lambda run: [_run_columns(run)],
    "level": lambda run: [_level_columns(run, level) for level in run["levels"]],
    "state": _state_rows,
}


def row_kind(levels: bool, states: bool) -> str:
    """A key of ROWS."""
    if levels and states:
        raise InputError("A row is either a level or a state. Give only one of --levels and --states.")
    return "level" if levels else "state" if states else "run"


def table_rows(runs: Sequence[Mapping[str, Any]], kind: str = "run") -> tuple[list[str], list[list[Any]]]:
    """The header and the rows. A column of the user's that has the name of one of ours gets the prefix `input_`."""
    rows = []
    for run in runs:
        start = {key: run[key] for key in ("uuid", "name", "title", "formula")}
        start |= {"cutoff_angstrom" if key == "cutoff" else key: run["settings"][key] for key in SETTINGS}
        for rest in ROWS[kind](run):
            row = start | rest
            for key, value in run["fields"].items():
                while key in row:
                    key = f"input_{key}"
                row[key] = value
            rows.append(row)
    header = list(dict.fromkeys(key for row in rows for key in row))
    return header, [[row.get(key) for key in header] for row in rows]


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in (header, *rows))
    return text.getvalue()


def _as_json(runs: Sequence[Mapping[str, Any]]) -> str:
    """A run on each line: indenting them all would take several times as long."""
    lines = ",\n".join(json.dumps(run, sort_keys=True) for run in runs)
    return f'{{"schema": 1, "units": {json.dumps(UNITS)}, "runs": [\n{lines}\n]}}\n'


def export(path: Path, runs: Sequence[Mapping[str, Any]], kind: str = "run") -> None:
    if path.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .json, and give ids after it.")
    if kind == "state" and not any(run["excitations"] for run in runs):
        raise InputError("None of these runs has an excitation. Run them with --protocol optical, or with --bse N.")
    as_csv = path.suffix.lower() == ".csv"
    save_text(path, to_csv(*table_rows(runs, kind)) if as_csv else _as_json(runs))
