"""`lowgw.gw100`: a batch of molecules against reference values, at one setting or over a scan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_lowgw.calculations.nodes import prepare_nodes, stored_once, structure_node
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.systems import gw100

from .batch import BatchWorkChain, variants
from .protocols import scanned_values, settings_from_protocol, vary


class Gw100WorkChain(BatchWorkChain):
    KIND = "gw100"

    @classmethod
    def get_builder_from_protocol(  # type: ignore[override]
        cls,
        code: orm.AbstractCode | str,
        folder: str | Path | None = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        only: Sequence[str] = (),
        scan: Mapping[str, Sequence[Any]] | None = None,
        reference: str | Path | None = None,
    ) -> ProcessBuilder:
        """`folder` has GW100's layout or any structure files; without it, GW100 is downloaded.
        `scan` gives values per setting, and `reference` is a CSV file of more reference values."""
        settings = settings_from_protocol(protocol, overrides)
        axes = [[key.replace("-", "_"), scanned_values(settings, key, values)] for key, values in (scan or {}).items()]
        collection = gw100.load(Path(folder) if folder else None, only, Path(reference) if reference else None)
        varied = [vary(settings, variant) for variant in variants(axes)]
        builder: Any = cls._builder(code, settings, {}, options, varied)
        structures, refused = {}, dict(collection.unreadable)
        for k, entry in enumerate(collection.entries):
            node = structure_node(entry.molecule, entry.name)
            node.source = entry.source
            try:
                for one in varied:
                    prepare_nodes(node, one.as_json(), builder.basis_files)
            except InputError as error:
                refused[entry.name] = str(error)
            else:
                structures[f"molecule_{k:05d}"] = same if (same := stored_once(node)).label == node.label else node
        if not structures:
            name, message = next(iter(refused.items()))
            raise InputError(f"No structure can be run. {name}: {message}")
        names = [[entry.name, entry.common_name] for entry in collection.entries]
        builder.parameters = orm.Dict(
            {"kind": cls.KIND, "scan": axes, "names": names, "refused": list(map(list, refused.items()))}
        )
        builder.structures, builder.references = structures, {}
        for k, values in enumerate(collection.references):
            builder.references[f"reference_{k}"] = node = orm.Dict(values, label=values["name"])  # type: ignore[assignment]
            node.source = {"uri": values["uri"]}
        return builder

    def rows(self) -> list[dict[str, Any]]:
        refused = [{"name": name, "failure": message} for name, message in self.inputs.parameters.get("refused", [])]
        return refused + super().rows()
