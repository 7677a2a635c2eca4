"""The result of a calculation, joined from the reports of its stages. Energies are in eV."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, PrivateAttr, create_model

from .levels import (
    COARSE,
    DOUBTS,
    Level,
    extreme_levels,
    frontier_levels,
    level_warnings,
    levels_at_the_gap,
    method_name,
)
from .numerics import ALLOWANCE, Audit, Numerics
from .settings import Settings
from .stages import STAGES

REORDERED = 5e-3  # eV; less is the splitting of a degenerate set
Report = Mapping[str, Any]
StageReports: Any = create_model("StageReports", __base__=tuple(one.report for one in STAGES.values() if one.report))


class Result(StageReports):
    """The stages add the fields of their `report`."""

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
    levels: list[Level]
    settings: dict[str, Any]
    numerics: dict[str, Audit] = {}
    """Each approximation that was made."""
    timings: dict[str, float]
    peak_memory_mb: float
    warnings: list[str]
    details: dict[str, Any]
    """Per stage: sizes, the SCF, the evGW0 history, versions."""
    _mo_energy: Any = PrivateAttr(None)

    if TYPE_CHECKING:  # it cannot see the fields that the stages add

        def __getattr__(self, name: str) -> Any: ...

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
        document = self.model_dump(mode="json", by_alias=True)
        later = {key: document.pop(key) for key in StageReports.model_fields}  # pydantic has put them first
        return document | later

    def frontier(self) -> tuple[Level, Level]:
        return frontier_levels(self.levels)


def hill_formula(elements: Iterable[str]) -> str:
    counts = Counter(elements)
    order = sorted(counts, key=lambda e: ("C" in counts and e != "C", "C" in counts and e != "H", e))
    return "".join(element + (str(counts[element]) if counts[element] > 1 else "") for element in order)


def _joined_levels(reports: Iterable[Report]) -> list[Level]:
    """A later stage's level replaces an earlier one's, but a HOMO keeps its label."""
    joined: dict[tuple[int, int], Level] = {}
    for level in (Level(**fields) for report in reports for fields in report.get("levels", ())):
        if (before := joined.get((level.spin, level.index))) and before.label == "HOMO":
            level.label = before.label
        level.warning = ", ".join(level.doubts) or None
        joined[level.spin, level.index] = level
    return [joined[key] for key in sorted(joined)]


def _audits(numerics: Numerics, reports: Iterable[Report]) -> dict[str, Audit]:
    errors: dict[str, float] = {}
    for name, error in (item for report in reports for item in report.get("errors", {}).items()):
        errors[name] = max(error, errors.get(name, 0.0))
    return numerics.record(errors)


def _warnings_of_levels(levels: Sequence[Level], settings: Settings, audits: Mapping[str, Audit]) -> list[str]:
    spins, (highest, lowest) = 1 + max(level.spin for level in levels), extreme_levels(levels)
    is_default = settings.window == settings.replace(levels=None).window
    warnings = level_warnings(levels_at_the_gap(levels) if is_default else levels, spins, DOUBTS)
    if worst := max(audits.keys() - {"broadening"}, key=lambda name: (audits[name].error, -len(name)), default=None):
        worst = Numerics.declared()[worst]["audited_with"] or worst
        text = (
            f"the approximations may move them by more than {ALLOWANCE} eV; {worst!r} by up to "
            f"{audits[worst].error:.3f} eV. Use {Numerics.declared()[worst]['remedy']}."
        )
        warnings += level_warnings(levels, spins, {COARSE: text})
    quantities = "ionization potential", "electron affinity"
    for quantity, extreme, frontier in zip(quantities, (highest, lowest), frontier_levels(levels), strict=True):
        if abs(extreme.energy - frontier.energy) > REORDERED:
            warnings.append(f"GW changed the order of the levels: the {quantity} comes from {extreme.name(spins)}.")
    if highest.energy > 0:
        warnings.append(
            "The highest occupied level is unbound. An anion needs diffuse functions (def2-SVPD, aug-cc-pVDZ), "
            "and often a hybrid --xc."
        )
    return warnings


def assemble(
    formula: str,
    settings: Settings,
    numerics: Numerics,
    used: Mapping[str, Any],
    warnings: Sequence[str],
    reports: Mapping[str, Report],
) -> Result:
    """`used` holds every setting as the result shows it, and `reports` are in the order of the run."""
    levels, audits = _joined_levels(reports.values()), _audits(numerics, reports.values())
    (homo, lumo), (highest, lowest) = frontier_levels(levels), extreme_levels(levels)
    of_stages = {
        key: value for one in reports.values() for key, value in one.items() if key in StageReports.model_fields
    }
    warnings = [
        *warnings,
        *settings.overruled,
        *(warning for report in reports.values() for warning in report["warnings"]),
    ]
    hidden = {"levels", "spectra", "warnings", "seconds", "chi0_seconds", *of_stages}
    return Result(
        formula=formula,
        homo=homo.energy,
        lumo=lumo.energy,
        ionization_potential=-highest.energy,
        electron_affinity=-lowest.energy,
        gap=lowest.energy - highest.energy,
        levels=levels,
        **of_stages,
        settings={
            **used,
            "algorithm": numerics.algorithm,
            "subspace": numerics.subspace,
            "exchange": "ri" if numerics.ri_exchange else numerics.exchange,
        },
        numerics=audits,
        timings={stage: report["seconds"] for stage, report in reports.items()}
        | {"chi0": reports["screening"]["chi0_seconds"]},
        peak_memory_mb=round(max(report["peak_memory_mb"] for report in reports.values())),
        warnings=list(dict.fromkeys([*warnings, *_warnings_of_levels(levels, settings, audits)])),
        details={
            stage: {key: value for key, value in report.items() if key not in hidden}
            for stage, report in reports.items()
        },
    )
