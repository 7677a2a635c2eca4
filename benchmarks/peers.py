"""Against PySCF: `peers.py [CASE ...]`. It runs a density-fitted SCF and `GWAC` with the same RI basis and levels."""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np
from harness import CASES, GW_STAGES, blas_record, case, discard, figures, load, run, save
from pyscf import df, dft
from pyscf.gw.gw_ac import GWAC

from aiida_lowgw.engine.basis.molecule import build_mole, pyscf_shells
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.preparation import Prepared

FALLBACK_KERNELS = ("Prescott", "Barcelona")
PYSCF_MB = 16000


def ri_shells(prepared: Prepared) -> dict[str, Any]:
    return {kind: pyscf_shells(shells) for kind, shells in prepared.system.ri_basis.items()}


def pyscf_mean_field(prepared: Prepared) -> Any:
    mol = build_mole(prepared.system).set(max_memory=PYSCF_MB)
    return dft.RKS(mol, xc=prepared.settings.xc).density_fit("def2-universal-jkfit").run()


def with_our_ri_basis(gw: Any, prepared: Prepared) -> Any:
    """Its own estimate of its memory is too high, and would refuse guanine, which fits in 24 GiB."""
    gw.set(vhf_df=True, max_memory=np.inf, with_df=df.DF(gw.mol, ri_shells(prepared)).build())
    return gw.set(Lpq=gw.ao2mo(gw.mo_coeff))


def pyscf_gw(prepared: Prepared) -> dict[str, Any]:
    occupied, (below, above) = prepared.system.electrons[0], prepared.settings.window
    start, mf, middle = time.perf_counter(), pyscf_mean_field(prepared), time.perf_counter()
    gw = with_our_ri_basis(GWAC(mf).set(orbs=range(occupied - below, occupied + above)), prepared)
    gw.kernel()
    homo, lumo = gw.mo_energy[occupied - 1 : occupied + 1] * HARTREE
    return {"dft": round(middle - start, 1), "gw": round(time.perf_counter() - middle, 1), "homo": homo, "lumo": lumo}


def refuse_a_slow_peer() -> None:
    if any(pool["kernel"] in FALLBACK_KERNELS for pool in blas_record()):
        sys.exit(
            "PySCF's own OpenBLAS does not know this processor, and would be slow. "
            "Set OPENBLAS_CORETYPE to SkylakeX if it has AVX-512, or else to Haswell."
        )


if __name__ == "__main__":
    refuse_a_slow_peer()
    for name in sys.argv[1:] or [name for name in CASES if "-" in name]:
        prepared = case(name)
        ours = {stage: figures(run(prepared, stage)) for stage in ("dft", *GW_STAGES)}
        discard(prepared)
        theirs, scf = pyscf_gw(prepared), ours["dft"]["seconds"]
        gw = sum(ours[stage]["seconds"] for stage in GW_STAGES)
        ratios = {
            "scf": theirs["dft"] / scf,
            "gw": theirs["gw"] / gw,
            "all": (theirs["dft"] + theirs["gw"]) / (scf + gw),
        }
        entry = {"ours": ours, "pyscf": theirs, "speedup": {key: round(value, 1) for key, value in ratios.items()}}
        save("peers", load("peers") | {name: entry})
