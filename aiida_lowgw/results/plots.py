"""Figures of runs and studies. None of them needs a display."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ..engine.errors import InputError
from ..engine.result import Level, Result
from ..systems.phosphorene import CP2K_COST, PAPER_GAPS, PAPER_LIMIT
from .benchmark import LEVELS
from .export import plot_format, replacing
from .members import describe
from .sheets import METHODS
from .tables import SETTING_NAMES

Document = Mapping[str, Any]
NAMES = {"dft": "DFT", "g0w0": "G₀W₀", "evgw0": "evGW₀"}
AXIS_NAMES = SETTING_NAMES | {"points": "Minimax points", "cutoff": "Cutoff radius (Å)"}
DOTS_PER_INCH = 300
BREAK = 25.0  # eV; an energy axis is broken where it has no level for so long
HIGHEST_SHOWN = 20.0  # eV above the LUMO, in a level diagram
MOST_BREAKS = 3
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


def _label_values(axes: Any, axis: str, values: Sequence[Any]) -> None:
    """The values of a setting along x, evenly spaced."""
    labels = ["∞" if value == "inf" else f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    slanted = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"} if max(map(len, labels)) > 7 else {}
    axes.set_xticks(range(len(labels)), labels, **slanted)
    axes.set_xlabel(AXIS_NAMES.get(axis, axis.replace("_", " ").capitalize()))


def _legend_of(variant: Mapping[str, Any], without: str) -> str:
    named = {"w": "continuation of W", "pade": "Padé of Σ"}
    parts = ((AXIS_NAMES.get(key, key), value) for key, value in sorted(variant.items()) if key != without)
    return ", ".join(named.get(str(value), f"{name} {value}") for name, value in parts)


def _figure(count: int, columns: int = 4, size: tuple[float, float] = (3.4, 2.7)) -> tuple[Figure, list[Any]]:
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
def density_plot(energies: Any, curves: Any) -> Figure:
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
def absorption_plot(result: Result, energies: Any, curves: Any) -> Figure:
    """Of `spectra.absorption`. Ticks mark all excitations, the dark ones too."""
    figure, (axes,) = _figure(1, size=(3.8, 2.7))
    axes.fill_between(energies, curves[:, 0], color="C0", alpha=0.7, linewidth=0)
    axes.plot(
        [one.energy for one in result.excitations], np.zeros(len(result.excitations)), "|", color="k", clip_on=False
    )
    axes.set(xlabel="Photon energy (eV)", ylabel="Oscillator strength (1/eV)", ylim=(0, None))
    return figure


@matplotlib.rc_context(STYLE)
def self_energy(level: Level, curves: Any) -> Figure:
    figure, (left, right) = _figure(2, size=(2.7, 2.3))
    omega, sigma, spectrum = curves
    line = omega - (level.ks + level.sigma_x - level.vxc)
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


def _convergence(study: Document) -> Figure:
    figure, panels = _figure(len(study["axes"]))
    for axis, axes in zip(study["axes"], panels, strict=True):
        rows = [row for row in study["table"] if ("basis" in row["variant"]) == (axis == "basis")]
        lines: dict[str, list[Any]] = {}
        for row in rows:
            rest = describe({key: value for key, value in row["variant"].items() if key != axis})
            lines.setdefault(rest, []).append(row)
        if not lines:
            continue
        line = max(reversed(lines.values()), key=len)
        zero, name = (
            (study["basis_limit"], "limit") if axis == "basis" and study["basis_limit"] else (rows[-1], "tightest run")
        )
        for level in LEVELS:
            axes.plot([1e3 * (row[level] - zero[level]) for row in line], "o-", label=level.upper())
        axes.axhspan(-1e3 * study["tolerance"], 1e3 * study["tolerance"], color="0.92", zorder=0)
        _label_values(axes, axis, [row["variant"][axis] for row in line])
        axes.set_ylabel(f"Change from the {name} (meV)")
    panels[0].legend(frameon=False)
    return figure


def _histograms(study: Document) -> Figure:
    comparisons = study["comparisons"]
    figure, panels = _figure(len(comparisons), 3)
    edges = [f"{1e3 * edge:g}" for edge in study["histogram_edges"]]
    for comparison, axes in zip(comparisons, panels, strict=True):
        for k, level in enumerate(LEVELS):
            if own := comparison[level]:
                axes.bar(
                    np.arange(len(edges)) + 0.3 + 0.4 * k,
                    own["histogram"],
                    0.4,
                    color=f"C{k}",
                    label=f"{level.upper()}, MAD {1e3 * own['mad']:.1f} meV",
                )
        axes.set_xticks(range(len(edges)), edges)
        axes.set(title=comparison["reference"], xlabel="Absolute error (meV)", ylabel="Molecules")
        axes.margins(y=0.3)  # room for the legend
        if axes.patches:
            axes.legend(frameon=False)
    return figure


def _scan(study: Document) -> Figure:
    """The MAD from the first reference along the longest axis, with a line for each value of the others."""
    axis, values = max(study["scan"], key=lambda pair: len(pair[1]))
    reference = study["comparisons"][0]["reference"]
    figure, panels = _figure(2)
    for level, axes in zip(LEVELS, panels, strict=True):
        lines: dict[str, list[tuple[int, float]]] = {}
        for one in study["comparisons"]:
            if one["reference"] == reference and one[level]:
                rest = _legend_of(one["variant"], axis)
                lines.setdefault(rest, []).append((values.index(one["variant"][axis]), 1e3 * one[level]["mad"]))
        for rest, points in lines.items():
            axes.plot(*zip(*sorted(points), strict=True), "o-", label=rest)
        _label_values(axes, axis, values)
        axes.set(title=f"{level.upper()} against {reference}", ylabel="MAD (meV)", ylim=(0, None))
        if len(lines) > 1:
            axes.legend(frameon=False)
    return figure


def _candidates(study: Document) -> Figure:
    figure, (axes,) = _figure(1, size=(3.6, 3.2))
    for k, charge in enumerate(charges := sorted({run["settings"]["charge"] for run in study["runs"]})):
        runs = [run for run in study["runs"] if run["settings"]["charge"] == charge]
        points = ([run[key] for run in runs] for key in ("ionization_potential", "electron_affinity"))
        axes.scatter(
            *points, 14, color=f"C{k}", alpha=0.8, linewidths=0, label=f"Charge {charge:+d}".replace("+0", "0")
        )
    axes.set(xlabel="Ionization potential (eV)", ylabel="Electron affinity (eV)")
    if len(charges) > 1:
        figure.legend(loc="outside upper center", ncols=3, frameon=False, columnspacing=0.6, handletextpad=0)
    return figure


def _sheets(study: Document) -> Figure:
    figure, (left, right) = _figure(2, size=(4.0, 3.2))
    rows, with_paper = study["sheets"], not study["own_cell"]
    sizes = np.array([row["size"] for row in rows])
    for k, method in enumerate(METHODS):
        if rows[0][method] is not None:
            left.plot(1 / sizes, [row[method] for row in rows], "o", color=f"C{k}", label=NAMES[method])
        if line := study["fits"].get(method):
            x = np.array([0, 1 / min(study["fitted_sizes"])])
            left.plot(x, line["limit"] + line["slope"] * x, ":", color=f"C{k}")
            left.errorbar(0, line["limit"], line["limit_error"], color=f"C{k}", capsize=2)
        if with_paper:
            left.plot(
                [*(1 / size for size in PAPER_GAPS), 0],
                [*(gaps[k] for gaps in PAPER_GAPS.values()), PAPER_LIMIT[k]],
                "x",
                color=f"C{k}",
                label="the paper" if k == 2 else None,
            )
    if "periodic" in study:
        left.plot(0, study["periodic"]["gap"], "s", color="C0", fillstyle="none", label="periodic DFT")
    left.set(xlabel="1 / L", ylabel="Gap (eV)", ylim=(0, None))
    right.plot(sizes, [row["core_hours"] for row in rows], "o-", color="k", label="this study")
    if with_paper:
        right.plot(*CP2K_COST, "x", color="k", label="the paper's code, 80 atoms")
    right.set(xticks=sizes, xlabel="L", ylabel="Core-hours", yscale="log")
    right.yaxis.set_major_formatter("{x:g}")
    right.yaxis.set_minor_formatter("")
    left.legend(frameon=False)
    right.legend(frameon=False)
    return figure


@matplotlib.rc_context(STYLE)
def study_figure(study: Document) -> Figure | None:
    """None if there is nothing to draw."""
    if not study.get("complete", True):
        return None
    if study["study"] == "batch":
        return _candidates(study) if study["runs"] else None
    if study["study"] == "convergence":
        return _convergence(study) if study["table"] else None
    if study["study"] == "phosphorene":
        return _sheets(study) if study["sheets"] else None
    return (_scan if study["scan"] else _histograms)(study) if study["comparisons"] else None


def run_diagram(run: Document) -> Figure:
    return level_diagram(Result(**run).levels, "evgw0" if run["settings"]["evgw0"] else "evgw")


def save_figure(figure: Figure, path: Path) -> None:
    data = render(figure, plot_format(path))
    with replacing(path) as partial:
        partial.write_bytes(data)


def save_plot(document: Document, path: Path) -> None:
    """A study's plot, or a run's level diagram."""
    figure = study_figure(document) if "study" in document else run_diagram(document)
    if figure is None:
        raise InputError(
            "There is nothing to plot: that takes a study that has ended with results; for GW100, references too. "
            "Try lowgw results report."
        )
    save_figure(figure, path)
