"""From a structure and settings to the engine's input. Every bad input ends here, before any work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ..engine.basis import BasisChoice
from ..engine.basis.catalogue import GENERATED, is_name
from ..engine.basis.diffuse import anion_warnings
from ..engine.basis.environment import point_charges, solvent_named
from ..engine.basis.families import LARGEST_USUAL, partner, zeta
from ..engine.basis.files import Files, display_name
from ..engine.basis.sets import orbital_basis, ri_basis
from ..engine.basis_limit import extrapolated
from ..engine.errors import InputError
from ..engine.job import Job, check_stages
from ..engine.methods.bse import MOST_EXCITATIONS
from ..engine.result import Result, assemble
from ..engine.runtime.resources import Resources
from ..engine.settings import ALL_LEVELS, Settings
from ..engine.system import BOHR, System, element_of
from .molecule import FORCE_FIELD_NOTE, Molecule, origin_by_notes
from .sense import doubts

SPARE_STATES = 3  # levels on each side, and excitations, that the smaller basis of a limit adds for the matching


@dataclass(frozen=True)
class Prepared:
    system: System
    settings: Settings
    resolved: dict[str, Any]
    """Every setting as it is used, for the result."""
    formula: str
    warnings: list[str]
    parts: tuple[Prepared, ...] = ()
    """The two runs of a basis-set limit, the smaller basis first."""

    @property
    def runs(self) -> tuple[Prepared, ...]:
        """Those that are made, the largest last."""
        return self.parts or (self,)

    def job(self, stage: str = "dft", resources: Resources | None = None, **fields: Any) -> Job:
        return Job(
            stage=stage, system=self.system, settings=self.settings, resources=resources or Resources(), **fields
        )

    @property
    def understood(self) -> str:
        """What is calculated, for the user to check."""
        return "{}: charge {charge}, spin {spin}, {electrons} electrons".format(self.formula, **self.resolved)

    def result(self, reports: Mapping[str, Mapping[str, Any]]) -> Result:
        result = assemble(self.formula, self.settings, self.job().resolved, self.resolved, self.warnings, reports)
        return result.model_copy(update={"geometry": origin_by_notes(self.warnings)})

    def limit(self, results: Sequence[Result], shapes: Sequence[Mapping[str, Any]]) -> Result:
        """From the results of its `parts`, and what their shapes stages gave."""
        return extrapolated(self.settings, self.resolved, [part.system for part in self.parts], results, shapes)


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
    """Refuse a functional, a basis or an environment that no molecule could use."""
    from ..engine.mean_field.functional import functional

    functional(settings.xc)
    if settings.solvent is not None:
        solvent_named(settings.solvent)
    if settings.point_charges is not None:
        point_charges(settings.point_charges, files, np.zeros((0, 3)))
    for option in (settings.basis, settings.ri_basis):
        for choice in option.values() if isinstance(option, dict) else [option] if option else []:
            if choice not in files and choice.lower() != "auto" and not is_name(choice):
                orbital_basis(settings.replace(basis=choice), ["H"], files)  # it has the message


def _parts_of_limit(molecule: Molecule, settings: Settings, files: Files, names: BasisChoice) -> tuple[Prepared, ...]:
    """The second basis takes its own RI set."""
    if settings.orbitals:
        raise InputError("A given mean field has one basis, and so no basis-set limit. Give --no-basis-limit.")
    own = settings.replace(basis_limit=False, with_shapes=True)
    other = own.replace(basis=partner(names), ri_basis=GENERATED if str(own.ri_basis).lower() == GENERATED else None)
    smaller, larger = (own, other) if (zeta(names) or 0) < LARGEST_USUAL else (other, own)
    if smaller.bse:
        smaller = smaller.replace(bse=min(MOST_EXCITATIONS, smaller.bse + max(SPARE_STATES, smaller.bse // 2)))
    elif not smaller.loop and smaller.window != ALL_LEVELS:  # in a loop or the BSE, more levels would change the others
        smaller = smaller.replace(levels=[count + SPARE_STATES for count in smaller.window])
    return prepare(molecule, smaller, files), prepare(molecule, larger, files)


def _environment(
    molecule: Molecule, settings: Settings, files: Files
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The fields of `System`, the settings as they are used, and warnings."""
    fields: dict[str, Any] = {}
    used, warnings = dict[str, Any](), list[str]()
    if settings.solvent is not None:
        used["solvent"], fields["solvent"] = solvent_named(settings.solvent, molecule.kinds)
    if (choice := settings.point_charges) is not None:
        if any(note.startswith(FORCE_FIELD_NOTE) for note in molecule.notes):
            raise InputError("A geometry that is made from bonds has no place among point charges. Give a 3D file.")
        table, warnings = point_charges(choice, files, molecule.positions)
        fields["point_charges"] = table.tolist()
        used |= {"point_charges": display_name(choice)} if isinstance(choice, str) else {}
    return fields, used, warnings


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
    environment, named, notes = _environment(molecule, settings, files)
    system = System(
        kinds=kinds,
        coordinates=(molecule.positions / BOHR).tolist(),
        charge=charge,
        electrons=((electrons + spin) // 2, (electrons - spin) // 2),
        basis=orbital.basis,
        ri_basis=ri.basis,
        ecp=orbital.ecp,
        **environment,
    )
    if system.size(system.basis) < system.electrons[0] + (spin in (0, electrons)):
        raise InputError(
            f"The basis has only {system.size(system.basis)} functions for {electrons} electrons. "
            "Choose a larger --basis."
        )
    check_stages(system, settings)
    warnings += notes + anion_warnings(system, elements)
    used = {
        "basis": orbital.names,
        "ri_basis": ri.names,
        "charge": charge,
        "spin": spin,
        "relativity": relativity,
        "levels": list(settings.window),
    }
    counts = {"electrons": electrons, "ecp": cores}
    parts = _parts_of_limit(molecule, settings, files, orbital.names) if settings.basis_limit else ()
    return Prepared(system, settings, settings.as_json() | used | named | counts, molecule.formula, warnings, parts)
