"""The conditions of `--where` and `--formula`, on a run's document."""

from __future__ import annotations

import operator
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..engine.errors import InputError, suggestion
from ..engine.settings import Settings

NUMBERS = ("homo", "lumo", "ionization_potential", "electron_affinity", "gap", "total_energy", "s_squared")
DERIVED = ("first_excitation", "first_oscillator_strength", "exciton_binding")
CORE_COLUMN = re.compile(r"[A-Z][a-z]?_1s")
RESULTS = (*NUMBERS, "name", "title", "formula", "stability")
COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
SAME = 5e-4  # `=` on a result holds to the digits that tables show

Document = Mapping[str, Any]


def derived(run: Document) -> dict[str, float | None]:
    """Single numbers from a run's lists: of its first excitation, and the lowest 1s binding energy of each element."""
    values: dict[str, float | None] = dict.fromkeys(DERIVED)
    for first in run.get("excitations", [])[:1]:
        numbers = first["energy"], first["oscillator_strength"], run["gap"] - first["energy"]
        values |= dict(zip(DERIVED, numbers, strict=True))
    for level in sorted(run.get("core_levels", []), key=lambda level: -level["binding_energy"]):
        values[f"{level['element']}_1s"] = level["binding_energy"]
    return values | named_energies(run)


def named_energies(run: Document) -> dict[str, float]:
    """Each excitation, and each atom's 1s binding energy as it compares with an experiment."""
    spins = ("_alpha", "_beta") if any(level["spin"] for level in run.get("levels", ())) else ("",)
    core = {
        f"{one['element']}1s({atom}){spins[one['spin']]}_with_shift": one["binding_energy"] + one["relativistic_shift"]
        for one in run.get("core_levels", ())
        for atom in one["atoms"]
    }
    letter = run["settings"].get("bse_spin", "singlet")[0].upper()
    return core | {f"{letter}{k}": one["energy"] for k, one in enumerate(run.get("excitations", ()), 1)}


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _composition(formula: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    for element, count in re.findall(r"([A-Z][a-z]?)(\d*)", formula):
        counts[element] += int(count or 1)
    return counts


@dataclass(frozen=True)
class Condition:
    name: str
    """Of a setting, a result, or a column of a batch's list."""
    sign: str
    value: Any

    @classmethod
    def parse(cls, text: str) -> Condition:
        if not (match := re.fullmatch(r"\s*([^<>=]+?)\s*(<=|>=|<|>|==?)\s*(.*?)\s*", text, re.DOTALL)):
            raise InputError(f"--where {text} has no value. Write it as in points=20, or in quotes as in 'gap<7'.")
        name, sign, value = match[1], match[2].replace("==", "="), match[3]
        if (plain := name.lower().replace("-", "_")) in (*RESULTS, *DERIVED, *Settings.model_fields):
            name = plain
        if (sign != "=" or name in NUMBERS) and _number(value) is None:
            raise InputError(f"--where {text} compares with {value!r}, which is no number. Give energies in eV.")
        if sign == "=" and name in Settings.model_fields:
            value = Settings.parse({name: value.split(",") if name == "levels" else value}).as_json()[name]
        return cls(name, sign, value)

    def check(self, runs: Iterable[Document]) -> None:
        if not CORE_COLUMN.fullmatch(self.name) and self.name not in (
            known := {
                *RESULTS,
                *DERIVED,
                *Settings.model_fields,
                *(k for run in runs for k in run["fields"] | derived(run)),
            }
        ):
            raise InputError(f"There is no setting, result or column {self.name!r}.{suggestion(self.name, known)}")

    def holds(self, run: Document) -> bool:
        scope = (
            run if self.name in RESULTS else run["settings"] if self.name in Settings.model_fields else run["fields"]
        )
        is_derived = self.name in DERIVED or self.name not in scope
        value = (derived(run) if is_derived else scope).get(self.name)
        if self.sign != "=":
            return (number := _number(value)) is not None and COMPARISONS[self.sign](number, float(self.value))
        if self.name in NUMBERS or (is_derived and _number(self.value) is not None):
            return value is not None and abs(value - float(self.value)) <= SAME
        if self.name == "formula" and _composition(self.value) == _composition(str(value)):
            return True
        return str(value).lower() == str(self.value).lower()
