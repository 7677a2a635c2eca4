"""The DFT stage: the SCF and its stability, v_xc and Σx."""

from typing import Annotated, Literal

from pydantic import BaseModel

from ..assignment import Part
from ..runtime.models import AnyCase, Validated, setting
from ..stage import Stage

Stability = Literal["tested", "screened", "untested"]
ORBITALS = "orbitals.npy"
"""Beside the input, if the settings name `orbitals`: as [spin, AO, orbital], the occupied ones alone."""
SCF_SYSTEM = ("kinds", "coordinates", "electrons", "charge", "basis", "ecp", "solvent", "point_charges")
SCF_NUMERICS = (
    "exchange",
    "ri_exchange",
    "rough_scf",
    "anchored_exchange",
    "scf_slack",
    "iterative_fit",
    "local_exchange",
    "settled_orbitals",
)


class ScfLimit(Validated):
    scf_cycles: int = setting(60, "Default: 60.", is_limit=True, ge=1)


class ScfInputs(ScfLimit):
    xc: Annotated[str, AnyCase] = setting("pbe", "A PySCF functional, or hf. Default: pbe.", "NAME")
    broken_symmetry: bool = setting(False, "Let the two spins of a closed shell differ.")
    stability: bool = setting(True, "Make sure that the SCF ends in a minimum. Default: yes.")
    relativity: str | None
    grid_level: int = setting(3, "PySCF's DFT grid level. Default: 3.", ge=1, le=9)


class DftInputs(ScfInputs):
    orbitals: str | None = setting(None)
    """The SHA-256 of given orbitals, which take the place of the SCF."""
    exchange_window: tuple[int, int]
    core: str | None
    """Σx is computed for that window, and for the 1s levels of these elements."""


class DftReport(BaseModel):
    total_energy: float | None = None
    s_squared: float | None = None
    stability: Stability = "untested"
    point_group: str | None = None
    molecules: list[Part] = []


DFT = Stage(
    "dft",
    __name__,
    "Orbitals, their energies, v_xc and Σx.",
    DftInputs,
    system=SCF_SYSTEM,
    numerics=SCF_NUMERICS,
    report=DftReport,
    keeps_orbitals=True,
)
