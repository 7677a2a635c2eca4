"""A self-contained HTML page of runs and studies."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
from aiida import orm
from matplotlib.figure import Figure

from ..engine.levels import method_name
from ..engine.result import Result
from ..engine.stages import STAGES
from . import plots, queries, tables
from .spectra import absorption, density_of_states, photoemission, projected_densities
from .study_plots import study_figure
from .study_tables import study_notes, study_tables

ALL_LEVELS_UP_TO = 8  # runs; with more, only HOMO and LUMO get a plot, or the page takes minutes
PLOTS_UP_TO = 40


def _image(figure: Figure | None) -> str | None:
    return "data:image/svg+xml;base64," + base64.b64encode(plots.render(figure)).decode() if figure else None


def methods(runs: Sequence[Mapping[str, Any]]) -> str:
    def listed(key: str) -> str:
        parts = [part for run in runs for part in run["basis_limit"] or [run]]
        return " or ".join(sorted({tables.setting_text(part["settings"][key]) for part in parts}))

    versions = {
        f"{name} {version}"
        for run in runs
        for stage in run["details"].values()
        for name, version in stage["versions"].items()
    }
    continuations = {
        "w": "contour deformation with an analytically continued W",
        "pade": "a 16-parameter Padé approximant",
    }
    levels = " and ".join(sorted({method_name(run["settings"]) for run in runs}))
    continued = " or ".join(sorted({continuations[run["settings"]["continuation"]] for run in runs}))
    has_x2c = any(run["settings"]["relativity"] == "x2c" for run in runs)
    relativity = " Runs marked X2C used the spin-free one-electron X2C Hamiltonian." * has_x2c
    frozen = " Runs marked so left the core out of the correlation." * any(
        run["settings"]["frozen_core"] for run in runs
    )
    beyond = [one for one in STAGES.values() if one.columns or one.listings]
    further = "".join(f" {one.summary}" for one in beyond if any(one.name in run["details"] for run in runs))
    thresholds = sorted({run["settings"]["subspace"] for run in runs} - {0})
    subspace = f" W was kept in the static subspace above {' or '.join(map(str, thresholds))}." * bool(thresholds)
    further += " 1s levels took Hedin's shift." * any(run["settings"]["hedin_shift"] for run in runs)
    solvents = " or ".join(sorted({run["settings"]["solvent"] for run in runs} - {None}))
    further += (
        f" The solvent ({solvents}) was a C-PCM continuum, whose electrons alone screened excitations "
        "(Duchemin, Jacquemin and Blase, J. Chem. Phys. 144, 164106, 2016)."
    ) * bool(solvents)
    further += " Point charges entered the one-electron Hamiltonian." * any(
        run["settings"]["point_charges"] for run in runs
    )
    limits = " or ".join(sorted({tables.basis_text(run) for run in runs if run["basis_limit"]}))
    further += f" Energies at the basis-set limit were extrapolated in 1/ζ³ from {limits}." * bool(limits)
    further += "".join(sorted({f" {tables.accuracy_line(run)}" for run in runs} - {" "}))
    return (
        f"Geometries were {', or '.join(sorted({run['geometry'] for run in runs}))}. "
        f"Quasiparticle energies are from {levels} on a {listed('xc')} mean field in the {listed('basis')} basis, "
        "by the low-scaling space-time method of Wilhelm, Seewald and Golze (J. Chem. Theory Comput. 17, 1662, 2021). "
        f"The resolution of the identity used {listed('ri_basis')} and the Coulomb metric truncated at "
        f"{listed('cutoff')} Å; the minimax grids had {listed('points')} points. "
        f"The self-energy at real frequency came from {continued}, and the quasiparticle equation was solved for all "
        f"roots with Z ≥ 0.1.{relativity}{frozen}{subspace}{further} Software: {', '.join(sorted(versions))}."
    )


def _run_section(stored: queries.Run, count: int) -> dict[str, Any]:
    run = stored.document or {}
    result, spectra = Result(**run), queries.spectra(stored.node) if count <= PLOTS_UP_TO else {}
    spins = len({level.spin for level in result.levels})
    computed = Result(**run["basis_limit"][-1]) if run["basis_limit"] else result
    plotted = computed.levels if count <= ALL_LEVELS_UP_TO else computed.frontier() if count <= PLOTS_UP_TO else ()
    return run | {
        "summary": tables.frontier_line(run),
        "how": tables.settings_line(run),
        "table": tables.levels_table(run),
        "diagram": _image(plots.run_diagram(run)) if plotted else None,
        "density": _image(plots.density_plot(result, *density_of_states(result)))
        if count <= ALL_LEVELS_UP_TO
        else None,
        "projected": _image(plots.projected_plot(*projected_densities(result)))
        if count <= ALL_LEVELS_UP_TO and result.molecules
        else None,
        "further": tables.further_tables(run),
        "absorption": _image(plots.absorption_plot(result, *absorption(result)))
        if result.excitations and plotted
        else None,
        "xps": _image(plots.xps_plot(result, *photoemission(result))) if result.core_levels and plotted else None,
        "spectra": [
            (level.name(spins), _image(plots.self_energy(level, spectra[level.spin, level.index])))
            for level in plotted
            if not level.atoms
        ],
    }


def build_report(runs: Sequence[queries.Run], studies: Sequence[orm.WorkChainNode]) -> str:
    """The page depends on the nodes alone, so an imported archive gives the same."""
    sections = [_run_section(run, len(runs)) for run in runs]
    analyses = [
        study
        | {
            "tables": study_tables(study),
            "notes": study_notes(study),
            "figure": _image(study_figure(study)),
        }
        for study in filter(None, map(queries.document, studies))
    ]
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    )
    aiida = sorted({run.node.base.attributes.get("version", {}).get("core", "") for run in (runs[0], runs[-1])})
    names = {"Name": [run["name"] for run in sections]}
    return template.render(
        overview=tables.runs_table("Runs (eV)", sections, names, ("method", "xc", "basis")),
        runs=sections,
        studies=analyses,
        methods=methods(sections) if sections else "",
        aiida=", ".join(aiida),
    )
