"""What a result says of its distance from nature. This module needs no AiiDA, so that `--direct` can use it."""

from __future__ import annotations

import math
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from ..engine.result import Accuracy, Result
from .protocols import settings_from_protocol

# The settings that make a method. The others choose what is computed, or have their share in `error`.
METHOD: tuple[str, ...] = (
    "xc",
    "basis",
    "basis_limit",
    "evgw0",
    "evgw",
    "frozen_core",
    "continuation",
    "tda",
    "hedin_shift",
)
METHOD += ("solvent", "point_charges", "spin_orbit")
PBE = ("pbe", "pbe,pbe")
BENCHMARK_SETTING = (
    "A start from PBE is a benchmark setting. To compare with experiment, use --protocol ionization, optical or xps."
)
MULTIREFERENCE = 1.0  # eV; less curvature against flipping spins means that one determinant describes it badly


@cache
def measured() -> dict[str, dict[str, Any]]:
    """For each protocol that was compared with nature."""
    return yaml.safe_load(files(__package__).joinpath("accuracy.yaml").read_text(encoding="utf-8"))


def _accuracy(settings: dict[str, Any]) -> Accuracy | None:
    from ..engine.mean_field.functional import functional  # PySCF is slow to import

    def changes(protocol: str) -> list[str]:
        own = settings_from_protocol(protocol).as_json()
        keys = [key for key in METHOD if settings.get(key, own[key]) != own[key]] + ["relativity"] * (
            settings["relativity"] != "none"
        )
        return [f"--{key.replace('_', '-')}" for key in keys]

    for protocol, figures in measured().items():
        if not changes(protocol):
            note = figures["note"].format(**figures["errors"])
            return Accuracy(protocol=protocol, errors=figures["errors"], note=f"Measured error of the method: {note}")
    if functional(settings["xc"]).name in PBE:
        return Accuracy(note=BENCHMARK_SETTING)
    if (named := settings["protocol"]) in measured():
        changed = " and ".join(changes(named))
        return Accuracy(note=f"The error of the protocol {named} was not measured with this {changed}.")
    return None


def _cost_of_flipping_spins(result: Result) -> float:
    """The lowest triplet; without a BSE, the curvature of the mean field, which much exact exchange makes too low."""
    triplets = [state.energy for state in result.excitations if state.spin == "triplet"]
    curvature = result.details["dft"].get("triplet_curvature")
    return min(triplets, default=math.inf) if result.excitations or curvature is None else curvature


def with_accuracy(result: Result) -> Result:
    """With its `accuracy`, and with a warning if the molecule is of a kind for which that does not hold."""
    accuracy, warnings = _accuracy(result.settings), list(result.warnings)
    if accuracy and accuracy.errors and (cost := _cost_of_flipping_spins(result)) < MULTIREFERENCE:
        warnings.append(
            f"The molecule has multireference character: flipping spins costs only {cost:.2f} eV. GW from one "
            "determinant can be further off here than the measured error says."
        )
    return result.model_copy(update={"accuracy": accuracy, "warnings": warnings})
