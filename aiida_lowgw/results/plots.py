"""Figures of runs and studies. None of them needs a display."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..engine.errors import InputError
from ..engine.result import Level
from ..systems.phosphorene import CP2K_COST, PAPER_GAPS, PAPER_LIMIT
from .benchmark import LEVELS
from .export import plot_format, replacing
from .members import describe
from .sheets import METHODS

Document = Mapping[str, Any]
NAMES = {"dft": "DFT", "g0w0": "G0W0", "evgw0": "evGW0"}
STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "lowgw",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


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
        dpi=110,
        metadata={"svg": {"Date": None, "Creator": None}, "png": {"Software": None}}.get(form),
    )
    return buffer.getvalue()


@matplotlib.rc_context(STYLE)
def level_diagram(levels: Sequence[Level]) -> Figure:
    spins = sorted({level.spin for level in levels})
    figure, panels = _figure(len(spins), size=(3.4, 3.6))
    for spin, axes in zip(spins, panels, strict=True):
        for level in (level for level in levels if level.spin == spin):
            energies = [e for e in (level.ks, level.g0w0, level.evgw0) if e is not None]
            colour = "C0" if level.occupied else "C1"
            x = np.arange(len(energies))
            axes.hlines(energies, x - 0.3, x + 0.3, colour)
            axes.plot(np.add.outer(x, [-0.3, 0.3]).ravel(), np.repeat(energies, 2), ":", color=colour, linewidth=0.7)
        axes.set_xticks(x, list(NAMES.values())[: len(x)])
        axes.set(ylabel="Energy (eV)", title=f"Spin {'αβ'[spin]}" if len(spins) > 1 else "")
    return figure


@matplotlib.rc_context(STYLE)
def self_energy(level: Level, curves: Any) -> Figure:
    figure, (left, right) = _figure(2, size=(2.7, 2.0))
    omega, sigma, spectrum = curves
    line = omega - (level.ks + level.sigma_x - level.vxc)
    left.plot(omega, sigma, label="Re Σc")
    left.plot(omega, line, "--", color="0.5", label="ω − ε − Σx + vxc")
    low, high = np.percentile(sigma, [3, 97])
    left.set(xlabel="ω (eV)", ylabel="eV", ylim=(low - 2, high + 2))
    left.legend(frameon=False, fontsize=7)
    right.fill_between(omega, spectrum, alpha=0.6)
    right.set(xlabel="ω (eV)", ylabel="A (1/eV)", ylim=(0, None))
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
        axes.set_xticks(
            range(len(line)), [str(row["variant"][axis]) for row in line], rotation=20 * axis.endswith("basis")
        )
        axes.set(xlabel=axis, ylabel=f"Difference from the {name} (meV)")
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
                rest = describe({key: value for key, value in one["variant"].items() if key != axis})
                lines.setdefault(rest, []).append((values.index(one["variant"][axis]), 1e3 * one[level]["mad"]))
        for rest, points in lines.items():
            axes.plot(*zip(*sorted(points), strict=True), "o-", label=rest)
        axes.set_xticks(range(len(values)), list(map(str, values)), rotation=20 * axis.endswith("basis"))
        axes.set(title=f"{level.upper()} against {reference}", xlabel=axis, ylabel="MAD (meV)", ylim=(0, None))
        if len(lines) > 1:
            axes.legend(frameon=False)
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
    left.set(xlabel="1 / L", ylabel="Gap (eV)", ylim=(0, None))
    right.plot(sizes, [row["core_hours"] for row in rows], "o-", color="k", label="this study")
    if with_paper:
        right.plot(*CP2K_COST, "x", color="k", label="the paper's code, 80 atoms")
    right.set(xlabel="L", ylabel="Core-hours", yscale="log")
    right.yaxis.set_major_formatter("{x:g}")
    right.yaxis.set_minor_formatter("")
    left.legend(frameon=False)
    right.legend(frameon=False)
    return figure


@matplotlib.rc_context(STYLE)
def study_figure(study: Document) -> Figure | None:
    """None if there is nothing to draw."""
    if study["study"] == "convergence":
        return _convergence(study) if study["table"] else None
    if study["study"] == "phosphorene":
        return _sheets(study) if study["sheets"] else None
    return (_scan if study["scan"] else _histograms)(study) if study["comparisons"] else None


def save_study_figure(study: Document, path: Path) -> None:
    form, figure = plot_format(path), study_figure(study) if "study" in study else None
    if figure is None:
        raise InputError(
            "There is nothing to plot: that takes a study with results, and for a set, reference values. "
            "Try lowgw results report."
        )
    with replacing(path) as partial:
        partial.write_bytes(render(figure, form))
