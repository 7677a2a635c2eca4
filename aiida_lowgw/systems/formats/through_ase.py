"""Every other format that ASE reads, with what its readers pass over."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

from ...engine.errors import InputError
from ..molecule import MAX_ATOMS, Molecule
from .labels import labelled_molecule
from .program_inputs import refuse_features
from .source import Contents, Source
from .statements import keywords, read_atomic_values, read_fields

MAX_LINES = 5 * MAX_ATOMS
_NOT_READ = {
    r"^[ \t]*(?:empty|pseudocore|multipole|bq\w*)[ \t]+-?[\d.]+|^[ \t]*ghost\b(?![ \t]+\.?f)": "ghost atoms or charges",
    r"^[ \t]*homogeneous_field": "a field",
}


def format_of(source: Source) -> str:
    """ASE's name for the format, or nothing."""
    from ase.io import formats

    name = source.name.stem + source.name.suffix.lower()
    with source.clean_copy(name) as copy, suppress(formats.UnknownFileTypeError):
        form = formats.filetype(str(copy))
        return form if form in formats.ioformats and formats.ioformats[form].can_read else ""
    return ""


def frames_of(source: Source, form: str) -> list[Any]:
    """ASE's `Atoms`, unchecked."""
    from ase.io import read

    if "\0" not in source.text and source.text.count("\n") > MAX_LINES:
        raise InputError(f"The file has more lines than the limit of {MAX_LINES:,}. Save one structure alone.")
    with source.clean_copy("structure.db" if form == "db" else "structure") as copy:
        return list(read(copy, ":", form, do_not_split_by_at_sign=True))


def from_atoms(atoms: Any, stated: dict[str, str] | None = None) -> Molecule:
    """From ASE's `Atoms`, with the charge and spin that they or the `stated` fields give."""
    shares = [share for site in atoms.info.get("occupancy", {}).values() for share in site.values()]
    if any(share < 1 for share in shares):
        raise InputError("The structure has mixed or partly occupied sites. Give each site one element.")
    molecule = labelled_molecule(atoms.get_chemical_symbols(), atoms.get_positions())
    read_fields(molecule, {str(key): str(value) for key, value in atoms.info.items()} | (stated or {}))
    read_atomic_values(molecule, atoms.get_initial_charges(), atoms.get_initial_magnetic_moments())
    return molecule.check(atoms.cell[:], atoms.pbc)


def _gromos(text: str, atoms: Any) -> Molecule:
    """ASE takes the first letter of each name for the element."""
    from .named_atoms import named_molecule  # it imports ASE's readers

    names = [line[12:17].strip() for line in text.partition("POSITION\n")[2].partition("END")[0].splitlines()]
    return named_molecule(names, [""] * len(names), atoms.positions).check(atoms.cell[:], atoms.pbc)


def read(source: Source, form: str) -> Contents:
    text, stated = "" if "\0" in source.text else source.text, {}
    if not form.endswith(("out", "output")):
        refuse_features(text, _NOT_READ)
        stated = keywords(text)
    frames = frames_of(source, form)
    if form == "gromos":
        return Contents([partial(_gromos, text, atoms) for atoms in frames])
    return Contents([partial(from_atoms, atoms, stated) for atoms in frames], "record" if form == "db" else "frame")
