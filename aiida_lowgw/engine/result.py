"""The result of a calculation. Energies are in eV."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Stability = Literal["tested", "screened", "untested"]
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
    error: float
    """An estimate of the grid and continuation error of `g0w0`."""

    @property
    def energy(self) -> float:
        return self.g0w0 if self.evgw0 is None else self.evgw0

    @property
    def ambiguous(self) -> bool:
        return len(self.solutions) > 1 and self.solutions[1].z >= self.solutions[0].z / 3

    def name(self, spins: int) -> str:
        return self.label + (f" {'αβ'[self.spin]}" if spins > 1 else "")


class Result(BaseModel):
    model_config = ConfigDict(populate_by_name=True)

    schema_version: int = Field(1, alias="schema")
    uuid: str | None = None
    name: str = ""
    title: str = ""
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
    settings: dict[str, Any]
    timings: dict[str, float]
    peak_memory_mb: float
    warnings: list[str]
    details: dict[str, Any]
    """Per stage: sizes, the SCF, the evGW0 history, versions."""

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


def hill_formula(elements: Iterable[str]) -> str:
    counts = Counter(elements)
    order = sorted(counts, key=lambda e: ("C" in counts and e != "C", "C" in counts and e != "H", e))
    return "".join(element + (str(counts[element]) if counts[element] > 1 else "") for element in order)


def assemble(
    formula: str, settings: Mapping[str, Any], warnings: Sequence[str], reports: Mapping[str, Mapping[str, Any]]
) -> Result:
    """Join the reports of the stages. `settings` are resolved but for what the stages decide."""
    levels = [Level(**level) for level in reports.get("evgw0", reports["self_energy"])["levels"]]
    homo, lumo = frontier_levels(levels)
    highest = max((level for level in levels if level.occupied), key=lambda level: level.energy)
    lowest = min((level for level in levels if not level.occupied), key=lambda level: level.energy)
    warnings = [*warnings, *dict.fromkeys(warning for report in reports.values() for warning in report["warnings"])]
    spins = reports["self_energy"]["spins"]
    for quantity, extreme, frontier in (("ionization potential", highest, homo), ("electron affinity", lowest, lumo)):
        if abs(extreme.energy - frontier.energy) > REORDERED:
            warnings.append(f"GW changed the order of the levels: the {quantity} comes from {extreme.name(spins)}.")
    if highest.energy > 0:
        warnings.append(
            "The highest occupied level is unbound. An anion needs diffuse functions (def2-SVPD, aug-cc-pVDZ), "
            "and often a hybrid --xc."
        )
    hidden = {"levels", "spectra", "warnings", "seconds", "chi0_seconds"}
    return Result(
        formula=formula,
        homo=homo.energy,
        lumo=lumo.energy,
        ionization_potential=-highest.energy,
        electron_affinity=-lowest.energy,
        gap=lowest.energy - highest.energy,
        **{key: reports["dft"][key] for key in ("total_energy", "s_squared", "stability") if key in reports["dft"]},
        levels=levels,
        settings={
            **settings,
            "algorithm": reports["screening"]["algorithm"],
            "subspace": reports["screening"].get("subspace", 0.0),
            "exchange": reports["dft"]["exchange"],
        },
        timings={stage: report["seconds"] for stage, report in reports.items()}
        | {"chi0": reports["screening"]["chi0_seconds"]},
        peak_memory_mb=round(max(report["peak_memory_mb"] for report in reports.values())),
        warnings=warnings,
        details={
            stage: {key: value for key, value in report.items() if key not in hidden}
            for stage, report in reports.items()
        },
    )
