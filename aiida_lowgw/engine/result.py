"""The result of a calculation. Energies are in eV."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr

from .settings import DEFAULT_LEVELS, EVGW0_LEVELS

Stability = Literal["tested", "screened", "untested"]
UNRELIABLE = 0.1  # eV
NEAR_GAP = 0.5  # eV; in the default window, only levels so near to the HOMO or the LUMO warn for the whole run
DOUBTS = {
    "ambiguous": "ambiguous, with several solutions of similar weight. All are listed; the first is reported.",
    "no root": "no root has Z ≥ 0.1, so the peak of the spectral function is reported.",
    "unreliable": f"the continuation is unreliable (error above {UNRELIABLE} eV). "
    "Raise --points, with --continuation w.",
}
NAMES_SHOWN = 6
REORDERED = 5e-3  # eV; less is the splitting of a degenerate set


class Solution(BaseModel):
    energy: float
    z: float


class Level(BaseModel):
    label: str
    index: int
    spin: int
    occupied: bool
    ks: float
    sigma_x: float
    vxc: float
    g0w0: float
    z: float
    solutions: list[Solution]
    evgw0: float | None = None
    evgw: float | None = None
    error: float
    """An estimate of the grid and continuation error of `g0w0`."""
    warning: str | None = None
    """What is doubtful about this level, in a word or two."""
    element: str | None = None
    atoms: list[int] | None = None
    """Of a level that `core` asked for: those on which it lies, counted from 1."""

    @property
    def energy(self) -> float:
        return next(value for value in (self.evgw, self.evgw0, self.g0w0) if value is not None)

    @property
    def ambiguous(self) -> bool:
        return len(self.solutions) > 1 and self.solutions[1].z >= self.solutions[0].z / 3

    @property
    def doubts(self) -> list[str]:
        """Keys of DOUBTS."""
        found = self.ambiguous, not self.solutions, bool(self.solutions) and self.error > UNRELIABLE
        return [doubt for doubt, applies in zip(DOUBTS, found, strict=True) if applies]

    def name(self, spins: int) -> str:
        return self.label + (f" {'αβ'[self.spin]}" if spins > 1 else "")


class CoreLevel(BaseModel):
    """The 1s levels of atoms that are equivalent, or so alike that they share their orbitals."""

    element: str
    atoms: list[int]
    spin: int
    binding_energy: float
    """The mean of theirs, without the `relativistic_shift`."""
    relativistic_shift: float
    """What to add for an experiment; 0 with X2C, which has it already."""


class Transition(BaseModel):
    occupied: str
    unoccupied: str
    weight: float


class Excitation(BaseModel):
    energy: float
    oscillator_strength: float
    transitions: list[Transition]


class Result(BaseModel):
    model_config = ConfigDict(populate_by_name=True)

    schema_version: int = Field(1, alias="schema")
    uuid: str | None = None
    name: str = ""
    title: str = ""
    fields: Annotated[dict[str, str], BeforeValidator(dict)] = {}
    """The other columns of its row in a list of molecules. Nodes hold them as pairs, since keys may have dots."""
    formula: str
    homo: float
    lumo: float
    ionization_potential: float
    electron_affinity: float
    gap: float
    total_energy: float | None = None
    """Of the mean field."""
    s_squared: float | None = None
    stability: Stability = "untested"
    levels: list[Level]
    core_levels: list[CoreLevel] = []
    excitations: list[Excitation] = []
    settings: dict[str, Any]
    timings: dict[str, float]
    peak_memory_mb: float
    warnings: list[str]
    details: dict[str, Any]
    """Per stage: sizes, the SCF, the evGW0 history, versions."""
    _mo_energy: Any = PrivateAttr(None)

    def __repr__(self) -> str:
        name = f"{method_name(self.settings)}@{self.settings['xc']}"
        return (
            f"<{name} of {self.formula}: HOMO {self.homo:.3f} eV, LUMO {self.lumo:.3f} eV, {len(self.levels)} levels>"
        )

    __str__ = __repr__

    @property
    def mo_energy(self) -> Any:
        """From `run_gw`: all orbitals in hartree, shaped as PySCF's. Beyond the levels, each side moves by its mean."""
        return self._mo_energy

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True)

    def frontier(self) -> tuple[Level, Level]:
        return frontier_levels(self.levels)


def frontier_levels(levels: Sequence[Level]) -> tuple[Level, Level]:
    """The Kohn-Sham HOMO and LUMO, over both spins."""
    return (
        max((level for level in levels if level.label == "HOMO"), key=lambda level: level.ks),
        min((level for level in levels if level.label == "LUMO"), key=lambda level: level.ks),
    )


def method_name(settings: Mapping[str, Any]) -> str:
    return "evGW" if settings.get("evgw") else "evGW0" if settings.get("evgw0") else "G0W0"


