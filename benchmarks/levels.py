"""All levels of a sheet within 20 eV of its gap, against exact frequency integration: `levels.py [L]`.

It writes docs/data/levels.csv and docs/figures/levels.png. Both sides take our orbitals, Σx and RI basis, in the
Coulomb metric, so the difference is the error of the grids and the continuation. The reference diagonalises the RPA
matrix, which takes a minute for L = 1; L = 2 would need 50,000 transitions and 60 GB.
"""

from __future__ import annotations

import csv
import sys
from typing import Any

import matplotlib as mpl
import numpy as np
from harness import HERE, discard, folder_of, molecule, run, setup
from matplotlib.figure import Figure
from peers import ri_shells
from pyscf import df, lib

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.basis.orbitals import Channel, channels_of
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.runtime.arrays import Array
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.self_energy.quasiparticle import BROADENING, MIN_WEIGHT, spectral_function
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.results.plots import STYLE
from aiida_lowgw.systems.preparation import Prepared

REACH = 20.0  # eV from HOMO or LUMO
NAMES = {"pade": "Padé of Σ", "w": "Continuation of W"}
SEARCH, BISECTIONS = 4.0, 40  # eV on each side of the first-order energy; and steps to a root between two poles
PEAK_POINTS = 800
DOCS = HERE.parent / "docs"


class Exact:
    """Σᶜ_n(ω) = Σ_ms |(nm|ρ_s)|² / (ω − ε_m ± Ω_s), in eV."""

    def __init__(self, prepared: Prepared, channel: Channel) -> None:
        c, split, energies = channel.coefficients, channel.occupied, channel.energies
        fit = lib.unpack_tril(df.incore.cholesky_eri(build_mole(prepared.system), auxbasis=ri_shells(prepared)))
        self._pairs, gaps = c.T @ fit @ c, (energies[split:] - energies[:split, None]).ravel()
        coupling = 2 * self._pairs[:, :split, split:].reshape(len(fit), -1) * np.sqrt(gaps)
        squares, modes = np.linalg.eigh(np.diag(gaps**2) + coupling.T @ coupling)
        self._densities = coupling @ modes / np.sqrt(2 * np.sqrt(squares))
        signs = np.where(np.arange(len(energies)) < split, -1, 1)
        self._poles = (energies[:, None] + np.outer(signs, np.sqrt(squares))).ravel() * HARTREE

    def strengths(self, index: int) -> Array:
        return (self._pairs[:, index].T @ self._densities).ravel() ** 2 * HARTREE**2

    def sigma(self, strengths: Array, omega: Array, eta: float = 0.0) -> Array:
        return np.array([strengths @ ((x := one - self._poles) / (x**2 + eta**2)) for one in omega])

    def root(self, level: dict[str, Any]) -> tuple[float, float]:
        """The heaviest root and its Z; as in a run, the peak of the spectral function stands in for a light root.

        One root lies between each two poles. Distant poles are interpolated.
        """
        strengths, static = self.strengths(level["index"]), level["ks"] + level["sigma_x"] - level["vxc"]
        mesh = np.linspace(*sorted((level["ks"], static)), 30)
        centre = mesh[np.abs(mesh - static - self.sigma(strengths, mesh, eta=1.0)).argmin()]
        is_near = np.abs(self._poles - centre) < 2 * SEARCH
        span, kept = (centre - SEARCH, centre + SEARCH), is_near & (strengths > 1e-9)
        far = np.polynomial.Chebyshev.interpolate(lambda x: self.sigma(strengths * ~is_near, x), 12, span)
        poles, weights = self._poles[kept], strengths[kept]
        edges = np.unique([*span, *poles[(poles > span[0]) & (poles < span[1])]])
        widest = np.argsort(np.diff(edges))[-300:]
        low, high = edges[widest], edges[widest + 1]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_above = middle - static - far(middle) - (1 / (middle[:, None] - poles)) @ weights > 0
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        z = 1 / (1 - far.deriv()(middle) + (1 / (middle[:, None] - poles) ** 2) @ weights)
        z[np.abs(np.abs(middle - centre) - SEARCH) < 1e-6] = 0
        if z.max() >= MIN_WEIGHT:
            return float(middle[z.argmax()]), float(z.max())
        mesh = np.linspace(*span, PEAK_POINTS)
        values = far(mesh) + np.array([weights @ (1 / (x + 1j * BROADENING * HARTREE - poles)) for x in mesh])
        spectrum = spectral_function(values / HARTREE, static / HARTREE, mesh / HARTREE)
        return float(mesh[spectrum.argmax()]), float(z.max())


@mpl.rc_context(STYLE)
def plot(rows: list[dict[str, Any]], reports: dict[str, Any], exact: Exact) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    errors, *panels = figure.subplots(1, 3)
    for k, key in enumerate(NAMES):
        for is_clear in (True, False):
            own = [row for row in rows if (row["z"] >= 0.5) == is_clear]
            points = [row["distance_eV"] for row in own], [max(abs(row[key] - row["exact"]), 1e-4) for row in own]
            errors.semilogy(*points, "o", color=f"C{k}", markersize=3.5, fillstyle="full" if is_clear else "none")
    errors.set(xlabel="Distance from HOMO or LUMO (eV)", ylabel="Error (eV)", title="Open: exact Z below 0.5")
    errors.yaxis.set_major_formatter("{x:g}")
    for axes, row in zip(panels, (next(row for row in rows if row["level"] == "HOMO"), rows[0]), strict=True):
        for k, (key, name) in enumerate(NAMES.items()):
            omega, values, _ = next(one["curves"] for one in reports[key]["spectra"] if one["index"] == row["index"])
            axes.plot(omega, values, color=f"C{k}", label=name)
        axes.plot(omega, exact.sigma(exact.strengths(row["index"]), omega, BROADENING * HARTREE), "k:", label="Exact")
        axes.axvline(row["exact"], color="grey", linewidth=0.5)
        axes.set(xlabel="ω (eV)", ylabel="Re Σᶜ (eV)", title=row["level"])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(DOCS / "figures" / "levels.png", dpi=130)


if __name__ == "__main__":
    sheet, reports = molecule(f"sheet{sys.argv[1] if sys.argv[1:] else 1}"), {}
    for key in NAMES:
        prepared = setup(sheet, "phosphorene", evgw0=False, points=30, cutoff="inf", continuation=key, levels=(13, 100))
        reports[key] = run(prepared, "self_energy")
    job = prepared.job("screening", parents={"dft": folder_of(prepared, "dft")})
    exact = Exact(prepared, channels_of(job, Algebra(Team(Resources()), 1))[0])
    discard(prepared)
    edges, rows = [level["ks"] for level in reports["w"]["levels"] if level["label"] in ("HOMO", "LUMO")], []
    for by_pade, level in zip(reports["pade"]["levels"], reports["w"]["levels"], strict=True):
        if abs(distance := level["ks"] - edges[not level["occupied"]]) <= REACH:
            energy, z = exact.root(level)
            values = {"distance_eV": distance, "exact": energy, "z": z, "pade": by_pade["g0w0"], "w": level["g0w0"]}
            rows.append(
                {"level": level["label"], "index": level["index"]} | {k: round(v, 4) for k, v in values.items()}
            )
    with (DOCS / "data" / "levels.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    plot(rows, reports, exact)
