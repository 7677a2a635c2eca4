"""`lowgw.convergence`: scans of minimax points, RI basis, cutoff and orbital basis for one structure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_lowgw.calculations.nodes import basis_file_nodes, prepare_nodes
from aiida_lowgw.engine.errors import InputError, suggestion
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.results.convergence import Search
from aiida_lowgw.results.members import Member
from aiida_lowgw.systems.preparation import Prepared

from .ladders import AXES, DEFAULT_AXES, ladder, tightness
from .protocols import scanned_values, settings_from_protocol, vary
from .sources import Structure, as_structure
from .study import Planned, StudyWorkChain


class ConvergenceWorkChain(StudyWorkChain):
    KIND = "convergence"
    shares_between_rounds = True

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, help="A finite structure.")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str,
        structure: Structure,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        over: Sequence[str] = (),
        values: Mapping[str, Sequence[Any]] | None = None,
        tolerance: float = 0.01,
    ) -> ProcessBuilder:
        """Tighten the settings `over` until all results are within `tolerance` (eV); or, with
        `values` per setting, run every combination of those."""
        if not 0 < tolerance < 100:
            raise InputError(f"The tolerance is {tolerance}. Give a positive number of eV, such as 0.01.")
        node = as_structure(structure, settings := settings_from_protocol(protocol, overrides))
        given = {key.replace("-", "_"): scanned_values(settings, key, own) for key, own in (values or {}).items()}
        axes = list(dict.fromkeys([*(key.strip().replace("-", "_") for key in over), *given])) or list(DEFAULT_AXES)
        for axis in set(axes) - set(AXES):
            message = f"Cannot converge over {axis!r}.{suggestion(axis, AXES)} Choose from {', '.join(AXES)}."
            raise InputError(message.replace("_", "-"))
        settings = settings.replace(basis_limit=False) if "basis" in axes else settings  # the scan extrapolates itself
        if "separable_ratio" in axes:
            if settings.algorithm not in ("auto", "separable"):
                raise InputError(
                    f"The {settings.algorithm} algorithm has no separable-ratio. Add --algorithm separable."
                )
            settings = settings.replace(algorithm="separable")
        varied = [vary(settings, {axis: value}) for axis, own in given.items() for value in own]
        files = basis_file_nodes(settings, *varied)

        def prepared(one: Settings) -> Prepared:
            return prepare_nodes(node, one.as_json(), files)

        def rungs(axis: str) -> list[Any]:
            if axis not in given:
                return ladder(axis, settings, prepared)
            return sorted(given[axis], key=lambda value: tightness(axis, prepared(vary(settings, {axis: value}))))

        ladders = [[axis, rungs(axis)] for axis in axes]
        parameters = {"ladders": ladders, "automatic": not given.keys() - {"basis"}, "tolerance": tolerance}
        builder: Any = cls._builder(code, settings, parameters, options, varied)
        builder.structure = node
        return builder

    def structures(self) -> dict[str, orm.StructureData]:
        return {"structure": self.inputs.structure}

    def next_runs(self) -> list[Planned]:
        search = Search(self.inputs.parameters.get_dict(), self.members, self.results())
        name = self.inputs.structure.label
        runs = []
        for variant in search.outcome().missing:
            settings = vary(self.settings, variant).as_json()
            runs.append(Planned(Member.of(name, variant), "structure", settings, group=str(settings["basis"])))
        return runs
