"""What AiiDA adds per stage in a batch, against `lowgw run --direct`; and how fast the help appears."""

from __future__ import annotations

import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from harness import save

from aiida_lowgw.engine.runtime.machine import find_program

STAGES, MOLECULES = 4, 8
OPTIONS = ("--protocol", "fast", "--threads", "1")


def seconds(home: str, *arguments: str) -> float:
    start = time.perf_counter()
    command = [str(find_program("lowgw")), *arguments]
    subprocess.run(command, env=os.environ | {"AIIDA_PATH": home}, check=True, capture_output=True)
    return time.perf_counter() - start


def waters(home: str, first: int, count: int) -> str:
    """A file with so many frames, which all differ."""
    path = Path(home) / f"water{first}.xyz"
    path.write_text(
        "".join(f"3\n\nO 0 0 {k / 1000}\nH 0.757 0 0.586\nH -0.757 0 0.586\n" for k in range(first, first + count))
    )
    return str(path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        seconds(home, "results", "list")  # it creates the profile
        one, many = (
            seconds(home, "batch", waters(home, k, n), "--concurrent", "1", *OPTIONS)
            for k, n in ((0, 1), (1, 1 + MOLECULES))
        )
        direct = statistics.median(seconds(home, "run", waters(home, 0, 1), "--direct", *OPTIONS) for _ in range(3))
        start = statistics.median(seconds(home, "--help") for _ in range(5))
    each = (many - one) / MOLECULES
    results = {
        "direct_seconds": direct,
        "batch_seconds": each,
        "per_stage": (each - direct) / STAGES,
        "help_seconds": start,
    }
    save("overhead", {key: round(value, 2) for key, value in results.items()})
