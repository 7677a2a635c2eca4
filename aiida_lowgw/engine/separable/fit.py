"""The least-squares fit that gives Z, region by region."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from ..basis.orbitals import Channel
from ..integrals.tensor import FEWEST_PER_PASS
from ..integrals.tiling import bisect
from ..linalg.triangles import multiply_rows
from ..runtime.arrays import Array
from ..runtime.storage import WorkFile
from ..runtime.team import Team
from .factorised import BLOCK, Factorised
from .interpolation import Products, choose_points
from .orbital_products import every_orbital, sketched_orbitals
from .regions import FitSizes, local_factors, quotas

TIKHONOV = 1e-8


class Fit:
    """Fills a `Factorised`. It also offers Z before the last step, Z = Y Bᵀ, since Y is banded.

    With several regions, Y is the fit of A (μν|P), and B = U A⁻¹. With one, Y is Z.
    """

    def __init__(self, team: Team, form: Factorised, channels: Sequence[Channel], path: Path, fingerprint: str) -> None:
        self._team, self._form, self._channels, self._tensor = team, form, channels, form.integrals.tensor
        aux, size = self._tensor.aux, form.integrals.size
        if form.stored_points.pending(team):
            self._choose_points()
        self._regions = regions = FitSizes.cheapest(aux, self._tensor.metric.cutoff, int(form.edges[-1])).regions
        self._is_local, self._domains = len(regions) > 1, self._points_of_regions()
        self._pieces = [
            (k, tile, columns)
            for k, region in enumerate(regions)
            for tile, columns in enumerate(map(region.within, aux.slices))
            if columns.stop > columns.start
        ]
        layout = {
            "normal": [len(domain) * (len(domain) + 1) // 2 for domain in self._domains],
            "columns": [len(self._domains[k]) * (columns.stop - columns.start) for k, _, columns in self._pieces],
        }
        self._spans = [self._span(rows) for rows in form.blocks]
        if self._is_local:
            widths = {tile: len(region.functions) for region in regions for tile in region.tiles}
            layout["a"], layout["b"] = [n * widths[tile] for tile, n in enumerate(aux.sizes)], [size**2]
            layout["y"] = [np.prod(self._shape(block)) for block in range(len(form.blocks))]
        self._file = WorkFile(team, path, fingerprint, layout)
        pending = {block for block in form.stored_z.pending(team) if block < len(form.blocks)}
        if self._is_local:
            pending |= set(self._file.units("y").pending(team))
            self._factorise_locally()
        if pending:
            self._solve()
            team.run(self._assemble, team.share(sorted(pending)), workers=1)
        if not self._is_local:
            self._file.discard()

    @property
    def band(self) -> int:
        return max(span.stop - span.start for span in self._spans)

    def y(self, block: int) -> tuple[slice, Array]:
        """The RI functions that a block of points has a share in, and Y there as [P, r], scaled like Z."""
        if not self._is_local:
            return self._spans[block], self._form.z(block).T
        values = self._file.units("y").read(block, np.empty(self._shape(block)))
        return self._spans[block], values.T / self._form.lengths[self._form.blocks[block]]

    def b(self) -> Array | None:
        """None stands for 1."""
        return self._file.units("b").view(0, (self._form.integrals.size,) * 2) if self._is_local else None

    def _choose_points(self) -> None:
        shells, points = self._tensor.ao.shells, np.full((self._form.edges[-1], 3), np.nan)
        products = Products(shells, *(side[shells.order] for side in every_orbital(self._channels)))
        chosen = choose_points(self._team, products, quotas(self._tensor.aux, len(points)))
        chosen = np.resize(chosen, (len(chosen) + len(chosen) % 2, 3))  # the packed factor needs an even number
        points[: len(chosen)] = chosen[np.concatenate(list(bisect(chosen, np.ones(len(chosen)), BLOCK)))]
        if self._team.rank == 0:
            self._form.stored_points.write(0, points)
        self._team.gather(None)

    def _points_of_regions(self) -> list[Array]:
        """An even number each."""
        owners = KDTree(self._tensor.aux.shells.atom_positions).query(self._form.points)[1]
        domains = [np.flatnonzero(np.isin(owners, region.atoms)) for region in self._regions]
        return [domain[len(domain) % 2 :] for domain in domains]

    def _regions_at(self, rows: slice) -> list[tuple[int, slice]]:
        """The regions that have some of these points, and where those are among their own."""
        bounds = [np.searchsorted(domain, [rows.start, rows.stop]) for domain in self._domains]
        return [(k, slice(start, stop)) for k, (start, stop) in enumerate(bounds) if stop > start]

    def _span(self, rows: slice) -> slice:
        tiles = np.concatenate([self._regions[k].tiles for k, _ in self._regions_at(rows)])
        return slice(*self._tensor.aux.offsets[[tiles.min(), tiles.max() + 1]])

    def _shape(self, block: int) -> tuple[int, int]:
        rows, span = self._form.blocks[block], self._spans[block]
        return rows.stop - rows.start, span.stop - span.start

    def _factorise_locally(self) -> None:
        team, integrals, a, b = self._team, self._form.integrals, self._file.units("a"), self._file.units("b")
        team.room(2 * integrals.size**2, "The separable fit")
        if a.pending(team) + b.pending(team) and team.rank == 0:
            rows, rest = local_factors(self._tensor.aux, self._regions, integrals.factor())
            for tile, values in rows.items():
                a.write(tile, values)
            b.write(0, rest)

    def _solve(self) -> None:
        """Each region's functions on its points, a tile at a time."""
        team, tensor, normal, out = self._team, self._tensor, self._file.units("normal"), self._file.units("columns")
        if not (pending := out.pending(team)):
            return
        size, packed, width = max(map(len, self._domains)), normal.sizes.max(), tensor.aux.sizes.max()
        left, right = sketched_orbitals(self._channels, size)
        first, second, order = self._form.values(left), self._form.values(right), tensor.ao.shells.order
        scale = 1 / np.maximum(np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1), 1e-150)[:, None]
        first *= scale
        team.room(packed + 3 * size * BLOCK, "The separable fit")
        team.run(
            lambda k: normal.write(k, _normal_factor(first[self._domains[k]], second[self._domains[k]])),
            team.share(normal.pending(team)),
            workers=1,
        )
        fixed = 3 * width * size + len(order) * right.shape[1] + 2**21 + packed * self._is_local
        extra = width * (right.shape[1] + BLOCK)
        least = fixed + tensor.half_transform_size(FEWEST_PER_PASS) + FEWEST_PER_PASS * extra
        workers, room = team.workers(least, "The separable fit", shared=packed * (not self._is_local))
        passes = -(-left.shape[1] // tensor.orbitals_per_pass(room - fixed, extra))
        whole = None if self._is_local else normal.view(0, (packed,))

        def solve(piece: int) -> None:
            k, tile, columns = self._pieces[piece]
            domain, wanted = self._domains[k], self._regions[k].functions[columns] - tensor.aux.offsets[tile]
            target, others = np.zeros((len(domain), len(wanted))), right[order[tensor.near_functions(tile)]].T
            for group in np.array_split(np.arange(left.shape[1]), passes):
                integrals = np.empty((len(others), len(group), len(wanted)))
                for n, half in enumerate(tensor.half_transform(tile, left[np.ix_(order, group)].T)):
                    integrals[:, n] = others @ half[wanted].T
                summed = np.empty((BLOCK, *integrals.shape[1:]))
                for start in range(0, len(domain), BLOCK):
                    rows = domain[start : start + BLOCK]
                    own = summed[: len(rows)]
                    np.matmul(second[rows], integrals.reshape(len(others), -1), out=own.reshape(len(own), -1))
                    target[start : start + BLOCK] += (first[rows, None, group[0] : group[-1] + 1] @ own)[:, 0]
            triangle = normal.view(k, (normal.sizes[k],)) if whole is None else whole
            out.write(piece, lapack.dpftrs(len(domain), triangle, target, uplo="L")[0] * scale[domain])

        team.run(solve, team.share(pending, out.sizes[pending]), workers)

    def _fitted(self, k: int, points: slice) -> Array:
        """The fit of a region's functions, at some of its points."""
        units = self._file.units("columns")
        values = np.empty((points.stop - points.start, len(self._regions[k].functions)))
        for piece, (region, _, columns) in enumerate(self._pieces):
            if region == k:
                target = values[:, columns]
                target[:] = units.read(piece, np.empty(target.shape), at=points.start * target.shape[1])
        return values

    def _assemble(self, block: int) -> None:
        form, aux, rows = self._form, self._tensor.aux, self._form.blocks[block]
        z, b, span = np.zeros((np.diff(form.edges)[block], aux.shells.size)), self.b(), self._spans[block]
        own = z[: rows.stop - rows.start]
        if b is None:
            own[:] = multiply_rows(self._fitted(0, rows), form.integrals.factor())
        else:
            a = self._file.units("a")
            for k, points in self._regions_at(rows):
                values = self._fitted(k, points)
                for tile in self._regions[k].tiles:
                    local = a.read(tile, np.empty((aux.sizes[tile], values.shape[1])))
                    own[self._domains[k][points] - rows.start, aux.slices[tile]] = values @ local.T
            y = own[:, span].copy()
            self._file.units("y").write(block, y)
            own[:, : span.stop] = y @ b[: span.stop, span].T
        form.stored_z.write(block, z)


def _normal_factor(first: Array, second: Array) -> Array:
    """The Cholesky factor of the normal equations, in LAPACK's rectangular packed form of a lower triangle."""
    size, half = len(first), len(first) // 2

    def gram(rows: slice, columns: slice) -> Array:
        return (first[rows] @ first[columns].T) * (second[rows] @ second[columns].T)

    packed = np.empty((half, size + 1))
    for start in range(0, half, BLOCK):
        stop = min(start + BLOCK, half)
        packed[start:stop, start + 1 :] = gram(slice(start, stop), slice(start, size))
        other = gram(slice(half + start, half + stop), slice(half, half + stop))
        np.copyto(packed[start:stop, :stop], other, where=np.tri(len(other), stop, start, dtype=bool))
    packed[np.arange(half), np.arange(half) + np.array([[0], [1]])] += TIKHONOV
    factor, info = lapack.dpftrf(size, packed.ravel(), uplo="L", overwrite_a=1)
    if info:
        raise np.linalg.LinAlgError("the normal equations of the separable fit are not positive definite")
    return factor
