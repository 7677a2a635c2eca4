"""Structure files of any format: which reader takes a file, and which of its structures a run takes."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..engine.errors import InputError
from ..engine.runtime.text_files import COMPRESSED, decode, read_bytes
from .formats import program_inputs, program_outputs, through_ase, xyz
from .formats.source import Contents, Source
from .formats.through_ase import from_atoms
from .molecule import Molecule
from .smiles import Drawing

__all__ = ["from_atoms", "read_atoms", "read_record", "read_records", "read_structure"]

XYZ_SUFFIXES = (".xyz", ".extxyz", ".exyz", ".txt", ".csv", ".tsv")
_FORMATS = {  # the suffixes of each, and what betrays it under any other name
    "Molden": ((".molden", ".mld"), r"(?i)^[ \t]*\[molden format\]"),
    "MOL2": ((".mol2",), r"^@<TRIPOS>MOLECULE"),
    "MOL": ((".mol", ".sdf", ".sd", ".mdl"), r"^[ \d]{6}.*V[23]000[ \t]*$"),
    "Turbomole": ((".coord", ".tmol"), r"^[ \t]*\$coord\b"),
    "PDB": ((".pdb", ".ent"), r"^(?:ATOM  |HETATM)[ \d]{5} "),
    "GROMACS": ((".gro",), None),
    "Gaussian input": ((".com", ".gjf", ".gau"), r"(?i)\A\s*%(?:chk|mem|nproc)\w*="),
    "NWChem input": ((".nw", ".nwi"), None),
    "ORCA input": ((), r"(?i)^[ \t]*(?:\*[ \t]*(?:xyz|xyzfile|int|internal|gzmt)[ \t]+[-+]?\d|%coords)"),
}
Reader = Callable[[Source], Contents]


class TooManyError(InputError):
    def __init__(self, limit: float) -> None:
        super().__init__(f"The list has more molecules than the limit of {limit:,}. Split it into several batches.")


def _source(path: Path) -> Source:
    data = read_bytes(path)
    if data.startswith((b"PickleTrajectory", b"\x80")):
        raise InputError(f"{path} is a pickle, and reading it could run code. Save the structure as xyz.")
    return Source(path, Path(path.stem if path.suffix.lower() in COMPRESSED else path.name), data, decode(data))


def _named_reader(name: str) -> Reader:
    if name in ("MOL", "MOL2"):
        from .formats import molfiles  # RDKit and ASE's readers are slow to import

        return molfiles.read_sdf if name == "MOL" else molfiles.read_mol2
    from .formats import named_atoms

    return {
        "Molden": program_outputs.read_molden,
        "Turbomole": program_inputs.read_turbomole,
        "PDB": named_atoms.read_pdb,
        "GROMACS": named_atoms.read_gro,
        "Gaussian input": program_inputs.read_gaussian,
        "NWChem input": program_inputs.read_nwchem,
        "ORCA input": program_inputs.read_orca,
    }[name]


def _reader(source: Source) -> tuple[str, Reader]:
    """The name of the format, and its reader."""
    suffix, text = source.name.suffix.lower(), source.text
    if suffix in XYZ_SUFFIXES or not text.strip():
        return "xyz", xyz.read
    if suffix in _FORMATS["NWChem input"][0] and re.search(r"(?im)^[ \t]*system crystal", text):
        return "nwchem-in", partial(through_ase.read, form="nwchem-in")
    by_suffix = [name for name, (suffixes, _) in _FORMATS.items() if suffix in suffixes]
    if not by_suffix and (program := program_outputs.parser_of(text)):
        return f"an output of {program}", program_outputs.read_output
    by_content = (
        name for name, (_, sign) in _FORMATS.items() if sign and re.search(sign, text[:100_000], re.MULTILINE)
    )
    if name := next(iter(by_suffix or by_content), None):
        return name, _named_reader(name)
    form = through_ase.format_of(source)
    if form in ("", "xyz", "extxyz"):
        return "xyz" if form else "", xyz.read
    return form, partial(through_ase.read, form=form)


@contextmanager
def _naming(place: str, form: str) -> Iterator[None]:
    """Every fault of a file leaves as one message, which starts with where it is."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        unknown = "" if form else "The format is not known, and as xyz it fails: "
        raise InputError(f"{place}: {unknown}{error}") from None
    except Exception as error:  # the libraries' readers raise whatever their parsing runs into
        cause = " ".join(" ".join(map(str, error.args)).split())[:160] or type(error).__name__
        raise InputError(f"{place}: Cannot read this as {form} ({cause}). Correct it, or save it as xyz.") from None


def _contents(path: Path) -> tuple[str, Contents]:
    source = _source(path)
    with _naming(str(path), "a structure"):
        form, reader = _reader(source)
    with _naming(str(path), form):
        contents = reader(source)
        if not contents.structures:
            raise InputError(f"The file holds no structure as {form}. Correct it, or save it as xyz.")
    return form, contents


def _usual(path: Path, form: str, contents: Contents) -> Molecule | Drawing:
    count, is_frame = len(contents.structures), contents.kind == "frame"
    with _naming(str(path), form):
        one = contents.structures[-1 if is_frame else 0]()
    if count == 1:
        return one
    what = one.smiles.text if isinstance(one, Drawing) else one.formula
    taken = f"the last one (frame {count})" if is_frame else f"the first one ({what})"
    note = f"The file has {count} {contents.kind}s; {taken} was taken."
    if isinstance(one, Drawing):
        return replace(one, smiles=one.smiles.noting(note))
    return replace(one, notes=[*one.notes, note])


def read_record(path: str | Path) -> Molecule | Drawing:
    """The last frame or the first record of a file, checked. Its `notes` tell what was assumed."""
    return _usual(Path(path), *_contents(Path(path)))


def read_structure(path: str | Path) -> Molecule:
    """As `read_record`, with a geometry for a drawing."""
    return one.molecule() if isinstance(one := read_record(path), Drawing) else one


def read_records(
    path: str | Path, every_frame: bool = False, limit: float = math.inf
) -> list[Molecule | Drawing | InputError]:
    """Every record of a file, or why it cannot be read; of a trajectory, the last frame or `every_frame`."""
    form, contents = _contents(Path(path))
    if (contents.kind == "frame" and not every_frame) or len(contents.structures) == 1:
        return [_usual(Path(path), form, contents)]
    if len(contents.structures) > limit:
        raise TooManyError(limit)
    records: list[Molecule | Drawing | InputError] = []
    for position, structure in enumerate(contents.structures):
        line = f" (line {contents.lines[position]})" if position < len(contents.lines) else ""
        try:
            with _naming(f"{path}, {contents.kind} {position + 1}{line}", form):
                records.append(structure())
        except InputError as error:
            records.append(error)
    return records


def read_atoms(path: str | Path) -> Any:
    """ASE's `Atoms`, unchecked: for a periodic cell."""
    source = _source(Path(path))
    with _naming(str(path), "a periodic cell"):
        return through_ase.frames_of(source, through_ase.format_of(source) or "extxyz")[-1]
