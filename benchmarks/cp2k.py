"""Against the separable RI of CP2K 2026.2, for all levels of anthracene: `cp2k.py COMMAND ...`.

COMMAND starts CP2K, as in `mpirun -n 2 cp2k.psmp`. It gets our basis sets, metric and points. Its time is that from the
end of its SCF on, which includes its Σx. So ours includes what Σx of all levels adds to the DFT stage.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from harness import GW_STAGES, WORK, case, discard, figures, run, save

from aiida_lowgw.engine.system import BOHR, Basis
from aiida_lowgw.systems.preparation import Prepared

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
        points=prepared.settings.points,
    )
    (folder / "gw.inp").write_text(text)


def cp2k_gw(prepared: Prepared, command: list[str]) -> dict[str, Any]:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GFORTRAN_UNBUFFERED_ALL": "y"}
    folder, start = WORK / "cp2k", None
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    write_input(prepared, folder)
    with (log := folder / "log").open("w") as out:
        process = subprocess.Popen([*command, "-i", "gw.inp"], cwd=folder, env=environment, stdout=out, stderr=out)
        while process.poll() is None:
            start = start or (time.perf_counter() if "SCF run converged" in log.read_text() else None)
            time.sleep(0.5)
    end, text = time.perf_counter(), log.read_text()
    edges = re.findall(r"G0W0 (?:valence band maximum|conduction band minimum) \(eV\): +(\S+)", text)
    if not start or len(edges) < 2:
        raise RuntimeError(f"CP2K ended with status {process.returncode}:\n{text[-3000:]}")
    version = re.findall(r"CP2K version (\S+)", text)[0]
    return {"gw": round(end - start, 1), "homo": float(edges[0]), "lumo": float(edges[1]), "version": version}


if __name__ == "__main__":
    prepared = case("anthracene")
    narrow = run(case("anthracene", levels=(1, 1)), "dft")["seconds"]
    ours = {stage: figures(run(prepared, stage)) for stage in ("dft", *GW_STAGES)}
    discard(prepared)
    seconds, theirs = sum(stage["seconds"] for stage in ours.values()) - narrow, cp2k_gw(prepared, sys.argv[1:])
    save("cp2k", {"ours": ours, "gw": round(seconds, 1), "cp2k": theirs, "speedup": round(theirs["gw"] / seconds, 1)})
