"""Between the points of a grid and the atoms: the calls into points.h, which release the GIL."""

from __future__ import annotations

import numpy as np
import scipy

from ..basis.shells import Shells
from ..runtime.arrays import Array
from .kernel import basis_pointers, load, pointer, usable_builds
from .values import padded


def becke_cells(points: Array, atoms: Array, adjustments: Array, build: str = "") -> Array:
    """Becke's cell functions as [atom, point]. It is fastest if the nearest atoms come first."""
    columns, distances = np.ascontiguousarray(padded(points).T), scipy.spatial.distance.cdist(atoms, atoms)
    atoms, adjustments = np.ascontiguousarray(atoms), np.ascontiguousarray(adjustments)
    inverse, cells = 1 / np.where(distances > 0, distances, np.inf), np.empty((len(atoms), columns.shape[1]))
    pairs, library = (pointer(adjustments), pointer(inverse)), load(build or usable_builds()[-1])
    if not library.lowgw_cells(pointer(columns), cells.shape[1], pointer(atoms), len(atoms), *pairs, pointer(cells)):
        raise MemoryError
    return cells[:, : len(points)]


class PointIntegrals:
    """(p|c), between point charges p and the functions c of a fit whose shells have one primitive each."""

    def __init__(self, aux: Shells, build: str = "") -> None:
        self.aux, self._library = aux, load(build or usable_builds()[-1])
        momenta = aux.table[:, 0]
        self._shells = order = np.lexsort((aux.exponents, momenta, aux.atoms)).astype(np.int32)
        ends = np.flatnonzero(np.diff(aux.atoms[order]) | np.diff(momenta[order])) + 1
        self._starts = np.array([0, *ends, len(order)], np.int32)
        """Of each chain: the shells of one atom and l, ever tighter."""

    def project(self, points: Array, charges: Array) -> Array:
        """Σ_p (p|c) q_p."""
        values, vector = np.zeros(len(padded(points))), np.zeros(self.aux.size)
        values[: len(points)] = charges
        self._contract(points, values, vector, to_points=False)
        return vector

    def potential(self, points: Array, vector: Array) -> Array:
        """Σ_c (p|c) vector_c at each point."""
        values = np.zeros(len(padded(points)))
        self._contract(points, values, np.ascontiguousarray(vector), to_points=True)
        return values[: len(points)]

    def _contract(self, points: Array, values: Array, vector: Array, to_points: bool) -> None:
        columns, starts, aux = np.ascontiguousarray(padded(points).T), self._starts, basis_pointers(self.aux)
        chains = pointer(self._shells), pointer(starts), len(starts) - 1, int(np.diff(starts).max())
        if not self._library.lowgw_contract_points(
            pointer(columns), len(values), aux, *chains, pointer(values), pointer(vector), int(to_points)
        ):
            raise MemoryError
