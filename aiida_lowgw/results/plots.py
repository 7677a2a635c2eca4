"""The style of all figures, and those of one run. None of them needs a display."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ..engine.levels import Level
from ..engine.result import Result
from .files import plot_format, replacing
from .tables import Document

NAMES = {"dft": "DFT", "g0w0": "G₀W₀", "evgw0": "evGW₀"}
DOTS_PER_INCH = 300
BREAK = 25.0  # eV; an energy axis is broken where it has no level for so long
HIGHEST_SHOWN = 20.0  # eV above the LUMO, in a level diagram
MOST_BREAKS = 3
XPS_MARGIN, NAME_WIDTH, ATOMS_NAMED = 1.5, 0.055, 3  # eV beside the peaks; and a label's share of its panel's width
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.prop_cycle": cycler(color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]),
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "lowgw",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def _stretches(energies: Any) -> list[tuple[float, float]]:
    """The rising ranges of a broken axis."""
    ordered = np.sort(energies)
    gaps = np.diff(ordered)
    breaks = np.sort([k + 1 for k in np.argsort(-gaps)[:MOST_BREAKS] if gaps[k] > BREAK]).astype(int)
    return [(part[0], part[-1]) for part in np.split(ordered, breaks)]


def panel_figure(count: int, columns: int = 4, size: tuple[float, float] = (3.4, 2.7)) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


@matplotlib.rc_context(STYLE)
def render(figure: Figure, form: str = "svg") -> bytes:
    """The same bytes for the same data."""
    buffer = io.BytesIO()
    figure.savefig(
        buffer,
        format=form,
        dpi=DOTS_PER_INCH,
        metadata={"svg": {"Date": None, "Creator": None}, "png": {"Software": None}}.get(form),
    )
    return buffer.getvalue()


@matplotlib.rc_context(STYLE)
def level_diagram(levels: Sequence[Level], loop: str) -> Figure:
    """Each spin has a column. Core levels get a stretch of their own, so that they do not flatten the rest."""
    ceiling = min(level.energy for level in levels if not level.occupied) + HIGHEST_SHOWN
    levels = [level for level in levels if level.energy < ceiling]
    spins, is_iterated = sorted({level.spin for level in levels}), any(level.energy != level.g0w0 for level in levels)
    names = [NAMES["dft"], NAMES["g0w0"], *[NAMES.get(loop, "evGW")] * is_iterated]
    energies, x = np.array([[one.ks, one.g0w0, one.energy][: len(names)] for one in levels]), np.arange(len(names))
    stretches = _stretches(energies[:, -1])[::-1]
    figure = Figure((0.6 + 2.6 * len(spins), 3.2 + 0.6 * len(stretches)), layout="constrained")
    ratios = [4 if low <= max(one.energy for one in levels if one.occupied) <= high else 1 for low, high in stretches]
    panels = figure.subplots(len(stretches), len(spins), squeeze=False, sharey="row", height_ratios=ratios)
    for row, (low, high) in zip(panels, stretches, strict=True):
        for spin, axes in zip(spins, row, strict=True):
            for level, own in zip(levels, energies, strict=True):
                if level.spin == spin and low <= own[-1] <= high:
                    colour = "C0" if level.occupied else "C1"
                    axes.hlines(own, x - 0.3, x + 0.3, colour)
                    axes.plot(np.add.outer(x, [-0.3, 0.3]).ravel(), np.repeat(own, 2), ":", color=colour, linewidth=0.7)
            axes.set(xlim=(-0.5, len(names) - 0.5), xticks=[], ymargin=0.1)
            axes.spines["bottom"].set_visible(False)
    for spin, top, bottom in zip(spins, panels[0], panels[-1], strict=True):
        top.set_title(f"Spin {'αβ'[spin]}" if len(spins) > 1 else "")
        bottom.set_xticks(x, names)
    figure.supylabel("Energy (eV)", fontsize=STYLE["font.size"])
    return figure


@matplotlib.rc_context(STYLE)
def density_plot(result: Result, energies: Any, curves: Any) -> Figure:
    """Of `spectra.density_of_states`."""
    stretches = _stretches(energies)
    figure = Figure((3.4 + 0.9 * len(stretches), 2.7), layout="constrained")
    widths = [max(high - low, 6.0) for low, high in stretches]
    panels = figure.subplots(1, len(stretches), squeeze=False, sharey=True, width_ratios=widths)[0]
    for axes, limits in zip(panels, stretches, strict=True):
        for k, name in enumerate(("Occupied (photoemission)", "Unoccupied")):
            axes.fill_between(energies, curves[:, k], color=f"C{k}", alpha=0.7, linewidth=0, label=name)
        axes.set(xlim=limits, ylim=(0, 1.05 * curves.max()))
    panels[0].set_ylabel("Density of states (1/eV)")
    figure.supxlabel("Quasiparticle energy (eV)", fontsize=STYLE["font.size"])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


@matplotlib.rc_context(STYLE)
def projected_plot(energies: Any, panels: Sequence[tuple[Sequence[str], Any]]) -> Figure:
    """Of `spectra.projected_densities`, stacked."""
    figure, every = panel_figure(len(panels), size=(4.2, 2.7))
    for axes, (names, curves) in zip(every, panels, strict=True):
        axes.stackplot(energies, curves.T, labels=names, alpha=0.8, linewidth=0)
        axes.set(xlabel="Quasiparticle energy (eV)", ylabel="Density of states (1/eV)", ylim=(0, None))
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


@matplotlib.rc_context(STYLE)
def absorption_plot(result: Result, energies: Any, curves: Any) -> Figure:
    """Of `spectra.absorption`. Ticks mark all excitations, the dark ones too."""
    figure, (axes,) = panel_figure(1, size=(3.8, 2.7))
    axes.fill_between(energies, curves[:, 0], color="C0", alpha=0.7, linewidth=0)
    axes.plot(
        [one.energy for one in result.excitations], np.zeros(len(result.excitations)), "|", color="k", clip_on=False
    )
    axes.set(xlabel="Photon energy (eV)", ylabel="Oscillator strength (1/eV)", ylim=(0, None))
    return figure


@matplotlib.rc_context(STYLE)
def xps_plot(result: Result, energies: Any, curves: Any) -> Figure:
    """Of `spectra.photoemission`: a panel for each element, with the binding energy falling to the right as usual."""
    peaks: dict[str, list[tuple[float, str]]] = {}
    for one in sorted(result.core_levels, key=lambda one: -one.binding_energy):
        name = ", ".join(f"{one.element}{atom}" for atom in one.atoms[:ATOMS_NAMED]) + "…" * (
            len(one.atoms) > ATOMS_NAMED
        )
        name += f" {'αβ'[one.spin]}" * any(level.spin for level in result.levels)
        peaks.setdefault(one.element, []).append((one.binding_energy + one.relativistic_shift, name))
    figure, panels = panel_figure(len(peaks), size=(2.7, 2.7))
    for axes, (element, own) in zip(panels, peaks.items(), strict=True):
        high, low, top = own[0][0] + XPS_MARGIN, own[-1][0] - XPS_MARGIN, curves.max()
        axes.fill_between(energies, curves[:, 0], color="C0", alpha=0.7, linewidth=0)
        place = np.inf
        for energy, name in own:  # each name keeps its distance from the one before
            place = min(energy, place - NAME_WIDTH * (high - low))
            line = {"arrowstyle": "-", "color": "0.5", "linewidth": 0.5, "relpos": (0.5, 0)}
            tip = energy, np.interp(energy, energies, curves[:, 0])
            axes.annotate(name, tip, (place, 1.1 * top), rotation=90, ha="center", va="bottom", size=7, arrowprops=line)
        axes.set(xlim=(high, min(low, place - XPS_MARGIN / 2)), ylim=(0, 1.6 * top), title=f"{element} 1s")
        axes.set_xlabel("Binding energy (eV)")
        axes.locator_params("x", nbins=5, integer=True)
    panels[0].set_ylabel("Atoms per eV")
    return figure


@matplotlib.rc_context(STYLE)
def self_energy(level: Level, curves: Any) -> Figure:
    figure, (left, right) = panel_figure(2, size=(2.7, 2.3))
    omega, sigma, spectrum = curves
    line = omega - (level.ks + level.sigma_x - level.vxc + level.polarisation)
    left.plot(omega, sigma, label="Re Σᶜ(ω)")
    left.plot(omega, line, "--", color="0.5", label="ω − ε − Σˣ + vˣᶜ")
    low, high = np.percentile(sigma, [3, 97])
    left.set(xlabel="ω (eV)", ylabel="Energy (eV)", ylim=(low - 2, high + 2))
    figure.legend(loc="outside upper left", ncols=2, frameon=False)
    right.fill_between(omega, spectrum, alpha=0.6)
    right.set(xlabel="ω (eV)", ylabel="Spectral function (1/eV)", ylim=(0, None))
    for root in level.solutions:
        left.plot(root.energy, np.interp(root.energy, omega, line), "o", color="C3", markersize=4)
        right.axvline(root.energy, color="C3", linewidth=0.7)
    return figure


def run_diagram(run: Document) -> Figure:
    return level_diagram(Result(**run).levels, "evgw0" if run["settings"]["evgw0"] else "evgw")


def save_figure(figure: Figure, path: Path) -> None:
    data = render(figure, plot_format(path))
    with replacing(path) as partial:
        partial.write_bytes(data)
