"""Named sets of defaults. This module needs no AiiDA, so that `--direct` can use it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from ..engine.errors import InputError, suggestion
from ..engine.settings import Settings

DEFAULT = "balanced"
RELAX_BASIS = "def2-SVP"


@cache
def protocols() -> dict[str, dict[str, Any]]:
    return yaml.safe_load(files("aiida_lowgw.workflows").joinpath("protocols.yaml").read_text(encoding="utf-8"))


def settings_from_protocol(protocol: str | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """Another basis takes its own RI set, unless one is given too."""
    overrides = dict(overrides or {})
    name = str(overrides.pop("protocol", None) or protocol or DEFAULT).lower()
    if name not in protocols():
        raise InputError(
            f"There is no protocol {name!r}.{suggestion(name, protocols())} Known: {', '.join(protocols())}."
        )
    defaults = dict(protocols()[name])
    is_other = str(overrides.get("basis", defaults["basis"])).lower() != defaults["basis"].lower()
    if is_other and defaults.get("ri_basis", "auto") != "auto":
        del defaults["ri_basis"]
    return Settings.parse(defaults | overrides | {"protocol": name})


def relaxation_settings(settings: Settings, free_atoms: str, basis: str = RELAX_BASIS) -> Settings:
    """PBE-D3, for the charge, the spin and the solvent of `settings`."""
    if settings.point_charges:
        raise InputError("A relaxation would move the molecule among its point charges. Give a relaxed structure.")
    state = {"charge": settings.charge, "spin": settings.spin, "solvent": settings.solvent, "free_atoms": free_atoms}
    grid_level = 2 if free_atoms == "hydrogens" else 3  # heavier atoms feel the grid more
    return settings_from_protocol("fast", {"basis": basis, "exchange": "ri", "grid_level": grid_level, **state})


def vary(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Settings with some changed. Here too, another basis takes its own RI set."""
    return settings.replace(**({"ri_basis": None} if "basis" in changes else {}) | dict(changes))


def scanned_values(settings: Settings, key: str, values: Sequence[Any]) -> list[Any]:
    """The values of a scan, validated and as JSON has them."""
    key = key.replace("-", "_")
    if not values:
        raise InputError(f"The scan over {key} has no values. Give some, as in points=10,14,20.")
    checked = [vary(settings, {key: value}).as_json()[key] for value in values]
    return [value for k, value in enumerate(checked) if value not in checked[:k]]
