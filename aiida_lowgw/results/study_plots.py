"""The figure of each kind of study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..engine.errors import InputError
from ..systems.phosphorene import CP2K_COST, PAPER_GAPS, PAPER_LIMIT
from .benchmark import LEVELS
from .compat import watched_names
from .convergence import AT_THE_GAP, energy_label
from .members import describe
from .plots import NAMES, STYLE, panel_figure, run_diagram, save_figure
from .sheets import METHODS
from .tables import SETTING_NAMES, Document

AXIS_NAMES = SETTING_NAMES | {"points": "Minimax points", "cutoff": "Cutoff radius (Å)"}
NAME_SIZE, LETTER = 7, (0.02, 0.048)  # in points; and a letter's width and height, as shares of the range of the data
LONGEST_NAME, ALL_NAMED = 24, 40  # letters; and molecules, up to which a name may also stand further from its point


def _label_values(axes: Any, axis: str, values: Sequence[Any]) -> None:
    """The values of a setting along x, evenly spaced."""
    labels = ["∞" if value == "inf" else f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    slanted = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"} if max(map(len, labels)) > 7 else {}
    axes.set_xticks(range(len(labels)), labels, **slanted)
    axes.set_xlabel(AXIS_NAMES.get(axis, axis.replace("_", " ").capitalize()))


def _legend_of(variant: Mapping[str, Any], without: str) -> str:
    named = {"w": "continuation of W", "pade": "Padé of Σ"}
    parts = ((AXIS_NAMES.get(key, key), value) for key, value in sorted(variant.items()) if key != without)
    return ", ".join(named.get(str(value), f"{name}: {value}") for name, value in parts)


def _convergence(study: Document) -> Figure:
    figure, panels = panel_figure(len(study["axes"]))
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
        for key in (key for key in watched_names(study) if all(row.get(key) is not None for row in (zero, *line))):
            style = {"label": energy_label(key), "marker": "o"} if key in AT_THE_GAP else {"color": "0.6", "lw": 0.8}
            axes.plot([1e3 * (row[key] - zero[key]) for row in line], **style)
        axes.axhspan(-1e3 * study["tolerance"], 1e3 * study["tolerance"], color="0.92", zorder=0)
        _label_values(axes, axis, [row["variant"][axis] for row in line])
        axes.set_ylabel(f"Change from the {name} (meV)")
    panels[0].legend(frameon=False)
    return figure


def _histograms(study: Document) -> Figure:
    comparisons = study["comparisons"]
    figure, panels = panel_figure(len(comparisons), 3)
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
    figure, panels = panel_figure(2)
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
    if len(labels := panels[0].get_legend_handles_labels()[1]) > 1:
        figure.legend(panels[0].lines, labels, loc="outside upper center", ncols=2, frameon=False)
    return figure


def _name_points(axes: Any, runs: Sequence[Document]) -> None:
    """As many as have room, above or below their points. The outermost come first, since a screening looks for them."""
    points = np.array([[run["ionization_potential"], run["electron_affinity"]] for run in runs])
    axes.margins(0.15)
    places, taken = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-3), np.zeros((0, 4))
    for k in np.argsort(-np.linalg.norm(places - np.median(places, axis=0), axis=1), kind="stable"):
        name = (runs[k]["name"] or runs[k]["formula"])[:LONGEST_NAME]
        for lines in (1, -1, 2, -2, 3, -3) if len(runs) <= ALL_NAMED else (1,):
            box = np.array([*places[k] + [0, lines * LETTER[1]], len(name) * LETTER[0], LETTER[1]])
            if not (np.abs(taken[:, :2] - box[:2]) < 0.49 * (taken[:, 2:] + box[2:])).all(axis=1).any():
                taken, offset = np.vstack([taken, box]), (0, lines * NAME_SIZE * 1.2)
                leader = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.4, "shrinkA": 0} if abs(lines) > 1 else None
                axes.annotate(
                    name,
                    points[k],
                    offset,
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    size=NAME_SIZE,
                    arrowprops=leader,
                )
                break


def _candidates(study: Document) -> Figure:
    figure, (axes,) = panel_figure(1, size=(4.6, 3.8))
    for k, charge in enumerate(charges := sorted({run["settings"]["charge"] for run in study["runs"]})):
        runs = [run for run in study["runs"] if run["settings"]["charge"] == charge]
        points = ([run[key] for run in runs] for key in ("ionization_potential", "electron_affinity"))
        axes.scatter(
            *points, 14, color=f"C{k}", alpha=0.8, linewidths=0, label=f"Charge {charge:+d}".replace("+0", "0")
        )
    _name_points(axes, study["runs"])
    axes.set(xlabel="Ionization potential (eV)", ylabel="Electron affinity (eV)")
    if len(charges) > 1:
        figure.legend(loc="outside upper center", ncols=3, frameon=False, columnspacing=0.6, handletextpad=0)
    return figure


def _sheets(study: Document) -> Figure:
    figure, (left, right) = panel_figure(2, size=(4.0, 3.2))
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
    right.legend(frameon=False, loc="lower right")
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


def save_plot(document: Document, path: Path) -> None:
    """A study's plot, or a run's level diagram."""
    figure = study_figure(document) if "study" in document else run_diagram(document)
    if figure is None:
        raise InputError(
            "There is nothing to plot: that takes a study that has ended with results; for GW100, references too. "
            "Try lowgw results report."
        )
    save_figure(figure, path)
