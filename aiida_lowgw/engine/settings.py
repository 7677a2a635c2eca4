"""The settings of a calculation, for the engine, the CalcJob ports and the command line alike.

Most are declared by the stage that they belong to. docs/usage.md describes each.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pydantic import create_model, field_validator

from .basis import Count, SystemSettings
from .numerics import NumericsSettings
from .runtime.models import setting
from .stage import Stage
from .stages import STAGES

ALL_LEVELS = (999_999, 999_999)
EXCHANGE_WINDOW = 8
"""The DFT stage computes Σx for at least so many levels on each side, so that runs can share it."""

_of_stages: dict[str, Any] = {
    name: (field.annotation, field)
    for stage in STAGES.values()
    for name, field in stage.inputs.model_fields.items()
    if name in stage.inputs.declared()
}
StageSettings: Any = create_model("StageSettings", __base__=SystemSettings, **_of_stages)


class Settings(NumericsSettings, StageSettings):
    """Everything that can change a result."""

    protocol: str | None = setting(None)
    basis_limit: bool = setting(False, "Run a second basis set of the family too, and extrapolate every energy.")
    levels: tuple[Count, Count] | None = setting(
        None, "Occupied and unoccupied levels per spin, or all. Default: 5,5, or 80,80 with a loop or --bse.", "O,V"
    )

    if TYPE_CHECKING:  # it cannot see the fields that the stages add

        def __getattr__(self, name: str) -> Any: ...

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

    @property
    def stages(self) -> tuple[Stage, ...]:
        """Of a run, in order."""
        return tuple(stage for stage in STAGES.values() if stage.wanted(self))

    @property
    def window(self) -> tuple[int, int]:
        """The numbers of occupied and unoccupied levels asked for."""
        return self.levels or max(stage.default_levels for stage in self.stages)

    @property
    def exchange_window(self) -> tuple[int, ...]:
        return tuple(max(count, EXCHANGE_WINDOW) for count in self.window)

    @property
    def loop(self) -> str | None:
        """The stage that makes the energies self-consistent, if any."""
        return "evgw" if self.evgw else "evgw0" if self.evgw0 else None
