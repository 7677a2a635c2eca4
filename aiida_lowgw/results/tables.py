"""Runs as tables of text, for the terminal and the report alike."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..engine.assignment import TOLERANCE
from ..engine.levels import Level, method_name
from ..engine.result import Result
from ..engine.stage import Document
from ..engine.stages import STAGES
from .filters import COLUMNS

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
WEIGHTS_SHOWN, LEAST_SHOWN = 3, 0.05
_NUMBER = re.compile(r"(?:-?\d+\.?\d*(?: ± .*)?)?")
ERROR_NOTE = (
    "± is the numerical error alone. It is not that of the method or of the basis set, which can be far larger."
)
LIMIT_NOTE = "± is the numerical error with the uncertainty of the basis-set limit. It is not that of the method."
MARK_NOTE = "! A warning bears on the HOMO or the LUMO. lowgw results show ID prints it."
_ABOUT_THE_GAP = re.compile(
    "changed the order|is unbound|diffuse functions|almost no gap|lies lower|is too wide|is too small|multireference"
    "|Spin-orbit coupling is left out"
)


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


def basis_text(run: Document, key: str = "basis") -> str:
    """The orbital or the RI basis; of a basis-set limit, both."""
    return " → ".join(setting_text(one["settings"].get(key)) for one in run.get("basis_limit") or [run])


def _setting_cell(run: Document, key: str) -> str:
    if key == "method":
        return method_name(run["settings"])
    return basis_text(run, key) if key.endswith("basis") else setting_text(run["settings"].get(key))


def settings_line(run: Document) -> str:
    method = method_name(settings := run["settings"])
    extras = " broken symmetry," * bool(settings.get("broken_symmetry"))
    extras += " X2C," * (settings.get("relativity") == "x2c")
    extras += " frozen core," * bool(settings.get("frozen_core"))
    extras += " Hedin's shift," * bool(settings.get("hedin_shift"))
    extras += f" in {settings.get('solvent')}," * bool(settings.get("solvent"))
    extras += " with point charges," * bool(settings.get("point_charges"))
    extras += " spin-orbit coupling," * bool(settings.get("spin_orbit"))
    extras += " the limit of" * bool(run.get("basis_limit"))
    return (
        f"{method}@{settings['xc']}, charge {settings['charge']}, spin {settings['spin']},{extras} "
        f"{basis_text(run)} with {basis_text(run, 'ri_basis')}, r_c = {settings['cutoff']} Å, "
        f"{settings['points']} points, continuation {settings['continuation']}, {settings['algorithm']}"
    )


def mean_field_line(run: Document) -> str:
    """Empty for a result of version 0.1.0, which holds none of this."""
    if run.get("s_squared") is None:
        return ""
    verdict = {"tested": "a tested minimum", "screened": "stable by its wide gap", "untested": "stability not tested"}
    group = f"; point group {run.get('point_group')}, within {TOLERANCE} Å" * bool(run.get("point_group"))
    return (
        f"Mean field: {run['total_energy']:.4f} eV, ⟨S²⟩ = {run['s_squared']:.3f}, {verdict[run['stability']]}{group}"
    )


def frontier_line(run: Document) -> str:
    """With the columns that stages want printed."""
    values = [(column, column.value(run)) for column in COLUMNS.values() if column.label]
    further = "".join(f"; {one.label} {value:.3f} {one.unit}".rstrip() for one, value in values if value is not None)
    return (
        f"Ionization potential {run['ionization_potential']:.3f} eV, electron affinity "
        f"{run['electron_affinity']:.3f} eV, gap {run['gap']:.3f} eV{further}"
    )


def accuracy_line(run: Document) -> str:
    """Empty if nothing is known of the method's error."""
    return (run.get("accuracy") or {}).get("note", "")


def weights_text(weights: Mapping[str, float], prefix: str = "") -> str:
    """The largest."""
    ordered = sorted(weights.items(), key=lambda item: -item[1])[:WEIGHTS_SHOWN]
    return ", ".join(f"{prefix}{name} {weight:.0%}" for name, weight in ordered if weight >= LEAST_SHOWN)


def levels_table(run: Document) -> Table:
    levels, method = Result(**run).levels, method_name(run["settings"])
    spins, iterated = len({level.spin for level in levels}), method != "G0W0"
    has_elements = len({element for level in levels for element in level.elements}) > 1
    rows = [
        [
            level.name(spins),
            level.symmetry if level.symmetry and run.get("point_group") != "C1" else "",
            *map(number, (level.ks, level.sigma_x, level.vxc, level.polarisation or None, level.g0w0)),
            number(level.z, 2),
            number(level.error),
            *[number(level.energy)] * iterated,
            ", ".join(f"{root.energy:.2f} ({root.z:.2f})" for root in level.solutions[1:]),
            weights_text(level.elements) * has_elements,
            weights_text(level.molecules, "no. ") * (len(run.get("molecules", ())) > 1),
            ", ".join(level.doubts),
        ]
        for level in sorted(levels, key=lambda level: (level.spin, -level.index))
    ]
    header = ["Level", "Symmetry", "KS", "Σx", "v_xc", "Solvent", "G0W0", "Z", "±", *[method] * iterated]
    header += ["Other roots (Z)", "Elements", "Molecules", "Warning"]
    return Table(f"Levels of {run['formula']} (eV)", header, rows, LIMIT_NOTE if run.get("basis_limit") else ERROR_NOTE)


def further_tables(run: Document) -> list[Table]:
    """Those that the stages declare, as far as a run has their entries, and that of its approximations."""
    tables = [
        Table(one.title(run), list(one.cells), [[cell(run, entry) for cell in one.cells.values()] for entry in entries])
        for stage in STAGES.values()
        for one in stage.listings
        if (entries := one.entries(run))
    ]
    audits = [
        [name.replace("_", " "), "on" if one["setting"] is True else str(one["setting"]), number(one["error"], 2, 1e3)]
        for name, one in sorted(run.get("numerics", {}).items())
    ]
    header = ["Name", "Setting", "Largest share of ± (meV)"]
    return tables + [Table("Approximations", header, audits)] * bool(audits)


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
            number(COLUMNS["first_excitation"].value(run)),
            marks[k],
            *(_setting_cell(run, key) for key in last),
        ]
        for k, run in enumerate(runs)
    ]
    header = [*first, "Formula", "Charge", "Spin", "HOMO", "LUMO", "Gap", "Excitation", "!"]
    header += [SETTING_NAMES[key] for key in last]
    return Table(title, header, rows, MARK_NOTE * any(marks))


def setting_text(value: Any) -> str:
    if isinstance(value, dict):  # a basis for each element
        return ",".join(f"{key}={name}" for key, name in sorted(value.items()))
    return "" if value is None else str(value)
