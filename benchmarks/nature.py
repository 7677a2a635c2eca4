"""The protocols against nature: `nature.py REFERENCES.json [PART ...]`. Stages in the work folder are not run again.

The file has `ionization`, `optical` and `xps`, each with molecules by name. A molecule has its `atoms`, as in
"H 0 0 0; F 0 0 0.92", and in eV its `ionization_potential`, its `singlet` and `triplet`, or its `binding_energies`
by element. docs/which_method.md names the sources.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from harness import load, report_of, save, setup

from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.engine.result import Result
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.workflows.accuracy import with_accuracy

Cases = Mapping[str, Mapping[str, Any]]
MULTIREFERENCE = ("BN", "C2", "BeO")
LONG_RANGE = "rsh({:.3f},1,-1)+gga_x_wpbeh,pbe"  # LC-ωPBE
FIRST_OMEGAS, OMEGA_TOLERANCE = (0.4, 0.55), 0.02  # per bohr
SHIFTS_FROM = {"C": "CH4", "N": "NH3", "O": "H2O", "F": "CH3F"}  # the customary zeros of chemical shifts
HYDROGEN_CHLORIDE = {"atoms": "Cl 0 0 0; H 0 0 1.2746"}


def result(case: Mapping[str, Any], protocol: str, **settings: Any) -> Result:
    rows = [row.split() for row in case["atoms"].split(";")]
    structure = Molecule([row[0] for row in rows], np.array([row[1:] for row in rows], dtype=float)).check()
    prepared = setup(structure, protocol, **settings)
    parts = prepared.runs
    reports = [{stage: report_of(part, stage, threads=1) for stage in stages_of(part.settings)} for part in parts]
    results = [part.result(own) for part, own in zip(parts, reports, strict=True)]
    shapes = [own["shapes"]["shapes"] for own in reports if "shapes" in own]
    return with_accuracy(prepared.limit(results, shapes) if shapes else results[0])


def mean(errors: Iterable[float]) -> float:
    return round(float(np.mean(np.abs(list(errors)))), 3)


def statistics(errors: Mapping[str, float]) -> dict[str, Any]:
    return {"mean_absolute": mean(errors.values()), "errors": {name: round(one, 2) for name, one in errors.items()}}


def seconds(results: Iterable[Result]) -> int:
    return round(sum(time for one in results for stage, time in one.timings.items() if stage != "chi0"))


def of_ionization(cases: Cases, results: Mapping[str, Result]) -> dict[str, Any]:
    errors = {name: results[name].ionization_potential - case["ionization_potential"] for name, case in cases.items()}
    return {
        "ionization_potential": statistics(errors),
        "without_multireference": mean(error for name, error in errors.items() if name not in MULTIREFERENCE),
        "warned": [name for name, one in results.items() if any("multireference" in text for text in one.warnings)],
        "seconds": seconds(results.values()),
    }


def ionization(data: Mapping[str, Cases]) -> dict[str, Any]:
    cases = data["ionization"]
    return of_ionization(cases, {name: result(case, "ionization") for name, case in cases.items()})


def tuned_run(case: Mapping[str, Any]) -> list[Result]:
    """With the ω at which G0W0 leaves the HOMO where it is, in the smaller basis. The last is the limit."""
    runs = []

    def correction(omega: float) -> float:
        runs.append(result(case, "ionization", xc=LONG_RANGE.format(omega), basis_limit=False, stability=False))
        return runs[-1].homo - runs[-1].frontier()[0].ks

    omega = scipy.optimize.newton(correction, FIRST_OMEGAS[0], x1=FIRST_OMEGAS[1], tol=OMEGA_TOLERANCE)
    return [*runs, result(case, "ionization", xc=LONG_RANGE.format(omega))]


def tuned(data: Mapping[str, Cases]) -> dict[str, Any]:
    runs = {name: tuned_run(case) for name, case in data["ionization"].items()}
    figures = of_ionization(data["ionization"], {name: own[-1] for name, own in runs.items()})
    return figures | {"seconds": seconds(one for own in runs.values() for one in own)}


def optical(data: Mapping[str, Cases]) -> dict[str, Any]:
    results = {name: result(case, "optical") for name, case in data["optical"].items()}

    def errors(spin: str) -> dict[str, float]:
        lowest = {name: min(s.energy for s in one.excitations if s.spin == spin) for name, one in results.items()}
        return {name: lowest[name] - case[spin] for name, case in data["optical"].items() if spin in case}

    return {spin: statistics(errors(spin)) for spin in ("singlet", "triplet")}


def xps(data: Mapping[str, Cases]) -> dict[str, Any]:
    errors = {
        (level.element, name): level.binding_energy + level.relativistic_shift - case["binding_energies"][level.element]
        for name, case in data["xps"].items()
        for level in result(case, "xps").core_levels
    }
    pairs = {(a[1], b[1], a[0]): errors[a] - errors[b] for a, b in combinations(errors, 2) if a[0] == b[0]}
    shifts = [error for (*names, element), error in pairs.items() if SHIFTS_FROM[element] in names]
    return {
        "binding_energy": statistics({" in ".join(key): error for key, error in errors.items()}),
        "shift": {"mean_absolute": mean(shifts), "between_all_pairs": mean(pairs.values())},
        "chlorine_without_relativity": round(result(HYDROGEN_CHLORIDE, "xps").core_levels[0].binding_energy, 2),
    }


PARTS = {part.__name__: part for part in (ionization, optical, xps, tuned)}

if __name__ == "__main__":
    references = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
    for name in sys.argv[2:] or PARTS:
        save("nature", load("nature") | {name: PARTS[name](references)})
