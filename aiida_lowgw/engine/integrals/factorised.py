"""The separable form of the three-centre tensor: U (μν|P) ≈ Σ_r φ_μ(r) φ_ν(r) Z_rP."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array
from ..mean_field.orbitals import Channel
from ..storage import StageFile, WorkFile
from ..team import Team
from ..triangles import multiply_rows
from .interpolation import Products, choose_points
from .stage import Integrals
from .tensor import FEWEST_PER_PASS
from .tiling import Tiling, bisect

BLOCK = 640  # points per matrix product
TIKHONOV = 1e-8
OVERSAMPLING = 6  # products in the fit, per point
UNSKETCHED = 20_000  # so many products are cheap enough to fit them all


def point_count(ri_functions: float, ratio: float) -> int:
    return 2 * max(1, round(ratio * ri_functions / 2))


def fitted_orbitals(left: int, right: int, points: int) -> tuple[int, int]:
    """How many combinations of the orbitals of each side the fit needs."""
    products = max(UNSKETCHED, OVERSAMPLING * points)
    few = min(left, round(np.sqrt(products / 3)))
    return few, min(right, round(products / few))


def _weighted(channels: Sequence[Channel], left: bool) -> list[tuple[Array, Array]]:
    """Coefficients and weights. χ⁰ needs products of an occupied orbital with any other, and Σ those of
    a level near the gap; the further either is from the gap, the less it matters."""
    sides = []
    for channel in channels:
        empty = slice(channel.occupied, None)
        weights = (1 + np.abs(channel.energies - channel.midgap)) ** (-1.0 if left else -0.5)
        if left:
            above = channel.energies[empty] - channel.energies[empty].min(initial=np.inf)
            weights[empty] = 0.1 * np.exp(-above / 0.15)
        sides.append((channel.coefficients, weights))
    return sides


def _all(sides: list[tuple[Array, Array]]) -> Array:
    return np.hstack([(c * weights)[:, weights > 1e-3] for c, weights in sides])


def _sketch(sides: list[tuple[Array, Array]], count: int, seed: int) -> Array:
    """`count` random combinations of the weighted orbitals. The mixture is drawn for Löwdin's AOs, so
    that it does not depend on the phases of the orbitals or on rotations among degenerate ones."""
    every = _all(sides)
    if count >= every.shape[1]:
        return every
    total, random = np.zeros((len(every), count)), np.random.default_rng(seed)
    for c, weights in sides:
        values, vectors = np.linalg.eigh(c.T @ c)
        mixture = np.linalg.qr(random.standard_normal(total.shape))[0]
        total += (c * weights) @ (vectors / np.sqrt(values) @ (vectors.T @ (c.T @ mixture)))
    return total


class Factorised:
    """Z and its points, in a stage file. Points are grouped into compact blocks."""

    def __init__(self, file: StageFile, integrals: Integrals) -> None:
        self._integrals, self._points, self._z = integrals, file.units("points"), file.units("z")
        self._fingerprint, self._edges = file.fingerprint, self._z.starts // integrals.size

    @staticmethod
    def layout(aux: Tiling, ratio: float) -> dict[str, Array]:
        count = point_count(aux.shells.size, ratio)
        edges = np.linspace(0, count, -(-count // BLOCK) + 1).round().astype(int)
        return {"points": np.array([3 * count]), "z": np.diff(edges) * aux.shells.size}

    @property
    def points(self) -> Array:
        """There may be fewer than there is room for: a small system has only so many products."""
        points = self._points.read(0, np.empty((self._edges[-1], 3)))
        return points[np.isfinite(points[:, 0])]

    @property
    def blocks(self) -> list[slice]:
        count = len(self.points)
        return [slice(start, min(stop, count)) for start, stop in pairwise(self._edges) if start < count]

    def z(self, block: int, rows: slice) -> Array:
        """With rows of unit length; `orbitals` carry the rest. So one threshold serves every point."""
        return self._stored(block, rows) / self._lengths[rows, None]

    def orbitals(self, coefficients: Array) -> Array:
        """Their weighted values as [r, orbital], from coefficients in PySCF's order."""
        return self._values(coefficients) * np.sqrt(self._lengths)[:, None]

    def _stored(self, block: int, rows: slice) -> Array:
        return self._z.read(block, np.empty((rows.stop - rows.start, self._integrals.size)))

    @cached_property
    def _lengths(self) -> Array:
        return (
            np.concatenate([np.linalg.norm(self._stored(*block), axis=1) for block in enumerate(self.blocks)]) + 1e-300
        )

    def _values(self, coefficients: Array) -> Array:
        shells, points = self._integrals.tensor.ao.shells, self.points
        values, ordered = np.empty((len(points), coefficients.shape[1])), coefficients[shells.order]
        for block in self.blocks:
            values[block] = shells.orbitals_at(points[block], ordered)[0]
        return values

    def fit(self, team: Team, channels: Sequence[Channel], folder: Path) -> None:
        """Least squares over products of orbitals. To fit them all would cost O(N⁴); random combinations,
        a few per point, give nearly the same solution in O(N³)."""
        tensor, aux = self._integrals.tensor, self._integrals.tensor.aux
        sides = [_weighted(channels, left) for left in (True, False)]
        if self._points.pending(team):
            self._choose(team, Products(tensor.ao.shells, *(_all(side)[tensor.ao.shells.order] for side in sides)))
        size, blocks = len(self.points), self.blocks
        if not (pending := [block for block in self._z.pending(team) if block < len(blocks)]):
            return
        layout = {"factor": np.array([size * (size + 1) // 2]), "columns": size * aux.sizes}
        file = WorkFile(team, folder / "fit.h5", self._fingerprint, layout)
        columns = file.units("columns")
        if tiles := columns.pending(team):
            counts = fitted_orbitals(_all(sides[0]).shape[1], _all(sides[1]).shape[1], size)
            self._solve(team, file, tiles, *(_sketch(sides[k], counts[k], seed=k) for k in (0, 1)))

        def orthonormalise(block: int) -> None:
            z, rows = np.zeros((np.diff(self._edges)[block], aux.shells.size)), blocks[block]
            for tile, own in enumerate(aux.slices):
                target = z[: rows.stop - rows.start, own]
                target[:] = columns.read(tile, np.empty(target.shape), at=rows.start * target.shape[1])
            self._z.write(block, multiply_rows(z, self._integrals.factor()))

        team.run(orthonormalise, team.share(pending), workers=1)
        file.discard()

    def _choose(self, team: Team, products: Products) -> None:
        aux, points = self._integrals.tensor.aux.shells, np.full((self._edges[-1], 3), np.nan)
        chosen = choose_points(team, products, np.bincount(aux.atoms, aux.sizes) * len(points) / aux.size)
        chosen = np.resize(chosen, (len(chosen) + len(chosen) % 2, 3))  # the packed factor needs an even number
        points[: len(chosen)] = chosen[np.concatenate(list(bisect(chosen, np.ones(len(chosen)), BLOCK)))]
        if team.rank == 0:
            self._points.write(0, points)
        team.gather(None)

    def _solve(self, team: Team, file: WorkFile, tiles: list[int], left: Array, right: Array) -> None:
        """The columns of some RI tiles, for the products of two sets of orbitals."""
        tensor, factor = self._integrals.tensor, file.units("factor")
        first, second, order = self._values(left), self._values(right), tensor.ao.shells.order
        size, packed, width = len(first), factor.starts[1], tensor.aux.sizes.max()
        scale = 1 / np.maximum(np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1), 1e-150)[:, None]
        first *= scale
        team.room(packed + 3 * size * BLOCK, "The separable fit")
        if factor.pending(team) and team.rank == 0:
            factor.write(0, _normal_factor(first, second))
        team.gather(None)
        fixed = 3 * width * size + len(order) * right.shape[1] + 2**21
        extra = width * (right.shape[1] + BLOCK)
        least = fixed + tensor.half_transform_size(FEWEST_PER_PASS) + FEWEST_PER_PASS * extra
        workers, room = team.workers(least, "The separable fit", shared=packed)
        passes = -(-left.shape[1] // tensor.orbitals_per_pass(room - fixed, extra))
        triangle, columns = factor.data.view(0, (packed,)), file.units("columns")

        def solve(tile: int) -> None:
            target, others = np.zeros((size, tensor.aux.sizes[tile])), right[order[tensor.near_functions(tile)]].T
            for group in np.array_split(np.arange(left.shape[1]), passes):
                integrals = np.empty((len(others), len(group), target.shape[1]))
                for k, half in enumerate(tensor.half_transform(tile, left[np.ix_(order, group)].T)):
                    integrals[:, k] = others @ half.T
                summed = np.empty((BLOCK, *integrals.shape[1:]))
                for rows in self.blocks:
                    own = summed[: rows.stop - rows.start]
                    np.matmul(second[rows], integrals.reshape(len(others), -1), out=own.reshape(len(own), -1))
                    target[rows] += (first[rows, None, group[0] : group[-1] + 1] @ own)[:, 0]
            columns.write(tile, lapack.dpftrs(size, triangle, target, uplo="L")[0] * scale)

        team.run(solve, team.share(tiles), workers)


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
