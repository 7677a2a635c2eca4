"""All levels of a sheet within 20 eV of its gap, against exact frequency integration: `levels.py [L]`, by default 2.

It writes docs/data/levels.csv and docs/figures/levels.png. Both sides take our orbitals, Σx and RI basis, in the
Coulomb metric, so the difference is the error of the grids and the continuation.
"""

from __future__ import annotations

import csv
import sys
from typing import Any

import matplotlib as mpl
import numpy as np
from harness import HERE, folder_of, molecule, run, setup
from matplotlib.figure import Figure
from peers import ri_shells
from real_frequency import RealFrequency

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.basis.orbitals import channels_of
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.runtime.arrays import Array
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.self_energy.quasiparticle import spectral_function
from aiida_lowgw.engine.settings import ALL_LEVELS
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.results.plots import STYLE

REACH = 20.0  # eV from HOMO or LUMO
NAMES = {"pade": "Padé of Σ", "w": "Continuation of W"}
SEARCH = np.linspace(-2, 2, 161)  # eV around our level, in which the reference's peak is looked for
SHOWN = np.linspace(-6, 6, 481)  # likewise, for the plots of Σ
DOCS = HERE.parent / "docs"


def peak(reference: RealFrequency, level: dict[str, Any]) -> float:
    """Of the reference's spectral function."""
    omega, static = level["g0w0"] + SEARCH, level["ks"] + level["sigma_x"] - level["vxc"]
    spectrum = spectral_function(reference.sigma(level["index"], omega) / HARTREE, static / HARTREE, omega / HARTREE)
    if not 0 < (k := spectrum.argmax()) < len(omega) - 1:
        raise SystemExit(f"The peak of {level['label']} is out of reach. Widen SEARCH.")
    curvature, slope, _ = np.polyfit(SEARCH[k - 1 : k + 2], 1 / spectrum[k - 1 : k + 2], 2)
    return float(level["g0w0"] - slope / (2 * curvature))


@mpl.rc_context(STYLE)
def plot(rows: list[dict[str, Any]], shown: dict[int, Array], reports: dict[str, Any], exact: RealFrequency) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    errors, *panels = figure.subplots(1, 3)
    for k, key in enumerate(NAMES):
        for is_clear in (True, False):
            own = [row for row in rows if (row["z"] >= 0.5) == is_clear]
            points = [row["distance_eV"] for row in own], [max(abs(row[key] - row["exact"]), 1e-4) for row in own]
            errors.semilogy(*points, "o", color=f"C{k}", markersize=3, fillstyle="full" if is_clear else "none")
    errors.set(xlabel="Distance from HOMO or LUMO (eV)", ylabel="Error (eV)", title="Open: Z below 0.5")
    errors.yaxis.set_major_formatter("{x:g}")
    for axes, (index, omega) in zip(panels, shown.items(), strict=True):
        row = next(row for row in rows if row["index"] == index)
        for k, (key, name) in enumerate(NAMES.items()):
            mesh, values, _ = np.array(next(one["curves"] for one in reports[key]["spectra"] if one["index"] == index))
            inside = (mesh >= omega[0]) & (mesh <= omega[-1])
            axes.plot(mesh[inside], values[inside], color=f"C{k}", label=name)
        axes.plot(omega, exact.sigma(index, omega).real, "k:", label="W at real frequencies")
        axes.axvline(row["exact"], color="grey", linewidth=0.5)
        axes.set(xlabel="ω (eV)", ylabel="Re Σᶜ (eV)", title=row["level"])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(DOCS / "figures" / "levels.png", dpi=130)


if __name__ == "__main__":
    size, reports = int(sys.argv[1]) if sys.argv[1:] else 2, {}
    valence = 10 * size**2 + 3 * size  # occupied orbitals
    for key in NAMES:
        settings = {"points": 30, "cutoff": "inf", "continuation": key, "levels": (valence, ALL_LEVELS[1])}
        prepared = setup(molecule(f"sheet{size}"), "phosphorene", evgw0=False, **settings)
        reports[key] = run(prepared, "self_energy", fresh=False)
    job = prepared.job("screening", parents={"dft": folder_of(prepared, "dft")})
    channel = channels_of(job.task(), Algebra(Team(Resources()), 1))[0]
    energies, homo = channel.energies * HARTREE, channel.occupied - 1
    distances = energies - energies[np.clip(np.arange(len(energies)), homo, homo + 1)]
    ours = {key: {level["index"]: level for level in report["levels"]} for key, report in reports.items()}
    levels = {int(n): ours["w"][n] for n in np.flatnonzero(np.abs(distances) <= REACH)}
    shown = {n: levels[n]["g0w0"] + SHOWN for n in (homo, min(levels))}
    windows = {n: level["g0w0"] + SEARCH for n, level in levels.items()} | shown
    mol = build_mole(prepared.system)
    exact = RealFrequency(mol, ri_shells(prepared), channel.coefficients, energies, channel.occupied, windows)
    rows = []
    for n, level in levels.items():
        values = {"distance_eV": distances[n], "exact": peak(exact, level), "z": level["z"]}
        values |= {key: ours[key][n]["g0w0"] for key in NAMES}
        rows.append({"level": level["label"], "index": n} | {key: round(value, 4) for key, value in values.items()})
    with (DOCS / "data" / "levels.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    plot(rows, shown, reports, exact)
