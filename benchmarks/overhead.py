"""What AiiDA adds per stage: `lowgw run` against `lowgw run --direct`, in turns."""

from __future__ import annotations

import os
import statistics
import subprocess
import tempfile
import time

from harness import HERE, save

from aiida_lowgw.engine.direct import find_program

STAGES = 5
REPEATS = 3


def seconds(home: str, option: str) -> float:
    command = [
        str(find_program("lowgw")),
        "run",
        str(HERE.parent / "examples" / "water.xyz"),
        "--evgw0",
        "--levels",
        "2,2",
        option,
    ]
    start = time.perf_counter()
    subprocess.run(command, env=os.environ | {"AIIDA_PATH": home}, check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        seconds(home, "--fresh")  # this one creates the profile
        pairs = [(seconds(home, "--direct"), seconds(home, "--fresh")) for _ in range(REPEATS)]
    direct, aiida = (round(statistics.median(times), 1) for times in zip(*pairs, strict=True))
    save(
        "overhead", {"direct_seconds": direct, "aiida_seconds": aiida, "per_stage": round((aiida - direct) / STAGES, 2)}
    )
