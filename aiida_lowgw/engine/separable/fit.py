"""The least-squares fit that gives Y, region by region.

In a region, the products φ_n φ_m at its points r are fitted to the rows A (nm|P) of its functions. With
K_r,nm = φ_n(r) φ_m(r), that is Y = (K Kᵀ)⁻¹ K (nm|P) Aᵀ. With one region, A is U.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..basis.orbitals import Channel
from ..integrals.few_orbitals import tolerance_for
from ..integrals.orbital_pairs import OrbitalPairs
from ..integrals.tensor import Tensor
from ..integrals.values import values_at
from ..linalg.algebra import Algebra
from ..linalg.matrix import (
    Matrix,
    add_to_diagonal,
    cholesky,
    diagonal,
    multiply,
    own_part,
    plain,
    product,
    solve_positive,
)
from ..linalg.stored import MatrixStack
from ..numerics import Numerics
from ..runtime.arrays import Array
from ..runtime.log import log_if_quiet
from ..runtime.storage import WorkFile
from .factorised import BLOCK, Factorised, panels_of, rounded
from .orbital_products import sketched_orbitals
from .regions import NEIGHBOURLY, Region, harmless_factors, split

TIKHONOV = 1e-8
LOOSER = 10.0  # times `filter`: the size from which on a primitive counts in a fitted row
PRODUCTS_AT_ONCE = 2**23  # numbers of K on one rank
REGIONS_PER_PASS, FEWEST_PASSES = 8, 3  # neighbours share integrals, and progress is saved after each pass
VALUES_SHARE = 0.1  # of the room, for the orbitals at the points of a pass's regions
SHORTEST = 1e-150  # of a row of K
Whitening = Callable[[Matrix], Matrix]


@dataclass
class Fit:
    """Fills a `Factorised` whose points are chosen."""

    form: Factorised
    file: WorkFile
    numerics: Numerics
    precision: type
    """Of K (nm|P) Aᵀ. The normal equations are in double."""
    _neighbourly: float = field(default=NEIGHBOURLY, init=False)

    def _regions_with(self, neighbourly: float) -> list[Region]:
        tensor = self.form.integrals.tensor
        return split(tensor.aux, tensor.metric.cutoff, self.numerics.regions, neighbourly)

    @cached_property
    def _regions(self) -> list[Region]:
        """Not before `_local_factor` has chosen their neighbours."""
        return self._regions_with(self._neighbourly)

    def _is_laid_out(self) -> bool:
        """Whether the file has the tables of the regions, and B."""
        team, names = self.form.algebra.team, ("region_points", "region_functions", "remainder")
        return team.broadcast("y" in self.file) and not any(self.file.units(name).pending(team) for name in names)

    def solve(self, channels: Sequence[Channel], scratch: Path) -> None:
        """Do what an earlier attempt left undone."""
        form, algebra, team = self.form, self.form.algebra, self.form.algebra.team
        if (not form.is_local or self._is_laid_out()) and not _incomplete(form):
            return
        file, stored = self._local_factor(scratch) if form.is_local else (None, None)
        pending = _incomplete(form)
        largest = max(len(part.points) for part in form.parts)
        sides = sketched_orbitals(algebra, channels, largest, self.numerics.sketch)
        local = stored.read(algebra) if stored else None
        at_points = largest * sum(side.shape[1] for side in sides)
        most = np.clip(VALUES_SHARE * team.common_room() // at_points, 1, REGIONS_PER_PASS)
        if len(pending) >= algebra.groups:
            costs = np.array([len(form.parts[k].points) * len(self._regions[k].functions) for k in pending])
            groups = (np.cumsum(costs) - costs / 2) * algebra.groups // costs.sum()
            pending, algebra = np.compress(groups == algebra.across.rank, pending).tolist(), algebra.alone
        step = int(np.clip(len(pending) // FEWEST_PASSES, 1, most))
        passes = [pending[start : start + step] for start in range(0, len(pending), step)]
        team.run_together(lambda own: self._save_regions(algebra, own, sides, local), passes, algebra.team)
        if file:
            file.discard()

    def _lay_out(self) -> None:
        """Give each region the points that it reaches, and room for its part of Y."""
        form, file, aux, team = self.form, self.file, self.form.integrals.tensor.aux, self.form.algebra.team
        points = [np.flatnonzero(region.reaches(form.points)) for region in self._regions]
        functions = [region.own for region in self._regions]
        tables = {"region_points": points, "region_functions": functions}
        y = np.concatenate([panels_of(p, len(f), form.edges).sizes() for p, f in zip(points, functions, strict=True)])
        if team.broadcast("y" not in file or not np.array_equal(file.units("y").sizes, y)):
            sizes = {name: list(map(len, rows)) for name, rows in tables.items()}
            file.extend(sizes | {"remainder": aux.panels.sizes(), "y": y})
        for name, rows in tables.items() if team.rank == 0 else ():
            units = file.units(name)
            for k, row in enumerate(rows):
                units.write(k, row)
        team.gather(None)

    def _local_factor(self, scratch: Path) -> tuple[WorkFile, MatrixStack]:
        """A, in a file of its own. The regions that go with it are laid out, and B = U A⁻¹ is saved."""
        algebra, integrals, aux = self.form.algebra, self.form.integrals, self.form.integrals.tensor.aux
        team, layout = algebra.team, {"local": aux.panels.sizes(), "neighbourly": np.array([1])}
        file = WorkFile(team, scratch, self.file.fingerprint, layout)
        stored, chosen = MatrixStack(file.units("local"), aux.panels), file.units("neighbourly")

        def save(_: None) -> None:
            self._neighbourly, local, remainder = harmless_factors(
                algebra, self._regions_with, lambda: integrals.factor(algebra)
            )
            self._lay_out()
            stored.write(algebra, 0, local)
            self.form.remainder.write(algebra, 0, remainder)
            if team.rank == 0:
                chosen.write(0, np.array([self._neighbourly]))

        if stored.pending(team) or chosen.pending(team) or not self._is_laid_out():
            team.run_together(save, [None])
        else:
            self._neighbourly = float(chosen.read(0, np.empty(1))[0])
        return file, stored

    def _integrals(
        self, algebra: Algebra, regions: list[int], sides: list[Array], local: Matrix | None
    ) -> tuple[Tensor, list[Whitening]]:
        """Those of the functions that some regions combine; and for each, the map from their rows to its rows times
        Aᵀ. With one region, it destroys them.

        A large fit is far less exact than the integrals, so it skips more primitives. Its audit sees that too.
        """
        tensor, own = self.form.integrals.tensor, [self._regions[k] for k in regions]
        factor = self.form.integrals.factor(algebra) if local is None else local
        tolerance = tolerance_for(LOOSER * self.numerics.filter, *sides, diagonal(factor))
        metric = replace(tensor.metric, tolerance=max(tolerance, tensor.metric.tolerance))
        if local is None:
            tensor = tensor if self.precision is np.float64 else Tensor(tensor.pattern, metric)
            return tensor, [lambda rows: multiply(rows, factor, transposed=True)]
        pattern, functions = tensor.pattern.of_sites(np.unique(np.concatenate([region.sites for region in own])))

        def whitening(region: Region) -> Whitening:
            columns = np.flatnonzero(np.isin(functions, region.functions))
            block = algebra.select(local, region.own, functions[columns])
            return lambda rows: product(algebra.select(rows, None, columns), block.T)

        return Tensor(pattern, metric), list(map(whitening, own))

    def _save_regions(self, algebra: Algebra, regions: list[int], sides: list[Array], local: Matrix | None) -> None:
        """From one pass over the integrals. The rows of K are scaled to unit length."""
        parts = [self.form.parts[k] for k in regions]
        points = np.unique(np.concatenate([part.points for part in parts]))
        first, second = (self._values(algebra, self.form.points[points], side) for side in sides)
        scale = 1 / np.maximum(np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1), SHORTEST)[:, None]
        first *= scale
        places = [np.searchsorted(points, part.points) for part in parts]
        targets = self._right_sides(algebra, regions, sides, [(first[own], second[own]) for own in places], local)
        for k, part, own in zip(regions, parts, places, strict=True):
            factor = cholesky(_normal_matrix(algebra, first[own], second[own]))
            solution = _solved(algebra, factor, targets.pop(0).astype(float, copy=False))
            del factor
            solution *= scale[own]
            part.stack.write(algebra, 0, solution)
            log_if_quiet(f"Fitted region {k + 1} of {len(self._regions)}")

    def _values(self, algebra: Algebra, points: Array, orbitals: Array) -> Array:
        """A few orbitals as [r, orbital], on every rank."""
        shells, values = self.form.integrals.tensor.ao.shells, np.zeros((len(points), orbitals.shape[1]))
        for start in range(algebra.team.rank * BLOCK, len(points), algebra.team.size * BLOCK):
            near = shells.reaching(own := points[start : start + BLOCK])
            values[start : start + BLOCK] = product(
                values_at(shells, own, near), orbitals[shells.order[shells.functions_of(near)]]
            )
        return algebra.team.sum(values)

    def _right_sides(
        self,
        algebra: Algebra,
        regions: list[int],
        sides: list[Array],
        values: list[tuple[Array, Array]],
        local: Matrix | None,
    ) -> list[Matrix]:
        """K (nm|P) Aᵀ of each region. Each group takes a share of the products.

        A comes first where it leaves fewer columns, or where it would magnify the rounding of single precision.
        """
        parts = [self.form.parts[k] for k in regions]
        tensor, whitenings = self._integrals(algebra, regions, sides, local)
        is_early = self.form.is_local or self.precision is not np.float64
        targets = [algebra.zeros((len(part.points), len(part.functions)), self.precision) for part in parts]
        factors = [_balanced(*values.pop(0), self.precision) for _ in parts]
        step = max(BLOCK, int(PRODUCTS_AT_ONCE // algebra.share(max(map(len, targets)))))
        reserve = algebra.share(sum(target.size for target in targets) + 2 * step * tensor.aux.shells.size)
        left, right = map(algebra.distributed, sides)
        for pairs, matrix in OrbitalPairs(algebra, tensor, left, right, reserve=reserve + 3 * PRODUCTS_AT_ONCE):
            for start in range(0, len(pairs), step):
                own = pairs[start : start + step]
                for target, whiten, (first, second) in zip(targets, whitenings, factors, strict=True):
                    rows = matrix[start : start + step]
                    rows = rounded(whiten(plain(rows)), self.precision) if is_early else rows
                    product(_products(algebra, first, second, own).T, rows, add_to=target)
                    del rows
                log_if_quiet(f"Fitting orbital products: {start + len(own)} of the {len(pairs)} of this pass")
            del matrix
        targets = list(map(algebra.complete, targets))
        return targets if is_early else [whitenings[0](targets[0])]


def _incomplete(form: Factorised) -> list[int]:
    """The regions whose part of Y is not all there. The parts lie in the same units."""
    stacks = [part.stack for part in form.parts]
    pending = set(stacks[0].units.pending(form.algebra.team))
    return [k for k, s in enumerate(stacks) if pending.intersection(range(s.first, s.first + len(s.panels.rows)))]


def _balanced(first: Array, second: Array, precision: type) -> list[Array]:
    """The two factors of K as [orbital, r], each of unit length at a point, so that neither underflows."""
    lengths = np.maximum(np.linalg.norm(second, axis=1, keepdims=True), SHORTEST)
    return [rounded(np.ascontiguousarray(side.T), precision) for side in (first * lengths, second / lengths)]


def _products(algebra: Algebra, first: Array, second: Array, pairs: Array) -> Matrix:
    """Some rows of Kᵀ."""
    rows, columns, local = own_part(matrix := algebra.zeros((len(pairs), first.shape[1]), first.dtype))
    if len(columns) < first.shape[1]:
        first, second = first[:, columns], second[:, columns]
    for row, n, m in zip(local, *np.divmod(pairs[rows], len(second)), strict=True):
        np.multiply(first[n], second[m], out=row)
    return matrix


def _normal_matrix(algebra: Algebra, first: Array, second: Array) -> Matrix:
    """The upper triangle of K Kᵀ, with Tikhonov's shift."""
    rows, columns, local = own_part(matrix := algebra.zeros((len(first), len(first))))
    for start in range(0, len(rows), BLOCK):
        own, skipped = rows[start : start + BLOCK], np.searchsorted(columns, rows[start])
        others = columns[skipped:]
        local[start : start + BLOCK, skipped:] = np.multiply(
            *(product(side[own], side[others].T) for side in (first, second))
        )
    return add_to_diagonal(matrix, TIKHONOV)


def _solved(algebra: Algebra, factor: Matrix, target: Matrix) -> Matrix:
    """(K Kᵀ)⁻¹ target, in place. Each group solves for a share of the columns."""
    if algebra.groups == 1:
        return solve_positive(target, factor, on_left=True)
    rows, own = np.arange(len(target)), np.array_split(np.arange(target.shape[1]), algebra.groups)[algebra.across.rank]
    share = solve_positive(algebra.select(target, None, own), factor, on_left=True)
    target *= 0.0
    algebra.copy_into(target, (rows, own), share, (rows, np.arange(len(own))))
    return algebra.complete(target)