def level_warnings(levels: Sequence[Level], spins: int) -> list[str]:
    def names(doubt: str) -> str:
        chosen = sorted((one for one in levels if doubt in one.doubts), key=lambda one: (len(one.label), one.label))
        shown = [level.name(spins) for level in chosen[:NAMES_SHOWN]]
        return ", ".join(shown) + (f" and {len(chosen) - len(shown)} more" if len(chosen) > len(shown) else "")

    return [f"{names(doubt)}: {text}" for doubt, text in DOUBTS.items() if names(doubt)]


def levels_at_the_gap(levels: Sequence[Level]) -> list[Level]:
    """Those on which HOMO, LUMO, ionization potential and electron affinity depend."""
    highest = max(level.energy for level in levels if level.occupied)
    lowest = min(level.energy for level in levels if not level.occupied)
    frontier = frontier_levels(levels)
    return [one for one in levels if highest - NEAR_GAP < one.energy < lowest + NEAR_GAP or one in frontier]


def hill_formula(elements: Iterable[str]) -> str:
    counts = Counter(elements)
    order = sorted(counts, key=lambda e: ("C" in counts and e != "C", "C" in counts and e != "H", e))
    return "".join(element + (str(counts[element]) if counts[element] > 1 else "") for element in order)


def _with_core(levels: Sequence[Level], report: Mapping[str, Any]) -> list[Level]:
    """A core level replaces the window's own, but a HOMO keeps its label."""
    merged = {(level.spin, level.index): level for level in levels}
    for level in (Level(**fields) for fields in report["levels"]):
        if (before := merged.get((level.spin, level.index))) and before.label == "HOMO":
            level.label = before.label
        merged[level.spin, level.index] = level
    return [merged[key] for key in sorted(merged)]


def _core_levels(levels: Sequence[Level], shifts: Mapping[str, float]) -> list[CoreLevel]:
    groups: dict[tuple[str, tuple[int, ...], int], list[float]] = {}
    for level in levels:
        if level.element and level.atoms:
            groups.setdefault((level.element, tuple(level.atoms), level.spin), []).append(level.energy)
    return [
        CoreLevel(
            element=element,
            atoms=list(atoms),
            spin=spin,
            binding_energy=-sum(own) / len(own),
            relativistic_shift=shifts[element],
        )
        for (element, atoms, spin), own in groups.items()
    ]


def assemble(
    formula: str, settings: Mapping[str, Any], warnings: Sequence[str], reports: Mapping[str, Mapping[str, Any]]
) -> Result:
    """Join the reports of the stages. `settings` are resolved but for what the stages decide."""
    levels = [
        Level(**level) for level in (reports.get("evgw") or reports.get("evgw0") or reports["self_energy"])["levels"]
    ]
    levels = _with_core(levels, reports["core"]) if "core" in reports else levels
    homo, lumo = frontier_levels(levels)
    highest = max((level for level in levels if level.occupied), key=lambda level: level.energy)
    lowest = min((level for level in levels if not level.occupied), key=lambda level: level.energy)
    warnings = [*warnings, *dict.fromkeys(warning for report in reports.values() for warning in report["warnings"])]
    spins = reports["self_energy"]["spins"]
    for level in levels:
        level.warning = ", ".join(level.doubts) or None
    is_default = tuple(settings["levels"]) == (EVGW0_LEVELS if settings.get("bse") else DEFAULT_LEVELS)
    warnings += level_warnings(levels_at_the_gap(levels) if is_default else levels, spins)
    for quantity, extreme, frontier in (("ionization potential", highest, homo), ("electron affinity", lowest, lumo)):
        if abs(extreme.energy - frontier.energy) > REORDERED:
            warnings.append(f"GW changed the order of the levels: the {quantity} comes from {extreme.name(spins)}.")
    if highest.energy > 0:
        warnings.append(
            "The highest occupied level is unbound. An anion needs diffuse functions (def2-SVPD, aug-cc-pVDZ), "
            "and often a hybrid --xc."
        )
    hidden = {"levels", "excitations", "spectra", "warnings", "seconds", "chi0_seconds"}
    return Result(
        formula=formula,
        homo=homo.energy,
        lumo=lumo.energy,
        ionization_potential=-highest.energy,
        electron_affinity=-lowest.energy,
        gap=lowest.energy - highest.energy,
        **{key: reports["dft"][key] for key in ("total_energy", "s_squared", "stability") if key in reports["dft"]},
        levels=levels,
        core_levels=_core_levels(levels, reports.get("core", {}).get("relativistic_shifts", {})),
        excitations=reports.get("bse", {}).get("excitations", []),
        settings={
            **settings,
            "algorithm": reports["screening"]["algorithm"],
            "subspace": reports["screening"].get("subspace", 0.0),
            "exchange": reports["dft"]["exchange"],
        },
        timings={stage: report["seconds"] for stage, report in reports.items()}
        | {"chi0": reports["screening"]["chi0_seconds"]},
        peak_memory_mb=round(max(report["peak_memory_mb"] for report in reports.values())),
        warnings=list(dict.fromkeys(warnings)),
        details={
            stage: {key: value for key, value in report.items() if key not in hidden}
            for stage, report in reports.items()
        },
    )
