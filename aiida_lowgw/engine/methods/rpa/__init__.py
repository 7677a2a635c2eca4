"""The correlation energy in the random-phase approximation."""

from pydantic import BaseModel

from ...runtime.models import setting
from ...screening import SCREENING, ScreeningInputs
from ...stage import Column, Stage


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


RPA = Stage(
    "rpa",
    __name__,
    "The RPA correlation energy, from the screening's ε(iω).",
    RpaInputs,
    parents=(*SCREENING.parents, SCREENING),
    wanted=lambda settings: settings.rpa,
    report=RpaReport,
    columns=(
        _column("correlation", "RPA correlation energy"),
        _column("error", "its numerical error"),
        _column("total", "RPA total energy"),
    ),
    needs_whole_w=True,
)
