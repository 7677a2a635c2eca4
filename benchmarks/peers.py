"""Against PySCF and libcint, in def2-QZVP with def2-QZVPP-RIFIT: `peers.py [benzene] [guanine]`.

PySCF runs a density-fitted SCF and `GWAC` for the same levels. For benzene it tries one thread and all, and its
best counts; for guanine it gets all.
"""

from __future__ import annotations

import sys
import time
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from harness import CORES, GW_STAGES, blas_record, discard, figures, load, molecule, run, save, setup
from pyscf import df, dft, lib
from pyscf.gw.gw_ac import GWAC
from threadpoolctl import threadpool_limits

from aiida_lowgw.engine.basis.molecule import build_mole, pyscf_shells
from aiida_lowgw.engine.basis.shells import Shells
from aiida_lowgw.engine.integrals.kernel import Kernel, Metric
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.preparation import Prepared

FALLBACK_KERNELS = ("Prescott", "Barcelona")


def ri_shells(prepared: Prepared) -> dict[str, Any]:
    return {kind: pyscf_shells(shells) for kind, shells in prepared.system.ri_basis.items()}


def kernel_against_libcint(prepared: Prepared) -> dict[str, float]:
    """All (μν|P), a pair of atoms at a time, on one thread."""
    system, mol = prepared.system, build_mole(prepared.system)
    auxmol, atoms = df.make_auxmol(mol, ri_shells(prepared)), mol.aoslice_by_atom()[:, :2]
    ao, aux = (Shells.place(basis, system.kinds, system.positions) for basis in (system.basis, system.ri_basis))
    kernel, ours, theirs = Kernel(ao, ao, aux, Metric(prepared.settings.cutoff_bohr)), 0.0, 0.0
    optimiser = df.incore.gto.moleintor.make_cintopt(
        *df.incore.gto.conc_env(mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env), "int3c2e_sph"
    )
    with threadpool_limits(1):
        for b, a in combinations_with_replacement(map(tuple, atoms), 2):
            start = time.perf_counter()
            kernel.block(range(*a), range(*b), np.arange(len(aux)))
            middle = time.perf_counter()
            symmetry = "s2ij" if a == b == tuple(atoms[0]) else "s1"
            df.incore.aux_e2(mol, auxmol, "int3c2e", symmetry, cintopt=optimiser, shls_slice=(*a, *b, 0, auxmol.nbas))
            # libcint's driver has a triangle only for the first atom; other diagonal blocks count half.
            ours += middle - start
            theirs += (time.perf_counter() - middle) / (2 if a == b and symmetry == "s1" else 1)
    return {"ours_seconds": round(ours, 2), "libcint_seconds": round(theirs, 2), "ratio": round(ours / theirs, 2)}


def pyscf_gw(prepared: Prepared, threads: int) -> dict[str, Any]:
    mol = build_mole(prepared.system).set(max_memory=16000)
    occupied, (below, above) = mol.nelectron // 2, prepared.settings.window
    with threadpool_limits(threads):
        lib.num_threads(threads)
        start = time.perf_counter()
        mf = dft.RKS(mol, xc="pbe").density_fit("def2-universal-jkfit").run()
        middle = time.perf_counter()
        # Its own estimate of its memory is too high, and would refuse guanine, which fits in 24 GiB.
        gw = GWAC(mf).set(orbs=range(occupied - below, occupied + above), vhf_df=True, max_memory=np.inf)
        gw.with_df = df.DF(mol, ri_shells(prepared)).build()
        gw.Lpq = gw.ao2mo(mf.mo_coeff)
        gw.kernel()
        end, blas = time.perf_counter(), blas_record()
    homo, lumo = gw.mo_energy[occupied - 1 : occupied + 1] * HARTREE
    return {"dft": round(middle - start, 1), "gw": round(end - middle, 1), "homo": homo, "lumo": lumo, "blas": blas}


def main(names: list[str]) -> None:
    if any(pool["kernel"] in FALLBACK_KERNELS for pool in blas_record()):
        sys.exit("PySCF's own OpenBLAS does not know this processor, and would be slow. Set OPENBLAS_CORETYPE=Haswell.")
    results = load("peers")
    for name in names:
        prepared = setup(molecule(name), "stringent", cutoff=3.0)
        entry: dict[str, Any] = {"kernel": kernel_against_libcint(prepared)}
        ours = entry["ours"] = {stage: figures(run(prepared, stage)) for stage in ("dft", *GW_STAGES)}
        discard(prepared)
        counts = sorted({1, CORES}) if name == "benzene" else [CORES]
        theirs = entry["pyscf"] = {threads: pyscf_gw(prepared, threads) for threads in counts}
        scf, gw = (min(one[key] for one in theirs.values()) for key in ("dft", "gw"))
        seconds = sum(ours[stage]["seconds"] for stage in GW_STAGES)
        entry["speedup"] = {
            "gw": round(gw / seconds, 1),
            "with_dft": round((scf + gw) / (seconds + ours["dft"]["seconds"]), 1),
        }
        results[prepared.formula] = entry
        save("peers", results)


if __name__ == "__main__":
    main(sys.argv[1:] or ["benzene", "guanine"])
