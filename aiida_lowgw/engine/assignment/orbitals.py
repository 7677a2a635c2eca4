"""The symmetry of orbitals, and their weights on the elements and on the separate molecules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
from pyscf import gto
from pyscf.data.radii import COVALENT

from ..basis.orbitals import DEGENERATE, Channel
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix
from ..runtime.arrays import Array
from ..system import System, hill_formula
from . import Part
from .symmetry import group_of, transformed

BONDED = 1.3  # times the sum of the covalent radii
DIGITS = 4


def molecules_of(numbers: Array, positions: Array) -> Array:
    """For each atom, by its atomic number, which molecule it is in. They are counted as their first atoms come."""
    radii = COVALENT[numbers]
    i, j = scipy.spatial.KDTree(positions).query_pairs(2 * BONDED * radii.max(), output_type="ndarray").T
    bonds = np.linalg.norm(positions[i] - positions[j], axis=1) < BONDED * (radii[i] + radii[j])
    graph = scipy.sparse.coo_array((np.ones(bonds.sum()), (i[bonds], j[bonds])), shape=(len(numbers),) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _by(names: Sequence[str], weights: Array) -> dict[str, float]:
    """The sum for each name, where it is not nothing."""
    distinct, places = np.unique(names, return_inverse=True)
    sums = np.bincount(places, weights).round(DIGITS)
    return {str(name): float(total) for name, total in zip(distinct, sums, strict=True) if total}


def assign(
    algebra: Algebra,
    system: System,
    overlap: Matrix,
    on_atoms: Callable[[Array], Array],
    channels: Sequence[Channel],
    chosen: Sequence[Array],
) -> dict[str, Any]:
    """For the DFT stage's report, of the `chosen` orbitals of each channel.

    `on_atoms` divides space among the atoms; weights by basis functions would go astray with diffuse ones. They are
    equal within a degenerate set. A ghost's go to the nearest real atom.
    """
    group, numbers = group_of(system), np.array([gto.charge(kind) for kind in system.kinds])
    real = np.flatnonzero(numbers)
    elements, parts = np.take(gto.ELEMENTS, numbers[real]), molecules_of(numbers[real], system.positions[real])
    owners = scipy.spatial.KDTree(system.positions[real]).query(system.positions)[1]
    listed = []
    for spin, (channel, indices) in enumerate(zip(channels, chosen, strict=True)):
        own = algebra.select(channel.coefficients, None, indices)
        orbitals, dual = algebra.whole(own), algebra.whole(overlap @ own)
        characters = np.array([(dual * moved).sum(axis=0) for moved in transformed(system, group, orbitals)])
        weights = on_atoms(orbitals)
        for k, index in enumerate(indices.tolist()):
            mean = weights[:, np.abs(channel.energies[indices] - channel.energies[index]) < DEGENERATE].mean(axis=1)
            irrep = group.irrep_of(characters[:, k])
            listed.append(
                {
                    "spin": spin,
                    "index": index,
                    "symmetry": irrep and irrep.lower().rstrip("+"),
                    "elements": _by(elements[owners], mean),
                    "molecules": _by((parts[owners] + 1).astype(str), mean),
                }
            )
    molecules = [
        Part(formula=hill_formula(elements[parts == part].tolist()), atoms=(real[parts == part] + 1).tolist())
        for part in range(parts.max() + 1)
    ]
    report = {"point_group": group.name, "molecules": [one.model_dump() for one in molecules], "assignments": listed}
    return algebra.team.broadcast(report)
