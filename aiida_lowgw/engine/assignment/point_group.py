"""The point group of a structure, from libmsym, with Mulliken's names for its irreducible representations.

It works in the structure's own frame, so any orientation gives the same names. An atom is treated as an icosahedron
and a linear molecule as a tenfold prism, whose representations tell angular momenta apart.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pymsym
import scipy
from scipy.spatial.transform import Rotation

from ..runtime.arrays import Array
from ..system import BOHR
from . import TOLERANCE

THRESHOLDS = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4)  # libmsym's are relative and often fail, so each is tried
MOST_ATOMS = 1500  # beyond, the search would take long
PRISM = 10
OF_ATOMS = {"A": "S", "T1": "P", "H": "D", "T2": "F", "G": "F"}
OF_LINES = {"A": "Sigma", "E1": "Pi", "E2": "Delta", "E3": "Phi", "E4": "Gamma", "B": "Eta"}
PROPER, IMPROPER, REFLECTION, INVERSION = 1, 2, 3, 4  # libmsym's kinds of operations


@dataclass(frozen=True)
class PointGroup:
    name: str
    operations: Array
    """As [operation, 3, 3], about the centre of the atoms."""
    images: Array
    """The atom to which each operation takes each atom."""
    irreps: list[str]
    characters: Array
    """As [irrep, operation]. A pair of complex ones counts as one."""

    def irrep_of(self, overlaps: Array, least: float = 0.9) -> str | None:
        """Of a state with these ⟨ψ|R|ψ⟩, if it has at least that weight in one."""
        table = self.characters
        weights = table[:, np.trace(self.operations, axis1=1, axis2=2).argmax()] * (table @ overlaps)
        weights /= np.square(table).sum(axis=1)
        names, places = np.unique(self.irreps, return_inverse=True)
        weights = np.bincount(places, weights)
        return str(names[weights.argmax()]) if weights.max() >= least else None


def _matrix(operation: Any) -> Array:
    axis = np.array(operation.vector) / (np.linalg.norm(operation.vector) or 1)
    mirror = np.eye(3) - 2 * np.outer(axis, axis)
    if operation.type not in (PROPER, IMPROPER):
        return {REFLECTION: mirror, INVERSION: -np.eye(3)}.get(operation.type, np.eye(3))
    turn = Rotation.from_rotvec(2 * np.pi / operation.order * axis).as_matrix()
    return np.linalg.matrix_power(turn if operation.type == PROPER else mirror @ turn, operation.power)


def _images(operations: Array, kinds: Array, positions: Array) -> Array | None:
    """None unless each operation takes each atom to one of its kind."""
    distances, images = scipy.spatial.KDTree(positions).query(positions @ operations.transpose(0, 2, 1))
    return images if distances.max() < TOLERANCE / BOHR and (kinds[images] == kinds).all() else None


def _proposed(kinds: Array, positions: Array, threshold: float) -> PointGroup | None:
    """libmsym tells atoms apart by their masses. None where it takes a bent molecule for a line."""
    atoms = [
        pymsym.Element(name=f"{kind}", mass=12.0 + 7 * kind, charge=int(kind) + 1, coordinates=place.tolist())
        for kind, place in zip(kinds, positions, strict=True)
    ]
    with pymsym.Context(elements=atoms) as context:
        limits = dict.fromkeys(("geometry", "angle", "equivalence", "permutation"), threshold)
        context.set_thresholds(zero=threshold / 2, **limits)
        if (name := context.find_symmetry()) in ("C0v", "D0h"):
            return None
        table, found = context.character_table, context.symmetry_operations
        names = [species.name for species in table.symmetry_species]
        characters = table.table[:, [operation.conjugacy_class for operation in found]].copy()
        return PointGroup(name, np.array(list(map(_matrix, found))), np.zeros(0), names, characters)


def _largest_group(kinds: Array, positions: Array) -> PointGroup:
    """Of those that libmsym proposes and that hold within the tolerance."""
    best = PointGroup("C1", np.eye(3)[None], np.arange(len(kinds))[None], ["A"], np.ones((1, 1)))
    for threshold in THRESHOLDS if len(kinds) <= MOST_ATOMS else ():
        with suppress(pymsym.Error):
            group = _proposed(kinds, positions, threshold)
            if group is None or len(group.operations) <= len(best.operations):
                continue
            if (images := _images(group.operations, kinds, positions)) is not None:
                best = replace(group, images=images)
    # A pair of complex representations is called 1E and 2E, or so; each has the characters of their sum.
    names = [re.sub(r"^\d|\*", "", name) for name in best.irreps]
    for letter in "AE":  # Mulliken numbers them only where there are several
        is_alone = not any(name.startswith(f"{letter}2") for name in names)
        names = [name.replace(f"{letter}1", letter) if is_alone else name for name in names]
    first = [names.index(name) for name in dict.fromkeys(names)]
    return replace(best, irreps=[names[k] for k in first], characters=best.characters[first])


def _with_mullikens_axes(group: PointGroup, positions: Array) -> PointGroup:
    """The subscripts of B depend on the axes (J. Chem. Phys. 23, 1997). A planar C2v or D2h molecule lies in the yz
    plane, z passes through the most atoms, and so do C2′ and σv. Ties go to what moves the atoms least."""
    if not (match := re.fullmatch(r"([CD])(\d*[02468])([vh]?)", group.name)) or match[1] + match[3] in ("C", "Ch"):
        return group
    moved = np.square(positions[group.images] - positions).sum(axis=(1, 2)).round(1)
    order = np.lexsort((moved, -(group.images == np.arange(len(positions))).sum(axis=1)))
    traces, is_b = np.trace(group.operations, axis1=1, axis2=2), np.char.startswith(group.irreps, "B")
    differs = np.ptp(group.characters[is_b & ~np.char.endswith(group.irreps, "u")], axis=0) > 1
    mirrors, twofold = ([k for k in order if differs[k] and abs(traces[k] - trace) < 0.1] for trace in (1, -1))
    if match[1] == "C":
        axes = {mirrors[0]: "2" if match[2] == "2" else "1"}
    elif match[2] != "2":
        axes = {twofold[0]: "1"}
    else:
        is_planar = bool(mirrors) and moved[mirrors[0]] == 0
        x = (
            next(k for k in twofold if np.allclose(group.operations[k], -group.operations[mirrors[0]], atol=0.1))
            if is_planar
            else twofold[-1]
        )
        axes = {next(k for k in twofold if k != x): "1", x: "3"}
    (other,) = set("123"[: 1 + len(axes)]) - set(axes.values())
    names = [
        "B" + next((digit for k, digit in axes.items() if row[k] > 0), other) + name[2:] if name[0] == "B" else name
        for name, row in zip(group.irreps, group.characters, strict=True)
    ]
    return replace(group, irreps=names)


def _of_atom() -> PointGroup:
    """An odd term of an even angular momentum, or the reverse, is marked with its parity."""
    golden = (1 + 5**0.5) / 2
    corners = np.array([np.roll([0, a, b * golden], k) for a, b, k in product((-1, 1), (-1, 1), range(3))])
    group = _largest_group(np.zeros(len(corners), int), corners)
    terms = [(OF_ATOMS[name[:-1]], name[-1]) for name in group.irreps]
    names = [term if (term in "SD") == (parity == "g") else f"{term}_{parity}" for term, parity in terms]
    return replace(group, name="Kh", images=np.zeros((len(group.operations), 1), int), irreps=names)


def _of_line(kinds: Array, positions: Array, axes: Array) -> PointGroup:
    """`axes` are rows, and the first is the molecule's."""
    angles, has_centre = 2 * np.pi * np.arange(PRISM) / PRISM, _images(-np.eye(3)[None], kinds, positions) is not None
    ring = np.outer(np.cos(angles), axes[1]) + np.outer(np.sin(angles), axes[2])
    prism = np.vstack([ring + 2 * axes[0], ring - 2 * axes[0]])
    group = _largest_group(np.repeat([0, int(not has_centre)], PRISM), prism - prism.mean(axis=0))
    on_axis, names = np.outer(positions @ axes[0], axes[0]), []
    for name in group.irreps:
        stem, parity = name.rstrip("gu"), name[-1] * has_centre
        sign = "+-"[(stem == "A2") != (parity == "u")] if stem[0] == "A" else ""
        names.append(OF_LINES.get(stem, OF_LINES.get(stem[0], "")) + f"_{parity}" * has_centre + sign)
    images = _images(group.operations, kinds, on_axis)
    return PointGroup("Dinfh" if has_centre else "Cinfv", group.operations, images, names, group.characters)  # type: ignore[arg-type]


def point_group(kinds: list[Any], positions: Array) -> PointGroup:
    """Atoms count as alike if their `kinds` are equal. Positions are in bohr."""
    distinct = list(dict.fromkeys(kinds))
    numbers, positions = np.array([distinct.index(kind) for kind in kinds]), positions - positions.mean(axis=0)
    if len(kinds) == 1:
        return _of_atom()
    axes = np.linalg.eigh(positions.T @ positions)[1].T[::-1]
    if np.linalg.norm(positions @ axes[1:].T, axis=1).max() < TOLERANCE / BOHR / 2:
        return _of_line(numbers, positions, axes)
    return _with_mullikens_axes(_largest_group(numbers, positions), positions)
