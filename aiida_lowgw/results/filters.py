"""The conditions of `--where` and `--formula`, on a run's document."""

from __future__ import annotations

import operator
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ..engine.errors import InputError, suggestion
from ..engine.settings import Settings
from ..engine.stage import Document, Number
from ..engine.stages import STAGES

NUMBERS = ("homo", "lumo", "ionization_potential", "electron_affinity", "gap", "total_energy", "s_squared")
COLUMNS = {column.name: column for stage in STAGES.values() for column in stage.columns}
CORE_COLUMN = re.compile(r"[A-Z][a-z]?_1s")
RESULTS = (*NUMBERS, "name", "title", "formula", "stability", "point_group")
MOST_MOLECULES = 20  # of a structure, that get columns of their own
COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
SAME = 5e-4  # `=` on a result holds to the digits that tables show


def _of_frontier(run: Document) -> Iterator[Number]:
    """Such as homo_symmetry, homo_on_O, and lumo_on_2 for the second molecule."""
    for name, pick in (("homo", max), ("lumo", min)) if run.get("molecules") else ():
        level = pick((one for one in run["levels"] if one["label"] == name.upper()), key=lambda one: one["ks"])
        yield Number(f"{name}_symmetry", level["symmetry"], "")
        on_molecules = {str(k + 1): 0.0 for k in range(len(run["molecules"]))} | level["molecules"]
        weights = dict.fromkeys(_composition(run["formula"]), 0.0) | level["elements"]
        weights |= on_molecules if 1 < len(on_molecules) <= MOST_MOLECULES else {}
        yield from (Number(f"{name}_on_{key}", weight, "") for key, weight in weights.items())


def numbers(run: Document) -> list[Number]:
    """All that the stages declare, as far as the run has them."""
    watched = [name for name, one in COLUMNS.items() if one.label and one.unit == "eV" and not name.endswith("_error")]
    fixed = [Number(name, one.value(run), one.unit, name in watched) for name, one in COLUMNS.items()]
    own = [number for stage in STAGES.values() for number in stage.numbers(run)]
    return [number for number in (*fixed, *own, *_of_frontier(run)) if number.value is not None]


def derived(run: Document) -> dict[str, Any]:
    return dict.fromkeys(COLUMNS) | {number.name: number.value for number in numbers(run)}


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
        if (plain := name.lower().replace("-", "_")) in (*RESULTS, *COLUMNS, *Settings.model_fields):
            name = plain
        if (sign != "=" or name in NUMBERS) and _number(value) is None:
            raise InputError(f"--where {text} compares with {value!r}, which is no number. Give energies in eV.")
        if sign == "=" and name in Settings.model_fields:
            value = Settings.parse({name: value.split(",") if name == "levels" else value}).as_json()[name]
        return cls(name, sign, value)

    def check(self, runs: Iterable[Document]) -> None:
        known = {*RESULTS, *COLUMNS, *Settings.model_fields}
        if self.name in known or CORE_COLUMN.fullmatch(self.name):
            return
        if self.name not in (known := known.union(*(run["fields"] | derived(run) for run in runs))):
            raise InputError(f"There is no setting, result or column {self.name!r}.{suggestion(self.name, known)}")

    def holds(self, run: Document) -> bool:
        scope = (
            run if self.name in RESULTS else run["settings"] if self.name in Settings.model_fields else run["fields"]
        )
        is_derived = self.name in COLUMNS or self.name not in scope
        value = (derived(run) if is_derived else scope).get(self.name)
        if self.sign != "=":
            return (number := _number(value)) is not None and COMPARISONS[self.sign](number, float(self.value))
        if self.name in NUMBERS or (is_derived and _number(self.value) is not None):
            return (number := _number(value)) is not None and abs(number - float(self.value)) <= SAME
        if self.name == "formula" and _composition(self.value) == _composition(str(value)):
            return True
        return str(value).lower() == str(self.value).lower()
