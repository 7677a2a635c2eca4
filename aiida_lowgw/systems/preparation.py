"""From a structure and settings to the engine's input. Every bad input ends here, before any work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ase.data import atomic_numbers

from ..engine.basis.catalogue import is_name
from ..engine.basis.diffuse import anion_warnings
from ..engine.basis.files import Files
from ..engine.basis.sets import orbital_basis, ri_basis
from ..engine.errors import InputError
from ..engine.job import Job, check_stages
from ..engine.result import Result, assemble
from ..engine.runtime.resources import Resources
from ..engine.settings import Settings
from ..engine.system import BOHR, System, element_of
from .molecule import Molecule
from .sense import doubts


@dataclass(frozen=True)
class Prepared:
    system: System
    settings: Settings
    resolved: dict[str, Any]
    """Every setting as it is used, for the result."""
    formula: str
    warnings: list[str]

    def job(self, stage: str = "dft", resources: Resources | None = None, **fields: Any) -> Job:
        return Job(
            stage=stage, system=self.system, settings=self.settings, resources=resources or Resources(), **fields
        )

    @property
    def understood(self) -> str:
        """What is calculated, for the user to check."""
        return "{}: charge {charge}, spin {spin}, {electrons} electrons".format(self.formula, **self.resolved)

    def result(self, reports: Mapping[str, Mapping[str, Any]]) -> Result:
        return assemble(self.formula, self.settings, self.job().resolved, self.resolved, self.warnings, reports)


def with_stated_state(molecule: Molecule, settings: Settings) -> Settings:
    """Take the charge and spin that the structure's file states."""
    for key, stated in (("charge", molecule.charge), ("spin", molecule.spin)):
        given = getattr(settings, key)
        if stated is not None and given is not None and stated != given:
            what = f"charge {stated}" if key == "charge" else f"multiplicity {stated + 1}, which is spin {stated}"
            raise InputError(
                f"The structure has {what}, in conflict with --{key} {given}. Leave out the option, or change it there."
            )
        if stated is not None:
            settings = settings.replace(**{key: stated})
    return settings


def check_names(settings: Settings, files: Files) -> None:
    """Refuse a functional or a basis that no molecule could use."""
    from ..engine.mean_field.functional import functional

    functional(settings.xc)
    for option in (settings.basis, settings.ri_basis):
        for choice in option.values() if isinstance(option, dict) else [option] if option else []:
            if choice not in files and choice.lower() != "auto" and not is_name(choice):
                orbital_basis(settings.replace(basis=choice), ["H"], files)  # it has the message


def prepare(molecule: Molecule, settings: Settings, files: Files) -> Prepared:
    from ..engine.mean_field.functional import functional  # PySCF is slow to import

    settings, kinds = with_stated_state(molecule, settings), molecule.kinds
    orbital = orbital_basis(settings, list(dict.fromkeys(kinds)), files)
    elements = {kind: element_of(kind) for kind in orbital.basis}
    ri = ri_basis(settings, orbital.basis, elements, files)
    charge = settings.charge or 0
    warnings = [*molecule.notes, *orbital.warnings, *ri.warnings, *functional(settings.xc).warnings]
    cores = {kind: ecp.electrons for kind, ecp in orbital.ecp.items()}
    electrons = (
        sum(atomic_numbers[symbol] - cores.get(symbol, 0) for symbol in molecule.without_ghosts().symbols) - charge
    )
    spin = electrons % 2 if settings.spin is None else settings.spin
    if electrons < 1:
        raise InputError(f"With --charge {charge}, {molecule.formula} has no electrons left. Lower the charge.")
    if spin > electrons or (electrons - spin) % 2:
        raise InputError(
            f"--spin {spin} is impossible with {electrons} electrons. The spin counts unpaired electrons, "
            f"and is not the multiplicity: try --spin {electrons % 2}, or check --charge."
        )
    if settings.spin is None and spin:
        warnings.append(f"{molecule.formula} has {electrons} electrons, so it runs as a doublet (--spin 1).")
    warnings += doubts(molecule, charge, spin)
    # Only what changes the result enters the stages' fingerprints. An open shell has two spins anyway.
    relativity = orbital.relativity or "none"
    settings = settings.replace(
        relativity=None if relativity == "none" else relativity, broken_symmetry=settings.broken_symmetry and not spin
    )
    settings = settings.replace(evgw0=False) if settings.evgw else settings
    system = System(
        kinds=kinds,
        coordinates=(molecule.positions / BOHR).tolist(),
        charge=charge,
        electrons=((electrons + spin) // 2, (electrons - spin) // 2),
        basis=orbital.basis,
        ri_basis=ri.basis,
        ecp=orbital.ecp,
    )
    if system.size(system.basis) < system.electrons[0] + (spin in (0, electrons)):
        raise InputError(
            f"The basis has only {system.size(system.basis)} functions for {electrons} electrons. "
            "Choose a larger --basis."
        )
    check_stages(system, settings)
    warnings += anion_warnings(system, elements)
    used = {
        "basis": orbital.names,
        "ri_basis": ri.names,
        "charge": charge,
        "spin": spin,
        "relativity": relativity,
        "levels": list(settings.window),
    }
    counts = {"electrons": electrons, "ecp": cores}
    return Prepared(system, settings, settings.as_json() | used | counts, molecule.formula, warnings)
