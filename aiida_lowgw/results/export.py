"""Runs as CSV or JSON files, with units and UUIDs."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..engine.errors import InputError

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
LEVEL_ENERGIES = ("ks", "sigma_x", "vxc", "g0w0", "evgw0", "error")
MEAN_FIELD = {key: key for key in ("relativity", "broken_symmetry", "s_squared", "stability")} | {
    "total_energy": "total_energy_eV"
}
UNITS = {"energy": "eV", "cutoff": "angstrom", "timings": "s"}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` only when complete."""
    partial = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None
    finally:
        if partial.is_file():
            partial.unlink()


def plot_format(path: Path) -> str:
    form = path.suffix.lower()[1:]
    if form not in ("png", "svg", "pdf"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .png, .svg or .pdf.")
    return form


def _cell(value: Any) -> Any:
    """Spreadsheets run text that starts like a formula; a leading apostrophe keeps it text."""
    if isinstance(value, float):
        return round(value, 6)
    if isinstance(value, dict):
        value = ",".join(f"{key}={name}" for key, name in sorted(value.items()))
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )


def to_csv(runs: Sequence[Mapping[str, Any]], per_level: bool) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    header = ["uuid", "name", "title", "formula", *("cutoff_angstrom" if key == "cutoff" else key for key in SETTINGS)]
    level_keys = ("label", "index", "spin", "occupied", "z", *LEVEL_ENERGIES)
    if per_level:
        writer.writerow(
            [*header, "level", "index", "spin_channel", "occupied", "z", *(f"{key}_eV" for key in LEVEL_ENERGIES)]
        )
    else:
        writer.writerow([*header, *(f"{key}_eV" for key in ENERGIES), "warnings", *MEAN_FIELD.values()])
    for run in runs:
        start = [run["uuid"], run["name"], run["title"], run["formula"], *(run["settings"][key] for key in SETTINGS)]
        rests = (
            [[level[key] for key in level_keys] for level in run["levels"]]
            if per_level
            else [
                [
                    *(run[key] for key in ENERGIES),
                    " ".join(run["warnings"]),
                    *map((run["settings"] | dict(run)).get, MEAN_FIELD),
                ]
            ]
        )
        writer.writerows(map(_cell, start + rest) for rest in rests)
    return text.getvalue()


def export(path: Path, runs: Sequence[Mapping[str, Any]], per_level: bool = False) -> None:
    if path.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .json, and give ids after it.")
    as_csv = path.suffix.lower() == ".csv"
    text = (
        to_csv(runs, per_level)
        if as_csv
        else json.dumps({"schema": 1, "units": UNITS, "runs": runs}, indent=1, sort_keys=True)
    )
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
