"""Reading and checking against the number of atoms, and the refusal of files past the limits."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from itertools import islice, product
from pathlib import Path

from harness import save, setup

from aiida_lowgw.engine.runtime.machine import find_program
from aiida_lowgw.systems.reading import read_structure

# In a process of its own, so that the peak memory is that of the one command.
MEASURE = (
    "import resource, subprocess, sys; status = subprocess.run(sys.argv[1:], capture_output=True).returncode; "
    "print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)"
)


def write(path: Path, atoms: int) -> Path:
    rows = (
        f"C {1.5 * i} {1.5 * j} {1.5 * k}\n" for i, j, k in islice(product(range(999), range(40), range(10)), atoms)
    )
    path.write_text(f'{atoms}\nLattice="2000 0 0 0 90 0 0 0 90"\n' + "".join(rows))
    return path


def read_and_check(path: Path) -> float:
    start = time.perf_counter()
    setup(read_structure(path), "fast")
    return time.perf_counter() - start


def refusal(path: Path) -> dict[str, float]:
    start = time.perf_counter()
    command = [sys.executable, "-c", MEASURE, str(find_program("lowgw")), "run", str(path), "--direct"]
    status, megabytes = map(int, subprocess.run(command, capture_output=True, check=True).stdout.split())
    return {"status": status, "seconds": round(time.perf_counter() - start, 1), "memory_mb": megabytes}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "structure.xyz"
        linear = {atoms: round(min(read_and_check(write(path, atoms)) for _ in range(3)), 3) for atoms in (1000, 10000)}
        refusals = {f"{atoms} atoms": refusal(write(path, atoms)) for atoms in (10_000, 390_000)}
        path.write_text("H 0.000 0.000 0.0\n" * 1_800_000)
        refusals["1800000 lines"] = refusal(path)
        with path.open("wb") as file:
            file.truncate(2**32)
        refusals["4 GB"] = refusal(path)
    save("reading", {"seconds": linear, "refusals": refusals})
