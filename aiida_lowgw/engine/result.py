"""The result of a calculation, joined from the reports of its stages. Energies are in eV."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, create_model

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
from .methods.spin_orbit import neglect_warnings
from .numerics import ALLOWANCE, Audit, Numerics
from .settings import Settings
from .stages import STAGES

REORDERED = 5e-3  # eV; less is the splitting of a degenerate set
Report = Mapping[str, Any]
StageReports: Any = create_model("StageReports", __base__=tuple(one.report for one in STAGES.values() if one.report))


class Accuracy(BaseModel):
    """How far the method is from nature."""

    note: str
    protocol: str | None = None
    """The one whose method this is, if that was measured."""
    errors: dict[str, float] = {}
    """Its mean absolute errors."""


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
    geometry: str = ""
    """Where it came from."""
    homo: float
    lumo: float
    ionization_potential: float
    electron_affinity: float
    gap: float
    levels: list[Level]
    settings: dict[str, Any]
    numerics: dict[str, Audit] = {}
    """Each approximation that was made."""
    accuracy: Accuracy | None = None
    basis_limit: list[dict[str, Any]] = []
    """The two runs from which it is extrapolated, the smaller basis first."""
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

    def warnings_beyond_levels(self) -> list[str]:
        """Those that do not follow from its levels."""
        of_levels = _warnings_of_levels(self.levels, self.numerics, is_default=False)
        of_levels += _warnings_of_levels(self.levels, self.numerics, is_default=True)
        return [warning for warning in self.warnings if warning not in of_levels]


def _joined_levels(reports: Collection[Report]) -> list[Level]:
    """A later stage's level replaces an earlier one's, but a HOMO keeps its label."""
    joined: dict[tuple[int, int], Level] = {}
    names = {(one["spin"], one["index"]): one for report in reports for one in report.get("assignments", ())}
    for fields in (fields for report in reports for fields in report.get("levels", ())):
        level = Level(**fields | names.get((fields["spin"], fields["index"]), {}))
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


def _warnings_of_levels(levels: Sequence[Level], audits: Mapping[str, Audit], is_default: bool) -> list[str]:
    """In the default window, only the levels at the gap count."""
    spins, (highest, lowest) = 1 + max(level.spin for level in levels), extreme_levels(levels)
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


def with_levels(fields: Mapping[str, Any], levels: Sequence[Level], settings: Settings) -> Result:
    """A result of some `fields`, with the energies and the warnings that follow from its levels."""
    (homo, lumo), (highest, lowest) = frontier_levels(levels), extreme_levels(levels)
    is_default = settings.window == settings.replace(levels=None).window
    warnings = [*fields["warnings"], *_warnings_of_levels(levels, fields["numerics"], is_default)]
    top, bottom = highest.energy, lowest.energy
    if spinors := [dict(spinor) for spinor in fields.get("spinors", ())]:
        top = max(spinor["energy"] for spinor in spinors if spinor["occupied"])
        bottom = min(spinor["energy"] for spinor in spinors if not spinor["occupied"])
    of_levels = {
        "homo": homo.energy,
        "lumo": lumo.energy,
        "ionization_potential": -top,
        "electron_affinity": -bottom,
        "gap": bottom - top,
        "levels": levels,
        "warnings": list(dict.fromkeys(warnings)),
    }
    return Result(**{**fields, **of_levels})


def assemble(
    formula: str,
    settings: Settings,
    numerics: Numerics,
    used: Mapping[str, Any],
    warnings: Sequence[str],
    reports: Mapping[str, Report],
) -> Result:
    """`used` holds every setting as the result shows it, and `reports` are in the order of the run."""
    of_stages = {
        key: value for one in reports.values() for key, value in one.items() if key in StageReports.model_fields
    }
    hidden = {"levels", "assignments", "spectra", "shapes", "warnings", "seconds", "chi0_seconds", *of_stages}
    resolved = {"algorithm": numerics.algorithm, "subspace": numerics.subspace}
    warnings = [*warnings, *settings.overruled, *(text for one in reports.values() for text in one["warnings"])]
    warnings += [] if settings.spin_orbit else neglect_warnings(reports["dft"])
    fields = of_stages | {
        "formula": formula,
        "settings": {**used, **resolved, "exchange": "ri" if numerics.ri_exchange else numerics.exchange},
        "numerics": _audits(numerics, reports.values()),
        "timings": {stage: report["seconds"] for stage, report in reports.items()}
        | {"chi0": reports["screening"]["chi0_seconds"]},
        "peak_memory_mb": round(max(report["peak_memory_mb"] for report in reports.values())),
        "warnings": warnings,
        "details": {
            stage: {key: value for key, value in report.items() if key not in hidden}
            for stage, report in reports.items()
        },
    }
    return with_levels(fields, _joined_levels(reports.values()), settings)
