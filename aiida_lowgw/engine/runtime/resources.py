"""What a stage may use, and what the machine has."""

from __future__ import annotations

import re
from typing import Any

import psutil
from pydantic import Field, field_validator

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
