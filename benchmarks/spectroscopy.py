"""evGW, core levels and the BSE: `spectroscopy.py [PART ...]`. The part `gw100` needs LOWGW_GW100."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from harness import GW100, case, discard, from_gw100, load, molecule, run, save, setup
from peers import pyscf_mean_field, refuse_a_slow_peer, ri_shells, with_our_ri_basis
from pyscf import df
from pyscf.gw.bse import BSE
from pyscf.gw.evgw import EVGW
from pyscf.gw.gw_ac import GWAC
from pyscf.gw.gw_cd import GWCD

from aiida_lowgw.engine.basis.orbitals import shifted
from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.engine.result import Result
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import Prepared

QUEST = {"7732-18-5": 538.99, "74-82-8": 290.96, "7664-41-7": 405.30, "7664-39-3": 692.44}  # G0W0@PBEh, in eV
OCCUPIED, PBEH = 34, "0.45*hf+0.55*pbe,pbe"  # of naphthalene; and the start for core levels
WINDOW = range(OCCUPIED - 10, OCCUPIED + 10)
DAVIDSON_VECTORS = 600  # with its default, PySCF gives up on ten roots
PYSCF_CORE_LEVELS = 2  # it takes over a minute for each
EVGW_MOLECULES = 30  # the smallest of GW100


def result_of(prepared: Prepared) -> Result:
    stages = stages_of(prepared.settings)
    result = prepared.result({stage: run(prepared, stage, fresh=stage != "dft") for stage in stages})
    discard(prepared, stages[1:])
    return result


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start, value = time.perf_counter(), function()
    return round(time.perf_counter() - start, 1), value


def after_the_scf(result: Result) -> float:
    return round(sum(seconds for stage, seconds in result.timings.items() if stage not in ("dft", "chi0")), 1)


def against_pyscf(
    theirs: Callable[[Any, Prepared], float], ours: Callable[[Result], float], **settings: Any
) -> dict[str, Any]:
    """Naphthalene in def2-TZVP, from the end of the SCF on: the seconds and an energy in eV of each side."""
    prepared = case("naphthalene-pbe0", cutoff="inf", **settings)
    result, mf = result_of(prepared), pyscf_mean_field(prepared)
    seconds, value = timed(lambda: theirs(mf, prepared))
    found = {
        "ours": [after_the_scf(result), ours(result)],
        "pyscf": [seconds, value * HARTREE],
        "timings": result.timings,
    }
    return found | {"speedup": round(seconds / after_the_scf(result), 1)}


def evgw() -> dict[str, Any]:
    def theirs(mf: Any, prepared: Prepared) -> float:
        gw = EVGW(mf).set(orbs=WINDOW, vhf_df=True, max_memory=np.inf)
        gw.with_df = df.DF(gw.mol, ri_shells(prepared)).build()
        gw.kernel()
        return gw.mo_energy[OCCUPIED - 1]

    return against_pyscf(theirs, lambda result: result.homo, evgw=True, levels=(10, 10))


def core() -> dict[str, Any]:
    """We compute all ten levels, and PySCF only the lowest, so the ratio is a lower bound."""

    def theirs(mf: Any, prepared: Prepared) -> float:
        gw = with_our_ri_basis(GWCD(mf).set(orbs=range(PYSCF_CORE_LEVELS), qpe_tol=1e-4), prepared)
        gw.kernel()
        return gw.mo_energy[0]

    return against_pyscf(theirs, lambda result: result.levels[0].energy, core="C", levels=(1, 1), xc=PBEH)


def bse() -> dict[str, Any]:
    """G0W0 of 10 + 10 levels, and ten singlets. PySCF gets the shift of the other levels from us."""

    def theirs(mf: Any, prepared: Prepared) -> float:
        gw = with_our_ri_basis(GWAC(mf).set(orbs=WINDOW), prepared)
        gw.kernel()
        is_occupied, levels = mf.mo_occ > 0, np.array(WINDOW)
        gw.mo_energy = shifted(mf.mo_energy, is_occupied, levels, gw.mo_energy[levels])
        solver = BSE(gw)
        solver.nroot, solver.max_vec = 10, DAVIDSON_VECTORS
        return solver.kernel("s")[0][0]

    return against_pyscf(theirs, lambda result: result.excitations[0].energy, bse=10, levels=(10, 10))


def quest() -> dict[str, Any]:
    results = [result_of(setup(one, "core", basis="aug-cc-pCVTZ", levels=(1, 1))) for one in from_gw100(list(QUEST))]
    return {
        one.formula: [round(one.core_levels[0].binding_energy, 3), value]
        for one, value in zip(results, QUEST.values(), strict=True)
    }


def gw100() -> dict[str, Any]:
    """The highest occupied level by evGW@BH-LYP in def2-TZVPP with all levels iterated; Turbomole's; and CCSD(T)'s."""
    files = ("evGW@BH-LYP_HOMO_Tv7.0_def2-TZVPP_cbas", "CCSDT_HOMO_Cv_def2-TZVPP")
    published = [json.loads((Path(GW100 or "") / "data" / f"{name}.json").read_text())["data"] for name in files]
    names = [cas for cas in published[0] if all(isinstance(own.get(cas), float) for own in published)]
    structures: dict[str, Molecule] = dict(zip(names, from_gw100(names), strict=True))
    prepared = {cas: setup(one, "balanced", xc="bhandhlyp", evgw=True, levels="all") for cas, one in structures.items()}
    light = [cas for cas in names if not prepared[cas].system.ecp]
    rows = {}
    for cas in sorted(light, key=lambda cas: prepared[cas].system.size(prepared[cas].system.basis))[:EVGW_MOLECULES]:
        result = result_of(prepared[cas])
        rows[result.formula] = [round(-result.ionization_potential - own[cas], 3) for own in published]
        print(result.formula, rows[result.formula], len(result.details["evgw"]["history"][0]), flush=True)
    return {"mad": np.abs(list(rows.values())).mean(axis=0).round(3).tolist(), "differences": rows}


def sheets() -> dict[str, Any]:
    """The lowest singlets after evGW0, by `separable`, which `auto` takes for the largest."""
    rows = {}
    for size in (1, 2, 3):
        prepared = setup(molecule(f"sheet{size}"), "phosphorene", bse=3, algorithm="separable" if size < 3 else "auto")
        result = prepared.result({one: run(prepared, one, fresh=one == "bse") for one in stages_of(prepared.settings)})
        rows[size] = {
            "algorithm": result.details["screening"]["algorithm"],
            "gap": round(result.gap, 3),
            "excitations": [round(one.energy, 3) for one in result.excitations],
            "functions": result.details["dft"]["functions"],
            "seconds": round(result.timings["bse"], 1),
        }
    sizes, seconds = ([row[key] for row in rows.values()][-2:] for key in ("functions", "seconds"))
    return {"sheets": rows, "exponent": round(float(np.polyfit(np.log(sizes), np.log(seconds), 1)[0]), 1)}


if __name__ == "__main__":
    refuse_a_slow_peer()
    parts = {part.__name__: part for part in (evgw, core, bse, quest, gw100, sheets)}
    for name in sys.argv[1:] or parts:
        found = parts[name]()
        save("spectroscopy", load("spectroscopy") | {name: found})
