"""All that exists only to show what earlier releases stored."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..systems.molecule import origin_by_notes

AS_IN_0_1: dict[str, Any] = {"subspace": 0.0, "frozen_core": False, "evgw": False, "core": None, "bse": 0}
AS_IN_0_1 |= {"broken_symmetry": False, "stability": False, "relativity": "none"}
AS_IN_0_2 = {"basis_limit": False, "hedin_shift": False, "solvent": None, "point_charges": None, "spin_orbit": False}


def upgraded_run(stored: dict[str, Any]) -> dict[str, Any]:
    run: dict[str, Any] = {
        "core_levels": [],
        "excitations": [],
        "numerics": {},
        "accuracy": None,
        "basis_limit": [],
        "spinors": [],
        "point_group": None,
        "molecules": [],
    } | stored
    run["settings"] = AS_IN_0_1 | AS_IN_0_2 | run["settings"]
    if "geometry" not in run:
        run["geometry"] = "relaxed with PBE-D3" if "relax" in run["details"] else origin_by_notes(run["warnings"])
        run["excitations"] = [{"spin": run["settings"]["bse_spin"]} | state for state in run["excitations"]]
    if "total_energy" not in run:  # version 0.1.0 kept it among the details
        run |= {"total_energy": run["details"]["dft"]["total_energy"], "s_squared": None, "stability": "untested"}
    return run


def watched_names(study: Mapping[str, Any]) -> list[str]:
    """Of a convergence study. Up to version 0.2.0, only its table told them."""
    endings = "homo", "lumo", "_1s", "_excitation"
    return study.get("watched") or [key for row in study["table"][:1] for key in row if key.endswith(endings)]
