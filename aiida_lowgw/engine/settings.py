"""The settings of a calculation, for the engine, the CalcJob ports and the command line alike."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_serializer, field_validator
from pydantic_core import PydanticCustomError

from .runtime.models import Validated
from .system import BOHR

Count = Annotated[int, Field(ge=0)]
Algorithm = Literal["auto", "tensor", "dense", "sparse", "separable"]
BasisChoice = str | dict[str, str]
"""A name or a file; or one per element, with the key "default" for the rest."""

DEFAULT_LEVELS = (5, 5)
ALL_LEVELS = (999_999, 999_999)
EVGW0_LEVELS = (80, 80)
OVERLAP_BELOW = 0.005  # Å: here the truncated metric is the overlap metric, but for rounding


class Settings(Validated):
    """Everything that can change a result. docs/usage.md describes each field."""

    protocol: str | None = None
    basis: BasisChoice = "def2-TZVPP"
    ri_basis: BasisChoice | None = None
    ri_diffuse_scale: float = Field(1.0, ge=1.0, le=4.0)
    xc: str = "pbe"
    charge: int | None = None
    spin: Count | None = None
    broken_symmetry: bool = False
    stability: bool = True
    relativity: Literal["none", "x2c"] | None = None
    """None leaves it to the basis set."""
    cutoff: float = Field(3.0, ge=0, description="give a radius in Å, 0 or inf")
    points: int = Field(20, ge=6, le=34, multiple_of=2, description="give an even number from 6 to 34")
    continuation: Literal["w", "pade"] = "w"
    levels: tuple[Count, Count] | None = None
    evgw0: bool = False
    evgw: bool = False
    core: str | None = None
    """Elements, separated by commas, or "all"."""
    bse: int = Field(0, ge=0, le=200, description="give the number of excitations, up to 200")
    bse_spin: Literal["singlet", "triplet"] = "singlet"
    tda: bool = False
    algorithm: Algorithm = "auto"
    separable_ratio: float = Field(2.0, ge=1, le=8, description="give 1 to 8 points per RI function")
    subspace: float | None = Field(None, ge=0, le=0.1, description="give a threshold from 0 to 0.1, such as 0.001")
    """None leaves it to the size of the system."""
    frozen_core: bool = False
    filter: float = Field(1e-6, gt=0, le=1e-3)
    exchange: Literal["auto", "exact", "fitted", "ri"] = "auto"
    orbitals: str | None = None
    """The SHA-256 of given orbitals, which take the place of the SCF."""
    free_atoms: Literal["hydrogens", "all"] = "hydrogens"
    """Those that a relaxation moves."""
    grid_level: int = Field(3, ge=1, le=9)
    scf_cycles: int = Field(60, ge=1)
    evgw0_cycles: int = Field(60, ge=1)

    @field_validator("xc", "continuation", "algorithm", "exchange", "relativity", "bse_spin", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("levels", mode="before")
    @classmethod
    def _all_levels(cls, value: Any) -> Any:
        return ALL_LEVELS if isinstance(value, str) and value.strip().lower() == "all" else value

    @field_validator("levels")
    @classmethod
    def _some_level(cls, value: tuple[int, int] | None) -> tuple[int, int] | None:
        if value is not None and min(value) < 1:
            raise ValueError("give at least one occupied and one unoccupied level, as in 1,1")
        return value

    @field_validator("core", mode="before")
    @classmethod
    def _elements(cls, value: Any) -> Any:
        words = value.replace(",", " ").split() if isinstance(value, str) else value
        if not isinstance(words, list | tuple):
            return value
        names = sorted({str(word).capitalize() for word in words})
        return "all" if "All" in names else None if names in ([], ["None"]) else ",".join(names)

    @field_validator("subspace")
    @classmethod
    def _not_with_sparse(cls, value: float | None, info: ValidationInfo) -> float | None:
        if value and info.data.get("algorithm") == "sparse":
            raise PydanticCustomError("conflict", "the sparse algorithm has no subspace. Give 0, or another algorithm")
        return value

    @field_serializer("cutoff")
    def _infinity_as_text(self, cutoff: float) -> float | str:
        return "inf" if math.isinf(cutoff) else cutoff  # neither JSON nor AiiDA has infinity

    @property
    def window(self) -> tuple[int, int]:
        """The numbers of occupied and unoccupied levels asked for."""
        return self.levels or (EVGW0_LEVELS if self.loop or self.bse else DEFAULT_LEVELS)

    @property
    def loop(self) -> str | None:
        """The stage that makes the energies self-consistent, if any."""
        return "evgw" if self.evgw else "evgw0" if self.evgw0 else None

    @property
    def cutoff_bohr(self) -> float:
        return self.cutoff / BOHR if self.cutoff >= OVERLAP_BELOW else 0.0
