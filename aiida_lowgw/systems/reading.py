"""Structure files of any format: xyz by our own reader, the rest through ASE."""

from __future__ import annotations

import re
import tempfile
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from ..engine.errors import InputError
from ..engine.runtime.text_files import COMPRESSED, decode, read_bytes
from ..engine.system import BOHR
from .molecule import MAX_ATOMS, Molecule, check_atom_count
from .xyz import parse_xyz

XYZ_SUFFIXES = (".xyz", ".extxyz", ".exyz", ".txt", ".csv", ".tsv")
FORMATS = {".com": "gaussian-in", ".gjf": "gaussian-in", ".coord": "turbomole", ".tmol": "turbomole"}
_CHARGE_LINE = r"\n[ \t]*\n[ \t]*([+-]?\d+)[ \t,]+(\d+)[-\d \t,]*(?:!.*)?\n[ \t]*\w"  # of a Gaussian input
MAX_OTHER_LINES = 5 * MAX_ATOMS


def read_structure(path: str | Path) -> Molecule:
    """The last structure in a file, checked. Its `notes` tell what was assumed."""
    path = Path(path)
    data = read_bytes(path)
    inner = Path(path.stem if path.suffix.lower() in COMPRESSED else path.name)
    try:
        text = decode(data)
        form = "" if inner.suffix.lower() in XYZ_SUFFIXES or not text.strip() else _format(data, text, inner)
        if form in ("", "xyz", "extxyz"):
            return _read_xyz(text, named_so=bool(form) or inner.suffix.lower() in XYZ_SUFFIXES)
        atoms, frames = _last_frame(data, text, form)
        molecule = from_atoms(atoms, check=False)
        if form in _ANNOTATIONS:
            _ANNOTATIONS[form](molecule, text)
        if frames > 1:
            molecule.notes.append(f"The file has {frames} frames; the last one (frame {frames}) was taken.")
        return molecule.check(atoms.cell[:], atoms.pbc)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_xyz(text: str, named_so: bool) -> Molecule:
    try:
        return parse_xyz(text)
    except InputError as error:
        raise (
            error if named_so else InputError(f"ASE does not know this format, and as xyz it fails: {error}")
        ) from None


def read_atoms(path: str | Path) -> Any:
    """ASE's `Atoms`, unchecked: for a periodic cell."""
    data = read_bytes(Path(path))
    return _last_frame(data, decode(data), _format(data, decode(data), Path(path)) or "extxyz")[0]


@contextmanager
def _clean_copy(data: bytes, text: str, name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder) / name
        copy.write_bytes(data if "\0" in text else text.encode() + b"\n" * (not text.endswith("\n")))
        yield copy


def _format(data: bytes, text: str, name: Path) -> str:
    """ASE's name for the format, or nothing."""
    from ase.io import formats

    if data.startswith((b"PickleTrajectory", b"\x80")):
        raise InputError("This is a pickle, and reading it could run code. Save the structure as xyz.")
    if re.search(r"(?m)^\$coord", text):
        return "turbomole"
    with _clean_copy(data, text, name.stem + name.suffix.lower()) as copy, suppress(formats.UnknownFileTypeError):
        form = FORMATS.get(copy.suffix) or formats.filetype(str(copy))
        return form if form in formats.ioformats and formats.ioformats[form].can_read else ""
    return ""


def _variables_heading(match: re.Match[str]) -> str:
    after_atoms = re.search(_CHARGE_LINE, match.string[: match.start()])
    return "\nVariables:\n" if after_atoms else match[0]


