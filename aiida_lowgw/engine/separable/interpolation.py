"""Points in space at which products of orbitals are sampled, so that the samples determine them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import lapack

from ..basis.orbitals import Channel
from ..basis.shells import Shells
from ..integrals.tiling import even_blocks
from ..integrals.values import values_at
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, gram_factor, outer_square
from ..runtime.arrays import Array
from ..runtime.team import Team
from .factorised import BLOCK, Factorised, atoms_of_blocks
from .orbital_products import every_orbital
from .regions import quotas

CANDIDATES = 9  # per atom and point that it is expected to get
SHORTLIST = 1.8  # of them, so many compete with those of the neighbours
SPARE_CANDIDATES, SPARE_SHORTLIST = 300, 20  # for each atom, however few points it is expected to get
NEIGHBOURS, NEAR_ATOMS = 4, 32  # a shortlist competes with so many times its own number, from so many atoms
FAINT = 10.0  # AOs below exp(−FAINT) have no say in the choice
EXHAUSTED = 1e-12  # among points that add less than this, rounding would decide
SPIRAL = 1 / 1.324717957244746 ** np.arange(1, 3)  # multiples of these fill a square evenly


class Candidates(NamedTuple):
    """Candidates for points, with their weights."""

    points: Array
    weights: Array


class Products:
    """All products of an orbital of one side with one of the other; each side as [AO, orbital]."""

    def __init__(self, algebra: Algebra, shells: Shells, sides: Sequence[Matrix]) -> None:
        self._algebra, self._shells, self._sides = algebra, shells, [(side, outer_square(side)) for side in sides]

    def _near_side(self, side: Matrix, gram: Matrix, near: list[Array]) -> Callable[[int], Array]:
        """The side's rows for each set of AOs. For a few AOs, as few combinations of it have the same overlaps."""
        is_few, none = [2 * len(own) < side.shape[1] for own in near], slice(0)
        grams = self._algebra.fetch(gram, [(own, own if few else none) for own, few in zip(near, is_few, strict=True)])
        rows = self._algebra.fetch(
            side, [(own, none if few else slice(side.shape[1])) for own, few in zip(near, is_few, strict=True)]
        )
        return lambda k: gram_factor(grams(k)) if is_few[k] else rows(k)

    def ranked(self, groups: Sequence[Candidates], workers: int) -> Iterator[tuple[Array, Array]]:
        """For each, the points that add most to those before them, and what each adds: a pivoted Cholesky
        decomposition."""
        shells, group = self._shells, self._algebra.group

        def rank(
            turn: Sequence[Candidates], near: list[Array], sides: list[Callable[[int], Array]], k: int
        ) -> tuple[Array, Array]:
            if not len(turn[k].points):
                return np.zeros(0, int), np.zeros(0)
            values = values_at(shells, turn[k].points, near[k])
            left, right = (values @ side(k) for side in sides)
            left *= np.sqrt(turn[k].weights)[:, None]
            factor, pivots, count, _ = lapack.dpstrf(
                ((left @ left.T) * (right @ right.T)).T, tol=EXHAUSTED, overwrite_a=1
            )
            return pivots[:count] - 1, factor.diagonal()[:count] ** 2

        for turn in group.rounds(groups, 1, workers if group.size > 1 else np.inf):
            near = [shells.reaching(candidates.points, FAINT) for candidates in turn]
            functions = [shells.order[shells.functions_of(own)] for own in near]
            sides = [self._near_side(*side, functions) for side in self._sides]
            yield from self._algebra.team.map(partial(rank, turn, near, sides), range(len(turn)), workers)


def _candidates(centre: Array, reach: float, count: int) -> tuple[Array, Array]:
    """A spiral around an atom, and the weight of each point: its volume, times the square of a length
    over which products vary there, as in a Coulomb energy. No symmetry makes two points tie."""
    k = np.arange(count) + 0.5
    core = 0.2
    radii = core * ((1 + reach / core) ** (k / count) - 1)
    height, turn = (np.outer(SPIRAL, k) % 1) * [[2], [2 * np.pi]] - [[1], [0]]
    directions = np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
    return centre + radii[:, None] * directions, (radii + core) ** 3.5


