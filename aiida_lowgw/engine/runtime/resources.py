"""What a stage may use, and what the machine has."""

from __future__ import annotations

import re
from typing import Any

from pydantic import Field, field_validator

from .machine import MOST_THREADS, available_cores, machine_memory
from .models import Validated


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
            self.threads or min(max(1, available_cores() // sharing), MOST_THREADS),
            self.memory or int(0.7 * machine_memory() / 2**20 / sharing),
        )
