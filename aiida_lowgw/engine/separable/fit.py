"""The least-squares fit that gives Z, region by region.

In a region, the products φ_n φ_m at its points r are fitted to (nm|P) of its functions: with K_r,nm = φ_n(r) φ_m(r),
the solution is X = (K Kᵀ)⁻¹ K (nm|P). With one region, Z = X Uᵀ. With several, each gives its columns of the banded
Y = X Aᵀ, and Z = Y Bᵀ with B = U A⁻¹.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy

from ..basis.orbitals import Channel
from ..integrals.orbital_pairs import OrbitalPairs
from ..integrals.values import values_at
from ..linalg.algebra import Algebra, Piece
from ..linalg.matrix import Matrix, add_to_diagonal, cholesky, divide, multiply, own_part, product, solve_positive
from ..linalg.stored import MatrixStack, Panels
from ..numerics import Numerics
from ..runtime.arrays import Array
from ..runtime.log import log_if_quiet
from ..runtime.storage import WorkFile
from .factorised import BLOCK, Factorised
from .orbital_products import sketched_orbitals
from .regions import local_factor, split

TIKHONOV = 1e-8
PRODUCTS_AT_ONCE = 2**23  # numbers of K on one rank
LOCAL, REMAINDER = 0, 1  # where A and B are saved


class Fit:
    """Fills the Z of a `Factorised` whose points are chosen. It also offers Y and B, since χ⁰ is cheaper with those."""

    def __init__(self, form: Factorised, numerics: Numerics, path: Path, fingerprint: str) -> None:
        self._form, self._algebra, self._tensor = form, form.algebra, form.integrals.tensor
        aux = self._tensor.aux
        self._regions, self._sketch = split(aux, self._tensor.metric.cutoff, numerics.regions), numerics.sketch
        owners = scipy.spatial.KDTree(aux.shells.atom_positions).query(form.points)[1]
        self._domains = [np.flatnonzero(np.isin(owners, region.atoms)) for region in self._regions]
        """The points of each region."""
        self._is_local = len(self._regions) > 1
        if not self._is_local:
            self._results = [form.stack]
            return
        edges, panels = [0, *(rows.stop for rows in form.stack.panels.rows)], []
        for region, domain in zip(self._regions, self._domains, strict=True):
            rows = [slice(start, stop) for start, stop in pairwise(np.unique(np.searchsorted(domain, edges)))]
            panels.append(Panels((len(domain), aux.sizes[region.tiles].sum()), rows))
        layout = {"factors": aux.panels.sizes(2), "y": np.concatenate([own.sizes() for own in panels])}
        file = WorkFile(form.algebra.team, path, fingerprint, layout)
        firsts = np.cumsum([0, *(len(p.rows) for p in panels)])
        self._factors, units = MatrixStack(file.units("factors"), aux.panels), file.units("y")
        self._results = [MatrixStack(units, own, first) for own, first in zip(panels, firsts, strict=False)]

    def span(self, rows: slice) -> slice:
        """The RI functions outside of which Y vanishes at some points."""
        reached = [np.ptp(np.searchsorted(domain, [rows.start, rows.stop])) for domain in self._domains]
        tiles = np.concatenate([self._regions[k].tiles for k in np.flatnonzero(reached)])
        return slice(*self._tensor.aux.offsets[[tiles.min(), tiles.max() + 1]])

    def y(self, block: int, z: Matrix | None = None, algebra: Algebra | None = None) -> Matrix:
        """As [r, P in the span], for a block of points. With one region it is their `z`."""
        if not self._is_local:
            return z
        algebra, rows = algebra or self._algebra, self._form.blocks[block]
        span = self.span(rows)
        parts = [
            (k, panel)
            for k, result in enumerate(self._results)
            for panel, own in enumerate(result.panels.rows)
            if rows.start <= self._domains[k][own.start] < rows.stop
        ][algebra.team.rank :: algebra.team.size]

        def read(part: tuple[int, int]) -> Piece:
            result, columns = self._results[part[0]], self._tensor.aux.functions(self._regions[part[0]].tiles)
            points = self._domains[part[0]][result.panels.rows[part[1]]]
            values = result.units.read(result.first + part[1], np.empty((len(points), len(columns))))
            return Piece(points - rows.start, columns - span.start, values)

        sizes = [BLOCK * self._results[k].panels.shape[1] for k, _ in parts]
        return algebra.assemble((rows.stop - rows.start, span.stop - span.start), read, parts, sizes)

    def remainder(self) -> Matrix | None:
        """B; None with one region, where it is 1."""
        return self._factors.read(self._algebra, REMAINDER) if self._is_local else None

    def solve(self, channels: Sequence[Channel]) -> None:
        """Do what an earlier attempt left undone."""
        algebra, team = self._algebra, self._algebra.team
        if self._is_local and self._factors.pending(team):
            team.run_together(lambda _: self._save_factors(), [None])
        if pending := _incomplete(self._results, algebra):
            sides = sketched_orbitals(algebra, channels, max(map(len, self._domains)), self._sketch)
            local = self._factors.read(algebra, LOCAL) if self._is_local else None
            if len(pending) >= algebra.groups:
                costs = [len(self._domains[k]) ** 2 * len(self._regions[k].functions) for k in pending]
                pending, algebra = algebra.across.share(pending, costs), algebra.alone
            team.run_together(lambda k: self._save_region(algebra, k, sides, local), pending, algebra.team)
        if self._is_local:
            self._save_z()

    def _save_factors(self) -> None:
        algebra, integrals = self._algebra, self._form.integrals
        local = local_factor(algebra, self._tensor.aux, self._regions, integrals.factor(algebra))
        self._factors.write(algebra, LOCAL, local)
        self._factors.write(algebra, REMAINDER, divide(integrals.factor(algebra), local))

    def _save_region(self, algebra: Algebra, k: int, sides: list[Array], local: Matrix | None) -> None:
        """The groups solve for a share of the functions each, and then finish a share of the points each."""
        functions, points = self._regions[k].functions, self._form.points[self._domains[k]]
        own = np.array_split(np.arange(len(functions)), algebra.groups)[algebra.across.rank]
        solution, bands = self._solution(algebra, points, functions[own], sides), []
        for number, (rows, stack) in enumerate(self._results[k].bands(algebra)):
            band, every = algebra.zeros((rows.stop - rows.start, len(functions))), np.arange(rows.stop - rows.start)
            algebra.copy_into(band, (every, own), solution, (rows.start + every, np.arange(len(own))))
            algebra.complete(band)
            bands += [(stack, band)] * (number % algebra.groups == algebra.across.rank)
        del solution
        if local is None:
            factor = self._form.integrals.factor(algebra)
        else:
            factor = algebra.select(local, self._tensor.aux.functions(self._regions[k].tiles), functions)
        for stack, band in bands:
            stack.write(algebra.alone, 0, multiply(band, factor, transposed=True) if local is None else band @ factor.T)

    def _values(self, algebra: Algebra, points: Array, orbitals: Array) -> Array:
        """A few orbitals as [r, orbital], on every rank."""
        shells, values = self._tensor.ao.shells, np.zeros((len(points), orbitals.shape[1]))
        for start in range(algebra.team.rank * BLOCK, len(points), algebra.team.size * BLOCK):
            near = shells.reaching(own := points[start : start + BLOCK])
            values[start : start + BLOCK] = (
                values_at(shells, own, near) @ orbitals[shells.order[shells.functions_of(near)]]
            )
        return algebra.team.sum(values)

    def _solution(self, algebra: Algebra, points: Array, functions: Array, sides: list[Array]) -> Matrix:
        """X as [r, P], for this group's functions. The rows of K are scaled to unit length."""
        first, second = (self._values(algebra, points, side) for side in sides)
        scale = 1 / np.maximum(np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1), 1e-150)[:, None]
        first *= scale
        target = algebra.zeros((len(points), len(functions)))
        reserve = algebra.share(target.size) + 3 * PRODUCTS_AT_ONCE
        left, right = map(algebra.distributed, sides)
        for pairs, matrix in OrbitalPairs(
            algebra.alone, self._tensor, left, right, functions=functions, reserve=reserve
        ):
            step = max(BLOCK, int(PRODUCTS_AT_ONCE // algebra.share(len(points))))
            for start in range(0, len(pairs) if len(functions) else 0, step):
                products = _products(algebra, first, second, pairs[start : start + step])
                product(products, matrix[start : start + step], add_to=target)
                log_if_quiet(f"Fitting orbital products: {start + products.shape[1]} of the {len(pairs)} of this pass")
            del matrix
        target = solve_positive(target, cholesky(_normal_matrix(algebra, first, second)), on_left=True)
        target *= scale
        return target

    def _save_z(self) -> None:
        algebra, bands = self._algebra, self._form.bands
        if not (pending := _incomplete([stack for _, stack in bands], algebra)):
            return
        remainder = self._factors.read(algebra, REMAINDER)

        def save(block: int) -> None:
            rows, stack = bands[block]
            stack.write(algebra.alone, 0, self.y(block, algebra=algebra.alone) @ remainder[:, self.span(rows)].T)

        algebra.team.run_together(save, algebra.across.share(pending), algebra.group)


def _incomplete(stacks: Sequence[MatrixStack], algebra: Algebra) -> list[int]:
    """Of stacks that lie in the same units."""
    pending = set(stacks[0].units.pending(algebra.team))
    return [k for k, s in enumerate(stacks) if pending.intersection(range(s.first, s.first + len(s.panels.rows)))]


def _products(algebra: Algebra, first: Array, second: Array, pairs: Array) -> Matrix:
    """Some columns of K."""
    rows, columns, local = own_part(matrix := algebra.zeros((len(first), len(pairs))))
    (n, m), first, second = np.divmod(pairs[columns], second.shape[1]), first[rows], second[rows]
    for start, stop in pairwise(np.flatnonzero(np.diff(m, prepend=-2, append=-2) != 1) if len(m) else ()):
        if n[start] == n[stop - 1]:
            np.multiply(first[:, n[start], None], second[:, m[start] : m[stop - 1] + 1], out=local[:, start:stop])
        else:
            local[:, start:stop] = first[:, n[start:stop]] * second[:, m[start:stop]]
    return matrix


def _normal_matrix(algebra: Algebra, first: Array, second: Array) -> Matrix:
    """The upper triangle of K Kᵀ, with Tikhonov's shift."""
    rows, columns, local = own_part(matrix := algebra.zeros((len(first), len(first))))
    for start in range(0, len(rows), BLOCK):
        own, skipped = rows[start : start + BLOCK], np.searchsorted(columns, rows[start])
        others = columns[skipped:]
        local[start : start + BLOCK, skipped:] = (first[own] @ first[others].T) * (second[own] @ second[others].T)
    return add_to_diagonal(matrix, TIKHONOV)
