"""What a list of molecules is predicted to cost, from the plans of a sample that spans their sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers

from ..engine.basis.files import Files
from ..engine.errors import InputError
from ..engine.settings import Settings
from ..engine.sizing import Machines, Sized, Sizing
from ..engine.stages import STAGES
from .conformers import conformers
from .molecule import Molecule
from .preparation import prepare
from .smiles import Smiles

SAMPLE = 30  # sizes that are planned; the others lie between them


@dataclass(frozen=True)
class Forecast:
    """Of one molecule."""

    formula: str
    stages: list[tuple[str, Sized]]

    @property
    def amounts(self) -> list[float]:
        """Core seconds, the bytes of all files, and those that cleaning leaves."""
        kept = [sized.cost.kept * (stage != "relax") for stage, sized in self.stages]
        left = sum(size for size, (stage, _) in zip(kept, self.stages, strict=True) if STAGES[stage].keeps_orbitals)
        return [sum(sized.core_seconds for _, sized in self.stages), sum(kept), left]


def _size(content: Molecule | Smiles) -> int:
    return sum(atomic_numbers[symbol] + 1 for symbol in content.symbols)


def _roughly_placed(content: Molecule | Smiles) -> Molecule:
    """A force field's geometry is enough for a plan."""
    if isinstance(content, Molecule):
        return content
    return Molecule(content.symbols, conformers(content.graph).positions[0], content.text, content.charge, content.spin)


def forecast(
    content: Molecule | Smiles, settings: Settings, relaxation: Settings | None, files: Files, machines: Machines
) -> Forecast:
    molecule = _roughly_placed(content)
    jobs = [(prepare(molecule, relaxation, files).job(), ["relax"])] if relaxation else []
    jobs += [(run.job(), [one.name for one in run.settings.stages]) for run in prepare(molecule, settings, files).runs]
    sizings = [(Sizing(job, machines), stages) for job, stages in jobs]
    return Forecast(molecule.formula, [(stage, one.of_stage(stage)) for one, stages in sizings for stage in stages])


def forecast_list(
    contents: Sequence[Molecule | Smiles],
    settings: Settings,
    relaxation: Settings | None,
    files: Files,
    machines: Machines,
) -> tuple[list[float], Forecast, list[str]]:
    """The sums of all `amounts`, the forecast of the dearest molecule, and why some of the sample cannot run."""
    sizes = np.array(list(map(_size, contents)))
    distinct, first = np.unique(sizes, return_index=True)
    planned, faults = {}, []
    for k in np.unique(np.linspace(0, len(distinct) - 1, SAMPLE).round().astype(int)):
        try:
            planned[distinct[k]] = forecast(contents[int(first[k])], settings, relaxation, files, machines)
        except InputError as error:
            faults.append(str(error))
    if not planned:
        raise InputError(faults[0])
    amounts = np.array([one.amounts for one in planned.values()])
    totals = [float(np.interp(sizes, list(planned), column).sum()) for column in amounts.T]
    return totals, max(planned.values(), key=lambda one: one.amounts[0]), faults
