"""Points in space at which products of orbitals are sampled, so that the samples determine them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..basis.shells import Shells
from ..linalg.triangles import gram_factor
from ..runtime.arrays import Array
from ..runtime.team import Team

CANDIDATES = 9  # per atom and point that it is expected to get
SHORTLIST = 1.8  # of them, so many compete with those of the neighbours
NEIGHBOURS = 4  # a shortlist competes with so many times its own number
EXHAUSTED = 1e-14  # a point that adds less than this is rounding noise
SPIRAL = 1 / 1.324717957244746 ** np.arange(1, 3)  # multiples of these fill a square evenly


class Products:
    """All products of an orbital of `left` with one of `right`, each as [AO, orbital]."""

    def __init__(self, shells: Shells, left: Array, right: Array) -> None:
        self.shells, self._sides = shells, [(side, side @ side.T) for side in (left, right)]

    def sides(self, points: Array) -> list[Array]:
        """Values as [point, orbital]. Where few AOs reach, as few combinations of them have the same overlaps."""
        near, values = self.shells.values_at(points)
        return [
            values @ (gram_factor(gram[np.ix_(near, near)]) if 2 * len(near) < side.shape[1] else side[near])
            for side, gram in self._sides
        ]

    def ranked(self, points: Array, weights: Array, count: int) -> tuple[Array, Array]:
        """The points that add most to those before them, and what each adds: a pivoted Cholesky decomposition."""
        left, right = self.sides(points)
        left *= np.sqrt(weights)[:, None]
        factor, pivots, rank, _ = lapack.dpstrf(((left @ left.T) * (right @ right.T)).T, tol=EXHAUSTED, overwrite_a=1)
        return pivots[: min(rank, count)] - 1, factor.diagonal()[: min(rank, count)] ** 2


def _candidates(centre: Array, reach: float, count: int) -> tuple[Array, Array]:
    """A spiral around an atom, and the weight of each point: its volume, times the square of a length
    over which products vary there, as in a Coulomb energy. No symmetry makes two points tie."""
    k = np.arange(count) + 0.5
    core = 0.2
    radii = core * ((1 + reach / core) ** (k / count) - 1)
    height, turn = (np.outer(SPIRAL, k) % 1) * [[2], [2 * np.pi]] - [[1], [0]]
    directions = np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
    return centre + radii[:, None] * directions, (radii + core) ** 3.5


def choose_points(team: Team, products: Products, quotas: Array) -> Array:
    """At most quotas.sum() points. Each atom ranks those of its own Voronoi cell, and then its shortlist
    among those of its neighbours. So the work per atom does not grow, and still no two points double."""
    shells, atoms = products.shells, products.shells.atom_positions
    own, cells = team.share(range(len(atoms)), quotas**2), KDTree(atoms)
    workers, _ = team.workers(4 * (CANDIDATES * quotas.max() + 300) ** 2, "Choosing the separable points")

    def shortlist(atom: int) -> tuple[int, Array, Array]:
        reach = np.sqrt(5 / shells.decay[shells.atoms == atom].min())
        points, weights = _candidates(atoms[atom], reach, int(CANDIDATES * quotas[atom]) + 300)
        inside = cells.query(points)[1] == atom
        best = products.ranked(points[inside], weights[inside], int(SHORTLIST * quotas[atom]) + 20)[0]
        return atom, points[inside][best], weights[inside][best]

    lists = sorted(one for part in team.gather(list(team.map(shortlist, own, workers))) for one in part)
    points, weights = (np.concatenate([one[k] for one in lists]) for k in (1, 2))
    owners, gains = np.repeat(np.arange(len(atoms)), [len(one[1]) for one in lists]), np.zeros(len(points))

    def compete(atom: int) -> None:
        mine = owners == atom
        distances = cdist(points, points[mine]).min(axis=1, initial=np.inf)
        rivals = np.argsort(distances, kind="stable")[: (1 + NEIGHBOURS) * mine.sum()]
        if len(rivals):
            order, added = products.ranked(points[rivals], weights[rivals], len(rivals))
            gains[rivals[order][mine[rivals[order]]]] = added[mine[rivals[order]]]

    list(team.map(compete, own, workers))
    best = np.argsort(-team.sum(gains), kind="stable")[: min(round(quotas.sum()), np.count_nonzero(gains))]
    return points[best]
