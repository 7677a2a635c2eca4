"""The correlation energy in the random-phase approximation."""

from typing import Any

from pydantic import BaseModel

from ...errors import InputError
from ...runtime.models import setting
from ...screening import SCREENING, ScreeningInputs
from ...stage import Column, Stage
from ...system import System


class RpaInputs(ScreeningInputs):
    rpa: bool = setting(False, "Add the RPA correlation energy.")


class RpaEnergy(BaseModel):
    correlation: float
    total: float
    """With the Hartree-Fock energy of the orbitals."""
    error: float
    """Numerical, of the correlation energy."""


class RpaReport(BaseModel):
    rpa: RpaEnergy | None = None


def _column(key: str, label: str) -> Column:
    return Column(f"rpa_{key}", lambda run: (run.get("rpa") or {}).get(key), label=label)


def _check(system: System, settings: Any) -> None:
    if settings.rpa and system.solvent:
        raise InputError("The RPA energy is not defined in a solvent. Leave out --rpa or --solvent.")


RPA = Stage(
    "rpa",
    __name__,
    "The RPA correlation energy, from the screening's ε(iω).",
    RpaInputs,
    parents=(*SCREENING.parents, SCREENING),
    wanted=lambda settings: settings.rpa,
    check=_check,
    report=RpaReport,
    columns=(
        _column("correlation", "RPA correlation energy"),
        _column("error", "its numerical error"),
        _column("total", "RPA total energy"),
    ),
    needs_whole_w=True,
)
