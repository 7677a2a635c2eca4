"""Runs as tables of text, for the terminal and the report alike."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..engine.levels import Level, method_name
from ..engine.result import Result
from .filters import derived

Document = Mapping[str, Any]
SETTING_NAMES = {
    "method": "Method",
    "xc": "Functional",
    "basis": "Basis",
    "ri_basis": "RI basis",
    "cutoff": "Cutoff (Å)",
    "points": "Points",
    "continuation": "Continuation",
    "separable_ratio": "Points per RI function",
    "subspace": "Subspace threshold",
}
_NUMBER = re.compile(r"(?:-?\d+\.?\d*(?: ± .*)?)?")
NANOMETRE_EV = 1239.841984  # a photon's wavelength times its energy
MARK_NOTE = "! A warning bears on the HOMO or the LUMO. lowgw results show ID prints it."
_ABOUT_THE_GAP = re.compile("changed the order|is unbound|almost no gap|lies lower|is too wide|is too small")


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""

    def filled_columns(self) -> list[int]:
        return [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]

    def is_numeric(self, column: int) -> bool:
        return all(_NUMBER.fullmatch(row[column]) for row in self.rows)


def number(value: float | None, digits: int = 3, scale: float = 1.0) -> str:
    return "" if value is None else f"{scale * value:.{digits}f}"


def settings_line(settings: Document) -> str:
    method = method_name(settings)
    extras = " broken symmetry," * bool(settings.get("broken_symmetry"))
    extras += " X2C," * (settings.get("relativity") == "x2c")
    extras += " frozen core," * bool(settings.get("frozen_core"))
    return (
        f"{method}@{settings['xc']}, charge {settings['charge']}, spin {settings['spin']},{extras} "
        f"{setting_text(settings['basis'])} with {setting_text(settings['ri_basis'])}, r_c = {settings['cutoff']} Å, "
        f"{settings['points']} points, continuation {settings['continuation']}, {settings['algorithm']}"
    )


def mean_field_line(run: Document) -> str:
    """Empty for a result of version 0.1.0, which holds none of this."""
    if run.get("s_squared") is None:
        return ""
    verdict = {"tested": "a tested minimum", "screened": "stable by its wide gap", "untested": "stability not tested"}
    return f"Mean field: {run['total_energy']:.4f} eV, ⟨S²⟩ = {run['s_squared']:.3f}, {verdict[run['stability']]}"


def frontier_line(run: Document) -> str:
    return (
        f"Ionization potential {run['ionization_potential']:.3f} eV, electron affinity "
        f"{run['electron_affinity']:.3f} eV, gap {run['gap']:.3f} eV"
    )


def levels_table(run: Document) -> Table:
    levels = Result(**run).levels
    spins, iterated = len({level.spin for level in levels}), method_name(run["settings"]) != "G0W0"
    rows = [
        [
            level.name(spins),
            *map(number, (level.ks, level.sigma_x, level.vxc, level.g0w0)),
            number(level.z, 2),
            number(level.error),
            *[number(level.energy)] * iterated,
            ", ".join(f"{root.energy:.2f} ({root.z:.2f})" for root in level.solutions[1:]),
            ", ".join(level.doubts),
        ]
        for level in sorted(levels, key=lambda level: (level.spin, -level.index))
    ]
    return Table(
        f"Levels of {run['formula']} (eV)",
        [
            "Level",
            "KS",
            "Σx",
            "v_xc",
            "G0W0",
            "Z",
            "±",
            *[method_name(run["settings"])] * iterated,
            "Other roots (Z)",
            "Warning",
        ],
        rows,
    )


def spectroscopy_tables(run: Document) -> list[Table]:
    """Of the core levels and the excitations, as far as a run has them."""
    spins = len({level["spin"] for level in run["levels"]})
    core = [
        [
            f"{one['element']} 1s" + f" {'αβ'[one['spin']]}" * (spins > 1),
            ", ".join(map(str, one["atoms"])),
            *map(
                number,
                (one["binding_energy"], one["relativistic_shift"], one["binding_energy"] + one["relativistic_shift"]),
            ),
        ]
        for one in run["core_levels"]
    ]
    optical = [
        [
            str(k),
            number(one["energy"]),
            number(NANOMETRE_EV / one["energy"], 1),
            number(one["oscillator_strength"], 4),
            ", ".join("{occupied} → {unoccupied} ({weight:.2f})".format(**part) for part in one["transitions"][:2]),
        ]
        for k, one in enumerate(run["excitations"], 1)
    ]
    kind = f"{run['settings'].get('bse_spin', '').capitalize()} excitations"
    kind += ", Tamm-Dancoff" * bool(run["settings"].get("tda"))
    tables = (
        Table("Core levels (eV)", ["Level", "Atoms", "Binding energy", "Relativistic shift", "Sum"], core),
        Table(kind, ["State", "eV", "nm", "Strength", "Leading transitions"], optical),
    )
    return [table for table in tables if table.rows]


def has_doubtful_gap(run: Document) -> bool:
    """Whether a warning bears on the HOMO, the LUMO or the gap. It reads only the levels that give them."""
    energies = {run["homo"], run["lumo"], -run["ionization_potential"], -run["electron_affinity"]}
    shown = [level for level in run["levels"] if energies & {level["g0w0"], level["evgw0"], level.get("evgw")}]
    return any(Level(**level).doubts for level in shown) or any(map(_ABOUT_THE_GAP.search, run["warnings"]))


def runs_table(
    title: str, runs: Sequence[Document], first: Mapping[str, Sequence[str]], last: Sequence[str] = ()
) -> Table:
    """A row for each run, after some columns that come `first`, and before some settings. A run may have no result."""
    marks = ["!" * ("levels" in run and has_doubtful_gap(run)) for run in runs]
    rows = [
        [
            *(column[k] for column in first.values()),
            run["formula"],
            *(setting_text(run["settings"].get(key)) for key in ("charge", "spin")),
            *(number(run.get(key)) for key in ("homo", "lumo", "gap")),
            number(derived(run)["first_excitation"]),
            marks[k],
            *(
                method_name(run["settings"]) if key == "method" else setting_text(run["settings"].get(key))
                for key in last
            ),
        ]
        for k, run in enumerate(runs)
    ]
    header = [
        *first,
        "Formula",
        "Charge",
        "Spin",
        "HOMO",
        "LUMO",
        "Gap",
        "Excitation",
        "!",
        *(SETTING_NAMES[key] for key in last),
    ]
    return Table(title, header, rows, MARK_NOTE * any(marks))


def setting_text(value: Any) -> str:
    if isinstance(value, dict):  # a basis for each element
        return ",".join(f"{key}={name}" for key, name in sorted(value.items()))
    return "" if value is None else str(value)