def _best_points(team: Team, products: Products, shells: Shells, quotas: Array) -> Array:
    """At most quotas.sum() points. Each atom ranks those of its own Voronoi cell, and then its shortlist
    among those of its neighbours. So the work per atom does not grow, and still no two points double."""
    atoms = shells.atom_positions
    own, cells = team.share(range(len(atoms)), quotas**2), scipy.spatial.KDTree(atoms)
    workers, _ = team.workers(4 * (CANDIDATES * quotas.max() + SPARE_CANDIDATES) ** 2, "Choosing the separable points")

    def in_cell(atom: int) -> Candidates:
        reach = np.sqrt(5 / shells.decay[shells.atoms == atom].min())
        points, weights = _candidates(atoms[atom], reach, int(CANDIDATES * quotas[atom]) + SPARE_CANDIDATES)
        inside = cells.query(points)[1] == atom
        return Candidates(points[inside], weights[inside])

    groups, lists = list(map(in_cell, own)), []
    for atom, candidates, (order, _) in zip(own, groups, list(products.ranked(groups, workers)), strict=True):
        best = order[: int(SHORTLIST * quotas[atom]) + SPARE_SHORTLIST]
        lists.append((atom, candidates.points[best], candidates.weights[best]))
    lists = sorted(one for part in team.gather(lists) for one in part)
    points, weights = (np.concatenate([one[k] for one in lists]) for k in (1, 2))
    owners, gains = np.repeat(np.arange(len(atoms)), [len(one[1]) for one in lists]), np.zeros(len(points))

    neighbours = cells.query(atoms, NEAR_ATOMS)[1]

    def nearest(atom: int) -> Array:
        shortlist, around = points[owners == atom], np.flatnonzero(np.isin(owners, neighbours[atom]))
        distances = scipy.spatial.KDTree(shortlist).query(points[around])[0]
        return around[np.argsort(distances, kind="stable")[: (1 + NEIGHBOURS) * len(shortlist)]]

    rivals = list(team.map(nearest, own))
    rankings = list(products.ranked([Candidates(points[near], weights[near]) for near in rivals], workers))
    for atom, near, (order, added) in zip(own, rivals, rankings, strict=True):
        mine = owners[near[order]] == atom
        gains[near[order][mine]] = added[mine]
    return points[np.argsort(-team.sum(gains), kind="stable")[: min(round(quotas.sum()), np.count_nonzero(gains))]]


def choose_points(form: Factorised, channels: Sequence[Channel]) -> None:
    """Save the points of `form` in compact blocks, unless an earlier attempt did."""
    algebra, tensor, team = form.algebra, form.integrals.tensor, form.algebra.team
    if not (form.stored_points.pending(team) or (form.is_local and form.file.units("edges").pending(team))):
        return
    products = Products(algebra, tensor.ao.shells, every_orbital(algebra, channels))
    chosen = _best_points(team, products, tensor.ao.shells, quotas(tensor.aux, form.capacity))
    if form.is_local:
        owners = scipy.spatial.KDTree(tensor.aux.shells.atom_positions).query(chosen)[1]
        blocks = [np.flatnonzero(np.isin(owners, atoms)) for atoms in atoms_of_blocks(tensor.aux, form.capacity)]
    else:
        blocks = list(even_blocks(chosen, BLOCK))
    points = np.full((form.capacity, 3), np.nan)
    points[: len(chosen)] = chosen[np.concatenate(blocks)]
    if team.rank == 0:
        form.stored_points.write(0, points)
        if form.is_local:
            form.file.units("edges").write(0, np.cumsum([0, *map(len, blocks)]))
    team.gather(None)
