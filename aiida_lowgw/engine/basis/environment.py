"""The solvent and the point charges that the settings choose, as numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ..errors import InputError, suggestion
from ..runtime.arrays import Array
from ..system import BOHR, Solvent, element_of
from .files import Files, display_name

MOST_CHARGES = 100_000
CLOSEST, NEAR = 0.3, 1.0  # Å from an atom, within which a charge is refused, and gets a warning
LARGEST_CHARGE, FARTHEST = 20.0, 1e5  # e and Å; beyond, the columns are in another order
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?", re.IGNORECASE)
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|!.*")  # but not a spreadsheet's error, such as #DIV/0!
ROWS = "Each line must be 'q x y z', in e and Å."


def cavity_of(pcm: Any, kinds: Sequence[str], static: float, optical: float) -> Solvent:
    """With the radii and the points of one of PySCF's PCM objects."""
    from pyscf import gto  # PySCF is slow to import
    from pyscf.dft.gen_grid import LEBEDEV_ORDER
    from pyscf.solvent.pcm import modified_Bondi

    radii = pcm.vdw_scale * modified_Bondi + pcm.r_probe / BOHR if pcm.radii_table is None else pcm.radii_table
    of_kinds = {kind: float(radii[gto.charge(element_of(kind))]) for kind in kinds}
    return Solvent(static=min(static, 1e12), optical=optical, radii=of_kinds, points=LEBEDEV_ORDER[pcm.lebedev_order])


def solvent_named(text: str, kinds: Sequence[str] = ()) -> tuple[str, Solvent]:
    """Its name in PySCF's table, and its numbers."""
    from pyscf import gto
    from pyscf.solvent import pcm, smd

    model, parts = pcm.PCM(gto.Mole()), text.replace(" ", "").split(",")
    if all(map(NUMBER.fullmatch, parts)):
        static, index = map(_number, parts) if len(parts) == 2 else (0.0, 0.0)
        if not 1 <= index**2 <= 1.1 * static < math.inf or index < 1 or static < 1:  # the table has n² a little above ε
            raise InputError(
                f"--solvent {text} is no dielectric constant and refractive index. Give EPS,N with 1 ≤ N² ≤ EPS, "
                "as in 78.4,1.33."
            )
        return f"{static:g},{index:g}", cavity_of(model, kinds, static, index**2)
    try:
        model.solvent = text or "?"
    except RuntimeError:
        hint = suggestion(text, smd.solvent_db) or " Names are those of pyscf.solvent.smd.solvent_db."
        raise InputError(f"There is no solvent {text!r}.{hint} Or give EPS,N, as in 78.4,1.33.") from None
    return model.solvent, cavity_of(model, kinds, model.eps, model.eps_optical)


def _number(word: str) -> float:
    return float(word.lower().replace("d", "e"))


def _rows_of(name: str, text: str) -> tuple[list[int], list[list[float]]]:
    """The numbers of the lines, and their q, x, y and z."""
    lines = (
        (number, COMMENT.sub("", line).replace('"', "").strip()) for number, line in enumerate(text.split("\n"), 1)
    )
    rows = [(number, re.split(r"\s*[,;]\s*|\s+", line.strip(",;"))) for number, line in lines if line.strip(",; \t")]
    rows = rows[bool(rows) and list(map(str.lower, rows[0][1])) == list("qxyz") :]
    if rows and len(rows[0][1]) == 1 and rows[0][1][0].isdecimal():
        (first, (count,)), *rows = rows
        if int(count) != len(rows):
            raise InputError(f"{name}, line {first}: it counts {count} charges, but {len(rows)} follow. Correct it.")
    for number, words in rows:
        if len(words) != 4 or not all(map(NUMBER.fullmatch, words)):
            raise InputError(f"{name}, line {number}: {' '.join(words)[:60]!r} is not four numbers. {ROWS}")
    return [number for number, _ in rows], [list(map(_number, words)) for _, words in rows]


def point_charges(choice: str | Sequence[Sequence[float]], files: Files, atoms: Array) -> tuple[Array, list[str]]:
    """Rows of q and a position in bohr, and warnings. `choice` is a file or its rows, and `atoms` are in Å."""
    if not isinstance(choice, str):
        name, numbers, rows = "point_charges", list(range(1, len(choice) + 1)), list(map(list, choice))
    elif choice in files:
        numbers, rows = _rows_of(name := display_name(choice), files[choice])
    else:
        raise InputError(f"There is no file {choice} of point charges. Check the path.")
    if not 0 < len(rows) <= MOST_CHARGES:
        raise InputError(f"{name} has {len(rows):,} charges. Give from 1 to {MOST_CHARGES:,}. {ROWS}")
    table = np.array(rows)
    for row in np.flatnonzero(~(np.abs(table) < [LARGEST_CHARGE, *[FARTHEST] * 3]).all(axis=1))[:1]:
        raise InputError(f"{name}, line {numbers[row]}: {rows[row]} is no atomic charge and its place. {ROWS}")
    if not len(atoms):
        return table, []
    distances, nearest = scipy.spatial.KDTree(atoms).query(table[:, 1:])

    def place(row: int) -> str:
        return f"{name}, line {numbers[row]}: the charge is {distances[row]:.2f} Å from atom {nearest[row] + 1}"

    for row in np.flatnonzero(distances < CLOSEST)[:1]:
        raise InputError(f"{place(row)}. Remove the charges that stand for the molecule's own atoms.")
    near = np.flatnonzero((distances < NEAR) & (table[:, 0] != 0))[:1]
    warnings = [f"{place(row)}, so it may pull electrons out of the molecule. Move it, or remove it." for row in near]
    return table / [1, BOHR, BOHR, BOHR], warnings
