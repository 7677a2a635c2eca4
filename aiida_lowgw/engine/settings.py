"""The settings of a calculation, for the engine, the CalcJob ports and the command line alike."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import psutil
from pydantic import Field, ValidationError, field_serializer, field_validator

from .errors import InputError, suggestion
from .system import BOHR, Frozen

Count = Annotated[int, Field(ge=0)]
Algorithm = Literal["auto", "tensor", "dense", "sparse", "separable"]
BasisChoice = str | dict[str, str]
"""A name or a file; or one per element, with the key "default" for the rest."""

DEFAULT_LEVELS = (5, 5)
EVGW0_LEVELS = (80, 80)
OVERLAP_BELOW = 0.005  # Å: here the truncated metric is the overlap metric, but for rounding


class Validated(Frozen):
    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate users' values, with one plain message for the first fault."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            fault = error.errors()[0]
            key = str(fault["loc"][0]) if fault["loc"] else cls.__name__
            if fault["type"] == "extra_forbidden":
                hint = suggestion(key, cls.model_fields) or f" Known: {', '.join(cls.model_fields)}."
                raise InputError(f"There is no setting {key!r}.{hint}") from None
            reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            field, given = cls.model_fields.get(key), values.get(key)
            shown = ",".join(map(str, given)) if isinstance(given, list | tuple) else given
            raise InputError(f"{key} = {shown} is not valid: {(field and field.description) or reason}.") from None

    def replace(self, **changes: Any) -> Self:
        return self.parse(self.model_dump(exclude_unset=True) | changes)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


class Settings(Validated):
    """Everything that can change a result. docs/usage.md describes each field."""

    protocol: str | None = None
    basis: BasisChoice = "def2-TZVPP"
    ri_basis: BasisChoice | None = None
    ri_diffuse_scale: float = Field(1.0, ge=1.0, le=4.0)
    xc: str = "pbe"
    charge: int | None = None
    spin: Count | None = None
    cutoff: float = Field(3.0, ge=0, description="give a radius in Å, 0 or inf")
    points: int = Field(20, ge=6, le=34, multiple_of=2, description="give an even number from 6 to 34")
    continuation: Literal["w", "pade"] = "w"
    levels: tuple[Count, Count] | None = None
    evgw0: bool = False
    algorithm: Algorithm = "auto"
    separable_ratio: float = Field(2.0, ge=1, le=8, description="give 1 to 8 points per RI function")
    filter: float = Field(1e-6, gt=0, le=1e-3)
    exchange: Literal["auto", "exact", "fitted", "ri"] = "auto"
    grid_level: int = Field(3, ge=1, le=9)
    scf_cycles: int = Field(60, ge=1)
    evgw0_cycles: int = Field(60, ge=1)

    @field_validator("xc", "continuation", "algorithm", "exchange", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("levels")
    @classmethod
    def _some_level(cls, value: tuple[int, int] | None) -> tuple[int, int] | None:
        if value is not None and min(value) < 1:
            raise ValueError("give at least one occupied and one unoccupied level, as in 1,1")
        return value

    @field_serializer("cutoff")
    def _infinity_as_text(self, cutoff: float) -> float | str:
        return "inf" if math.isinf(cutoff) else cutoff  # neither JSON nor AiiDA has infinity

    @property
    def window(self) -> tuple[int, int]:
        """The numbers of occupied and unoccupied levels asked for."""
        return self.levels or (EVGW0_LEVELS if self.evgw0 else DEFAULT_LEVELS)

    @property
    def cutoff_bohr(self) -> float:
        return self.cutoff / BOHR if self.cutoff >= OVERLAP_BELOW else 0.0


class Resources(Validated):
    """What a stage may use. None means what the machine that runs it has."""

    ranks: int = Field(1, ge=1)
    threads: int | None = Field(None, ge=1)
    memory: int | None = Field(None, ge=100, description="give at least 100 MB, with a unit, as in 600M or 4G")
    """MB per rank; or text such as 600M or 4G."""
    walltime: float | None = Field(None, gt=0)
    """Seconds."""
    machines: int = Field(1, ge=1)

    @field_validator("memory", mode="before")
    @classmethod
    def _megabytes(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([mgt]?)(?:i?b)?\s*", value.lower())
        if not match:
            raise ValueError("write a size such as 600M or 4G")
        return round(float(match[1]) * 1024 ** "mgt".index(match[2] or "m"))

    def on_this_machine(self, sharing: int | None = None) -> tuple[int, int]:
        """Threads and MB per rank, if `sharing` ranks run here."""
        sharing = sharing or -(-self.ranks // self.machines)
        return (
            self.threads or max(1, available_cores() // sharing),
            self.memory or int(0.7 * machine_memory() / 2**20 / sharing),
        )


def available_cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count() or 1


def machine_memory() -> int:
    """Bytes of memory: the machine's, or the container's if that is less."""
    total = psutil.virtual_memory().total
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:  # noqa: PTH123
            return min(total, int(limit.read()))
    except (OSError, ValueError):
        return total
