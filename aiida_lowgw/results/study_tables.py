"""The analyses of studies as tables of text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .benchmark import LEVELS
from .compat import watched_names
from .convergence import AT_THE_GAP, energy_label
from .members import describe
from .sheets import METHODS
from .tables import SETTING_NAMES, Document, Table, accuracy_line, number, runs_table

SIDE_BY_SIDE = 6  # energies in one table of a convergence study


def _molecules(study: Document) -> list[Table]:
    runs, names = study["runs"], dict(map(tuple, study.get("names", ())))
    first = {
        "Name": [run["name"] for run in runs],
        "Common name": [names.get(run["name"], "") for run in runs],
        "Settings": [describe(run["variant"]) for run in runs],
    }
    return [runs_table("Molecules (eV)", runs, first)]


def _convergence(study: Document) -> list[Table]:
    axes, limit, names = study["axes"], study["basis_limit"] or {}, watched_names(study)
    at_gap = [*(name for name in AT_THE_GAP if name in names), "gap"]
    further = [name for name in names if name not in AT_THE_GAP]

    def runs(title: str, keys: Sequence[str]) -> Table:
        rows = [
            [*(str(row["variant"].get(axis, "")) for axis in axes), *(number(row.get(key), 4) for key in keys)]
            for row in study["table"]
            if any(row.get(key) is not None for key in keys)
        ]
        return Table(title, [*(SETTING_NAMES[axis] for axis in axes), *map(energy_label, keys)], rows)

    limits = [
        [energy_label(key), number(limit[key]), number(limit[f"{key}_error"])]
        for key in (*at_gap, *further)
        if f"{key}_error" in limit
    ]
    left = [
        [axis, str((study["converged"] or {}).get(axis, "")), number(error, 1, 1e3) or "unknown"]
        for axis, error in sorted(study["errors"].items(), key=lambda item: [*axes, "together"].index(item[0]))
    ]
    return [
        runs("Runs (eV)", at_gap),
        *(runs("Runs, continued (eV)", further[k : k + SIDE_BY_SIDE]) for k in range(0, len(further), SIDE_BY_SIDE)),
        Table("Error left", ["Setting", "Recommended", "meV"], left),
        Table("Basis-set limit (eV)", ["Energy", "Limit", "Uncertainty"], limits),
    ]


def _benchmark(study: Document) -> list[Table]:
    names, scanned = dict(map(tuple, study["names"])), bool(study["scan"])

    def statistics(suffixes: Mapping[str, str]) -> list[list[str]]:
        """Those that tell something new. A scan shows only the first kind."""
        return [
            [
                *[describe(comparison["variant"])] * scanned,
                comparison["reference"],
                level.upper() + label,
                str(own["count"]),
                number(own["mad"], 1, 1e3),
                number(own["max"], 1, 1e3),
                names.get(own["worst"], own["worst"]),
                str(own["within_10_mev"]),
                str(own["within_20_mev"]),
            ]
            for comparison in study["comparisons"]
            for level in LEVELS
            for suffix, label in suffixes.items()
            if (own := comparison.get(level + suffix)) and (not suffix or own != comparison[level] and not scanned)
        ]

    ambiguous = [
        [
            one["formula"],
            *[describe(one["variant"])] * scanned,
            one["level"].upper(),
            ", ".join(f"{root['energy']:.3f} ({root['z']:.2f})" for root in one["solutions"]),
            "; ".join(
                f"{comparison['reference']} {1e3 * row.get('nearest_root_error', row['error']):+.0f}"
                for comparison in study["comparisons"]
                if comparison["variant"] == one["variant"]
                for row in comparison["rows"]
                if (row["name"], row["level"]) == (one["name"], one["level"])
            ),
        ]
        for one in study["ambiguous"]
    ]
    variant = ["Settings"] * scanned
    columns = [*variant, "Reference", "Level", "Count", "MAD", "Max", "Worst", "≤ 10", "≤ 20"]
    compared = "the reported values" if "unmatched" in study else "the nearest roots, as version 0.1.0 stored them"
    return [
        *_molecules(study),
        Table(
            "Ambiguous levels, compared by their nearest root",
            ["Molecule", *variant, "Level", "Roots in eV (Z)", "Nearest root − reference (meV)"],
            ambiguous,
        ),
        Table(
            "For comparison only: errors (meV) of the root nearest the reference, which a run does not report",
            columns,
            statistics({"_by_nearest_root": ""}),
        ),
        Table(
            f"Errors (meV) of {compared}, without the paper's five excluded HOMOs",
            columns,
            statistics({"": "", "_unambiguous": ", unambiguous", "_with_excluded": ", with those five"}),
        ),
    ]


def _sheets(study: Document) -> list[Table]:
    rows = [
        [
            str(row["size"]),
            row["formula"],
            str(row["functions"]),
            *(number(row[method]) for method in METHODS),
            number(row["core_hours"]),
        ]
        for row in study["sheets"]
    ]
    if fits := study["fits"]:
        limits = [
            " ± ".join(filter(None, (number(fits.get(method, {}).get(key), 2) for key in ("limit", "limit_error"))))
            for method in METHODS
        ]
        rows.append(["∞", "fit in 1/L", "", *limits, ""])
    layers = [
        [*(number(layer[key]) for key in ("a", "b", "gap")), str(layer["basis"]), "{}×{}".format(*layer["kpoints"])]
        for layer in filter(None, [study.get("periodic")])
    ]
    return [
        Table("Gaps (eV)", ["L", "Formula", "AOs", "DFT", "G0W0", "evGW0", "Core-hours"], rows),
        Table("The periodic monolayer", ["a (Å)", "b (Å)", "PBE gap (eV)", "Basis of the gap", "k-points"], layers),
    ]


def study_tables(study: Document) -> list[Table]:
    analyses = {"convergence": _convergence, "gw100": _benchmark, "phosphorene": _sheets}
    tables = analyses.get(study["study"] if study.get("complete", True) else "", _molecules)(study)
    failed = [[one["name"], describe(one["variant"]), one["message"]] for one in study["failed"]]
    return [table for table in (*tables, Table("Failed runs", ["Name", "Settings", "Why"], failed)) if table.rows]


def study_notes(study: Document) -> list[str]:
    if not study.get("complete", True):
        return [f"The study is {study['state']}: {len(study['runs'])} runs are done, and {study['pending']} are not."]
    of_methods = dict.fromkeys(map(accuracy_line, study["runs"])) if study["study"] == "batch" else {}
    return [*filter(None, [study.get("message")]), *study.get("warnings", []), *filter(None, of_methods)]
