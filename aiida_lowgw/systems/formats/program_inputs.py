"""Inputs of Gaussian, ORCA, NWChem and Turbomole. ASE's readers drop their units, ghosts, charges or cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
from ase.cell import Cell

from ...engine.errors import InputError
from ...engine.runtime.text_files import read_text
from ...engine.system import BOHR
from ..molecule import Molecule, check_atom_count
from . import xyz
from .labels import coordinates, labelled_molecule, number
from .source import Contents, Source
from .statements import key_values, keywords, read_fields, state

_NWCHEM_UNITS = {"au": BOHR, "a.u": BOHR, "atomic": BOHR, "bohr": BOHR, "nm": 10.0, "nano": 10.0, "p": 0.01}  # in Å
_NWCHEM_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
_DUMMY = re.compile(r"(?i)(?:x|xx|da|-1)\d*")


def refuse_features(text: str, features: dict[str, str]) -> None:
    """Refuse a file in which one of the patterns is found, by the name that goes with it."""
    for pattern, name in features.items():
        if match := re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
            raise InputError(
                f"The file has {name} ({match[0].strip()[:40]!r}), which cannot be read from it. "
                "Remove that, or save the molecule as xyz."
            )


def _z_matrix(rows: list[list[str]], variables: dict[str, float]) -> Molecule:
    """Dummy atoms only help to place the others."""
    from ase.io.zmatrix import parse_zmatrix

    check_atom_count(len(rows))
    places, lines = {row[0].lower(): str(k + 1) for k, row in enumerate(rows)}, []
    for k, row in enumerate(rows):
        used = 2 * min(k, 3)
        if len(row) <= used or row[1 + used :] not in ([], ["0"]):
            raise InputError(f"The Z-matrix's line {' '.join(row)[:60]!r} is not a distance, an angle and a dihedral.")
        fields = [token.lower() for token in row[1 : 1 + used]]
        fields[::2] = [token if token.isdigit() else places[token] for token in fields[::2]]
        lines.append(" ".join(["H", *fields]))
    positions = parse_zmatrix(lines, defs=variables).positions
    real = [k for k, row in enumerate(rows) if not _DUMMY.fullmatch(row[0])]
    molecule = labelled_molecule([rows[k][0] for k in real], positions[real])
    molecule.notes += ["The dummy atoms of the Z-matrix were left out."] * (len(real) < len(rows))
    return molecule


def _cartesian(rows: Sequence[Sequence[str]]) -> Molecule:
    return labelled_molecule([row[0] for row in rows], [coordinates(row[1:], " ".join(row)) for row in rows])


def _gaussian_job(job: str) -> Molecule:
    route, title, specification, *rest = [*re.split(r"\n[ \t]*\n", job[job.index("#") :]), "", ""]
    features = {r"\boniom\b": "layers", r"\bcharge\b": "point charges", r"\bfield\b": "a field"}
    refuse_features(route, features | {r"\bunits?\b[=( ]+[^)\s]*\brad": "angles in radians"})
    refuse_features(specification, {r"\bznuc\b": "a changed nuclear charge"})
    specification, *defined = re.split(r"(?im)^[ \t]*(?:variables|constants):?[ \t]*$", specification.strip())
    first, *rows = [re.sub(r"\(.*?\)|[,/]", " ", line).split() for line in specification.strip().split("\n")]
    if len(first) < 2 or not all(re.fullmatch(r"[-+]?\d+", token) for token in first):
        raise InputError("No line with the charge and the multiplicity follows the title. Add one, such as '0 1'.")
    pairs = re.findall(r"(?m)^[ \t]*([A-Za-z]\w*)[ \t=]+(\S+)", "\n".join([*defined, *rest[:2]]))
    variables = {name.lower(): value for name, text in pairs if (value := number(text)) is not None}
    vectors = [coordinates(row[1:], " ".join(row)) for row in rows if row[0].lower() == "tv"]
    rows = [row for row in rows if row[0].lower() != "tv"]
    if rows and len(rows[0]) == 1:
        molecule = _z_matrix(rows, variables)
    else:  # a flag that freezes the atom may follow the label
        molecule = _cartesian([row[:1] + row[1 + (len(row) == 5 and row[1] in ("0", "-1")) :] for row in rows])
    unit = BOHR if re.search(r"(?i)units?\s*[=(]+[^)\s]*\b(au|bohrs?)\b", route) else 1.0
    molecule.title, molecule.positions = " ".join(title.split()), unit * molecule.positions
    state(molecule, int(first[0]), int(first[1]) - 1)
    return molecule.check(unit * np.array(vectors) if vectors else None, (True,) * len(vectors))


def read_gaussian(source: Source) -> Contents:
    jobs = re.split(r"(?im)^[ \t]*--link1--.*\n", re.sub(r"(?m)^[ \t]*!.*\n|!.*", "", source.text))
    own = [job for job in jobs if "#" in job and not re.search(r"(?i)geom\w*[=( ]+\S*(?:check|chk)", job)]
    if not own:
        raise InputError("The input has no route with a geometry of its own. Give the log or the fchk file instead.")
    if len(own) < len(jobs):
        return Contents([partial(_with_later_jobs, job) for job in own], "record")
    return Contents([partial(_gaussian_job, job) for job in own], "record")


def _with_later_jobs(job: str) -> Molecule:
    molecule = _gaussian_job(job)
    molecule.notes.append("Jobs that take their geometry from a checkpoint were not read, nor their charge and spin.")
    return molecule


def _orca_job(source: Source, job: str) -> Molecule:
    features = {r"%\s*pointcharges": "point charges", r"%\s*coords": "a %coords block", r"\befield\b": "a field"}
    refuse_features(job, features | {r"\bz\s*=\s*[\d.]+": "a changed nuclear charge", r"\bqm/?mm\b": "layers"})
    block = re.search(r"(?is)\*[ \t]*(\w+)[ \t]+([-+]?\d+)[ \t]+(\d+)[ \t]*([^\n]*)\n?([^*]*)(\*?)", job)
    if block is None:
        raise InputError("The input has no geometry. Add one, from '* xyz 0 1' to a closing '*'.")
    kind, text = block[1].lower(), re.sub(r"(?i)\bm\s*=\s*[\d.]+|\$", " ", re.sub(r"[ \t]+:", ":", block[5]))
    rows = [line.split() for line in text.split("\n") if line.strip()]
    if kind == "xyzfile":
        path = source.path.parent / block[4].strip(' \t*"')
        molecule = cast(Molecule, xyz.read(Source(path, path, b"", read_text(path))).structures[-1]())
    elif not block[6]:
        raise InputError("The geometry has no closing '*', so the file may be cut short. Complete it.")
    elif kind in ("xyz", "cart", "cartesian"):
        molecule = _cartesian(rows)
    elif kind == "gzmt":
        molecule = _z_matrix(rows, {})
    elif kind in ("int", "internal"):
        paired = [[row[0], *(t for pair in zip(row[1:4], row[4:7], strict=True) for t in pair)] for row in rows]
        molecule = _z_matrix([row[: 1 + 2 * k] for k, row in enumerate(paired)], {})
    else:
        raise InputError(f"Geometries of the kind {kind!r} cannot be read. Give xyz, xyzfile, int or gzmt.")
    if re.search(r"(?im)^[ \t]*!.*\bbohrs\b", job) and kind != "xyzfile":
        molecule.positions *= BOHR
    if re.search(r"(?i)\b(?:brokensym|flipspin)\b", job):
        molecule.notes.append("The input asks for a broken-symmetry state, which takes --broken-symmetry and spin 0.")
    state(molecule, int(block[2]), int(block[3]) - 1)
    return molecule.check()


def read_orca(source: Source) -> Contents:
    jobs = re.split(r"(?im)^[ \t]*\$new_job.*\n", re.sub(r"#[^#\n]*#?", "", source.text))
    return Contents([partial(_orca_job, source, job) for job in jobs], "record")


def _nwchem(text: str, options: str, body: str) -> Molecule:
    rows = [row for line in body.split("\n") if (row := line.split()) and row[0].lower() != "symmetry"]
    refuse_features(body, {r"^[ \t]*(?:zmatrix|load)\b": "no list of positions", r"\bsymmetry +(?!c1\b)\w+": "a group"})
    molecule, unit = _cartesian(rows), re.search(r"(?i)\bunits?[ \t]+(\S+)", options)
    word = unit[1].lower() if unit else ""
    molecule.positions *= next((size for start, size in _NWCHEM_UNITS.items() if word.startswith(start)), 1.0)
    named = re.findall(rf"(?im)^[ \t]*({'|'.join(_NWCHEM_SPINS)})\b", text)
    read_fields(molecule, keywords(text) | ({"uhf": str(_NWCHEM_SPINS.index(named[-1].lower()))} if named else {}))
    return molecule.check()


def read_nwchem(source: Source) -> Contents:
    text = re.sub(r"#.*", "", source.text).replace(";", "\n")
    blocks = re.findall(r"(?ims)^[ \t]*geometry\b([^\n]*)\n(.*?)^[ \t]*end\b", text)
    return Contents([partial(_nwchem, text, *block) for block in blocks])


def _turbomole(text: str) -> Molecule:
    groups = {m[1].lower(): (m[2].lower(), m[3]) for m in re.finditer(r"(?m)^[ \t]*\$([\w-]+)(.*)\n?([^$]*)", text)}

    def unit(name: str) -> float:
        if (word := groups[name][0].strip()) and not re.match(r"ang|bohr|natoms", word):
            raise InputError(f"'${name} {word[:20]}' cannot be read. Give Cartesian coordinates, in bohr or angs.")
        return 1.0 if word.startswith("ang") else BOHR

    refuse_features(text, {r"^\$point_charges": "point charges"})
    refuse_features("".join(groups.get("atoms", ())), {r"\bcharge\s*=": "ghost atoms or changed nuclear charges"})
    lines = [line.split() for line in groups["coord"][1].split("\n") if line.strip()]
    molecule = _cartesian([[*row[3:4], *row[:3]] for row in lines])
    molecule.positions *= unit("coord")
    read_fields(molecule, key_values(" ".join(groups.get("eht", ()))))
    xtb = {"charge": "chrg", "unpaired": "spin"}
    read_fields(molecule, {key: " ".join(groups[name]) for key, name in xtb.items() if name in groups})
    dimensions = int("".join(groups.get("periodic", "3" if groups.keys() & {"cell", "lattice"} else "0")))
    if not dimensions:
        return molecule.check()
    name = "lattice" if "lattice" in groups else "cell"
    if name not in groups:
        raise InputError("The file is periodic, but has no $cell or $lattice. Only finite systems are supported.")
    values = [float(token) for token in groups[name][1].split()]
    if name == "lattice":
        cell = np.pad(np.reshape(values, (dimensions, -1)), (0, 3))[:3, :3]
    else:
        parameters = {1: [*values, 1, 1, 90, 90, 90], 2: [*values[:2], 1, 90, 90, *values[2:]], 3: values}
        cell = Cell.fromcellpar(parameters[dimensions])[:]
    return molecule.check(unit(name) * cell, [axis < dimensions for axis in range(3)])


def read_turbomole(source: Source) -> Contents:
    return Contents([partial(_turbomole, re.sub(r"(?m)#.*", "", source.text))])
