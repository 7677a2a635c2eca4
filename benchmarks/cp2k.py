"""Against the low-scaling GW of Debian's CP2K, at the `paper` protocol: `cp2k.py [water] [benzene]`.

CP2K runs on one rank with threads, since its low-scaling GW aborts on two. It gets our basis sets, the
same metric, points and levels, and Σx from the RI basis, which is its cheapest. Its GW part is the time
from the end of its SCF on; it is stopped at PATIENCE times ours, and the ratio is then a lower bound.
"""

from __future__ import annotations

import os
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil
from harness import CORES, GW_STAGES, discard, figures, load, molecule, run, save, setup

from aiida_lowgw.engine.system import BOHR, Basis
from aiida_lowgw.systems.preparation import Prepared

PATIENCE, LEAST_SECONDS = 25, 150
TEMPLATE = Path(__file__).with_name("cp2k.inp")


def basis_text(name: str, basis: Basis) -> str:
    lines = []
    for element, shells in basis.items():
        lines += [f"{element} {name}", str(len(shells))]
        for shell in shells:
            lines.append(f"1 {shell.l} {shell.l} {len(shell.exponents)} {len(shell.coefficients)}")
            lines += [" ".join(map(str, row)) for row in zip(shell.exponents, *shell.coefficients, strict=True)]
    return "\n".join(lines) + "\n"


def write_input(prepared: Prepared, folder: Path) -> None:
    system, positions = prepared.system, prepared.system.positions * BOHR
    (folder / "basis").write_text(basis_text("AO", system.basis) + basis_text("RI", system.ri_basis))
    kind = "&KIND {}\nBASIS_SET AO\nBASIS_SET RI_AUX RI\nPOTENTIAL ALL\n&END KIND"
    text = TEMPLATE.read_text().format(
        box=" ".join(f"{2 * length + 10:.1f}" for length in positions.max(axis=0) - positions.min(axis=0)),
        atoms="\n".join(f"{k} {x} {y} {z}" for k, (x, y, z) in zip(system.kinds, positions, strict=True)),
        kinds="\n".join(map(kind.format, system.basis)),
        batches=1 if prepared.formula == "H2O" else 3,  # fewer are faster, but benzene in one overflows 24 GiB
    )
    (folder / "gw.inp").write_text(text)


def cp2k_gw(prepared: Prepared, threads: int, limit: float) -> dict[str, Any]:
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OMPI_MCA_btl": "self", "OPENBLAS_VERBOSE": "2"}
    with tempfile.TemporaryDirectory() as name, (log := Path(name) / "log").open("w") as out:
        write_input(prepared, Path(name))
        environment["GFORTRAN_UNBUFFERED_ALL"] = "y"
        process = psutil.Popen(["cp2k.psmp", "-i", "gw.inp"], cwd=name, env=environment, stdout=out, stderr=out)
        start = None
        while process.poll() is None and not (start and time.perf_counter() - start > limit):
            start = start or (time.perf_counter() if "SCF run converged" in log.read_text() else None)
            time.sleep(0.2)
        end, stopped, text = time.perf_counter(), process.poll() is None, log.read_text()
        if stopped:
            process.kill()
    levels = re.findall(r"\( (occ|vir) \).* (\S+)\n", text)
    if not start or not (stopped or levels):
        raise RuntimeError(f"CP2K ended with status {process.returncode}:\n{text[-3000:]}")
    found = {
        "homo": next((float(energy) for side, energy in reversed(levels) if side == "occ"), None),
        "lumo": next((float(energy) for side, energy in levels if side == "vir"), None),
        "version": re.findall(r"CP2K version (\S+)", text)[:1],
        "blas_kernel": re.findall(r"Core: (\S+)", text)[:1],
    }
    return {"gw": round(end - start, 1), "stopped": stopped, **found}


def main(names: list[str]) -> None:
    results = load("cp2k")
    for name in names:
        prepared = setup(molecule(name), "paper")
        ours = {stage: figures(run(prepared, stage)) for stage in GW_STAGES}
        discard(prepared)
        seconds = sum(stage["seconds"] for stage in ours.values())
        counts = sorted({1, CORES}) if name == "water" else [CORES]
        theirs = {n: cp2k_gw(prepared, n, max(LEAST_SECONDS, PATIENCE * seconds)) for n in counts}
        results[name] = {
            "ours": ours,
            "cp2k": theirs,
            "speedup": round(min(t["gw"] for t in theirs.values()) / seconds),
        }
        save("cp2k", results)


if __name__ == "__main__":
    main(sys.argv[1:] or ["water", "benzene"])
