"""A structure as the text of a file."""

from __future__ import annotations

import io

import ase.io

from ..engine.errors import InputError
from .molecule import Molecule

OTHER_FORMATS = {".pdb": "proteindatabank", ".coord": "turbomole"}  # ASE's names


def structure_text(molecule: Molecule, suffix: str) -> str:
    """An xyz file keeps the charge, the spin and any ghosts, as `lowgw run` reads them."""
    if suffix == ".xyz":
        rows = (
            f"{kind:2} {x:16.10f} {y:16.10f} {z:16.10f}"
            for kind, (x, y, z) in zip(molecule.kinds, molecule.positions, strict=True)
        )
        state = f"charge={molecule.charge or 0} multiplicity={(molecule.spin or 0) + 1}"
        return "\n".join([str(len(molecule.symbols)), state, *rows, ""])
    if suffix not in OTHER_FORMATS:
        raise InputError(
            "Cannot tell the format of the file. End its name in .xyz, .pdb or .coord, and give the id after it."
        )
    if molecule.ghosts or molecule.charge or molecule.spin:
        raise InputError(f"A {suffix} file would lose the charge, the spin or the ghost atoms. Write an .xyz file.")
    ase.io.write(text := io.StringIO(), ase.Atoms(molecule.symbols, molecule.positions), OTHER_FORMATS[suffix])
    return text.getvalue()