def _last_frame(data: bytes, text: str, form: str) -> tuple[Any, int]:
    from ase.io import iread

    if "\0" not in text and text.count("\n") > MAX_OTHER_LINES:
        raise InputError(f"The file has more lines than the limit of {MAX_OTHER_LINES:,}. Save one structure alone.")
    if form == "gaussian-in":  # ASE knows a Z-matrix's variables only under a heading
        text = re.sub(r"\n[ \t]*\n(?=[ \t]*[A-Za-z]\w*[ \t=]+-?[\d.]+[ \t]*(\n|$))", _variables_heading, text)
    if form == "proteindatabank":
        check_atom_count(len(re.findall(r"(?m)^(?:ATOM|HETATM)", text.split("\nEND")[0])))
    with _clean_copy(data, text, "structure.db" if form == "db" else "structure") as copy:
        try:
            return deque(zip(iread(copy, format=form, do_not_split_by_at_sign=True), count(1)), maxlen=1)[0]
        except Exception as error:  # ASE's readers raise whatever their parsing runs into
            cause = " ".join(" ".join(map(str, error.args)).split())[:160] or type(error).__name__
            raise InputError(f"ASE cannot read this as {form} ({cause}). Correct it, or save it as xyz.") from None


def from_atoms(atoms: Any, check: bool = True) -> Molecule:
    """From ASE's `Atoms`."""
    molecule = Molecule(atoms.get_chemical_symbols(), atoms.get_positions())
    return molecule.check(atoms.cell[:], atoms.pbc) if check else molecule


def _gaussian(molecule: Molecule, text: str) -> None:
    if match := re.search(_CHARGE_LINE, text):
        molecule.charge, molecule.spin = int(match[1]), int(match[2]) - 1
    route = re.search(r"(?ms)^\s*#.*?\n[ \t]*\n", text)
    if route and re.search(r"(?i)units?\s*[=(]+[^)\s]*\b(au|bohrs?)\b", route[0]):
        molecule.positions *= BOHR


def _turbomole(molecule: Molecule, text: str) -> None:
    if match := re.search(r"(?m)^\$eht.*charge=([+-]?\d+)", text):
        molecule.charge = int(match[1])
    if match := re.search(r"(?m)^\$eht.*unpaired=(\d+)", text):
        molecule.spin = int(match[1])


def _molfile(molecule: Molecule, text: str) -> None:
    records = [record for record in text.split("$$$$") if record.strip()]
    if len(records) > 1:
        molecule.notes.append(f"The file has {len(records)} records; the first one was taken.")
    lines = records[0].split("\n")

    def values(tag: str) -> list[int]:
        return [int(v) for line in lines if line.startswith(f"M  {tag}") for v in re.findall(r"-?\d+", line)[2::2]]

    codes = [line[36:39].strip() for line in lines[4 : 4 + len(molecule.symbols)]]
    charges = values("CHG") or [4 - int(code) for code in codes if code in ("1", "2", "3", "5", "6", "7")]
    molecule.charge = sum(charges) if charges else None
    molecule.spin = sum(value - 1 for value in values("RAD")) if values("RAD") else None
    if lines[1][20:22] == "2D":
        molecule.notes.append("The file holds a 2D drawing, not a geometry; hydrogens may be missing. Export it in 3D.")


def _pdb(molecule: Molecule, text: str) -> None:
    atoms = [line for line in text.split("\n") if line.startswith(("ATOM", "HETATM"))][-len(molecule.symbols) :]
    charges = [int(line[79] + line[78]) for line in atoms if re.fullmatch(r"[0-9][+-]", line[78:80])]
    molecule.charge = sum(charges) if charges else None
    if any(not line[76:78].strip() for line in atoms):  # ASE would take the label CA for calcium
        for k, line in enumerate(atoms):
            if not line[76:78].strip() and (line[12] == " " or line[12].isdigit() or re.match(r"H\w\w\w", line[12:16])):
                molecule.symbols[k] = line[12:16].lstrip(" 0123456789")[:1].upper()


_ANNOTATIONS = {
    "gaussian-in": _gaussian,
    "turbomole": _turbomole,
    "mol": _molfile,
    "sdf": _molfile,
    "proteindatabank": _pdb,
}
