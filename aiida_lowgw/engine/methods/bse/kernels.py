"""The BSE's interaction, applied to amplitudes x_jb with the static W. It never forms a matrix between transitions.

    A x = (ε_a − ε_i) x_ia + κ (ia|jb) x_jb − (ij|W|ab) x_jb        B x = κ (ia|jb) x_jb − (ib|W|ja) x_jb

κ is 2 for singlets and 0 for triplets. In an open shell it is 1, and the bare term sums over both spins. A kernel is
that of one spin channel, and returns the two interactions, for every group.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...basis.orbitals import Channel
from ...integrals.half_transform import half_transform
from ...linalg.algebra import BUFFERS, Piece
from ...linalg.matrix import Matrix, mirror, multiply, plain, product, row_dots, symmetric_product
from ...linalg.stored import Spool
from ...runtime.arrays import Array
from ...screening.contraction import Contraction
from ...screening.separable import Separable

KAPPA = {"singlet": 2.0, "triplet": 0.0, None: 1.0}
CHUNK = 2**21  # doubles of an intermediate product


class Kernel(Protocol):
    attraction: Matrix
    """(ii|W|aa), as [i, a]."""

    def densities(self, amplitudes: Sequence[Matrix]) -> Array:
        """Σ_jb U (P|jb) x_jb, as [vector, P]."""

    def __call__(self, amplitudes: Sequence[Matrix], densities: Array | None) -> list[tuple[Matrix, Matrix]]:
        """`densities` are those of all channels, times κ."""


def sides(channel: Channel) -> list[Matrix]:
    """The coefficients of the occupied orbitals that are not frozen, and of the empty ones."""
    return [
        plain(channel.coefficients[:, own])
        for own in (slice(channel.frozen, channel.occupied), slice(channel.occupied, None))
    ]


def _chunks(count: int, size: float) -> list[slice]:
    step = max(1, int(CHUNK // size))
    return [slice(start, start + step) for start in range(0, count, step)]


class DenseKernel:
    """O(N⁴) for each vector. A rank keeps (ab|P) and (ia|P) of its RI tiles, and (ij|P) and (ia|P) with W on P."""

    def __init__(self, contraction: Contraction, channel: Channel, inverse: Matrix, with_b: bool) -> None:
        """`inverse` is the static ε⁻¹."""
        self._algebra, self._with_b = contraction.algebra, with_b
        algebra, team, tensor = self._algebra, contraction.team, contraction.tensor
        team.room(3 * channel.coefficients.size, "The dense BSE")
        orbitals = algebra.whole(channel.coefficients)[tensor.ao.shells.order, channel.frozen :]
        count, size = channel.occupied - channel.frozen, contraction.size
        self._factor, tiles = (
            contraction.integrals.factor(algebra),
            team.share(range(len(tensor.aux)), tensor.pattern.tile_sizes),
        )
        self._columns, width = [tensor.aux.slices[tile] for tile in tiles], orbitals.shape[1]
        reserve = 3 * tensor.aux.sizes.max() * width**2 + algebra.share(3 * count * width * size) + BUFFERS
        self._empty, with_occupied = Spool(team, contraction.folder, reserve), []

        def transform(tile: int) -> Array:
            """As [n, P, m]."""
            near = orbitals[tensor.near_functions(tile)]
            return np.tensordot(near.T, half_transform(tensor, tile, near), 1)

        for values in team.map(transform, tiles, team.workers(reserve, "The dense BSE")[0]):
            with_occupied.append(values[:count].copy())
            self._empty.append(values[count:, :, count:].copy())

        def piece(k: int) -> Piece:
            return Piece(
                slice(count * width), self._columns[k], with_occupied[k].transpose(0, 2, 1).reshape(count * width, -1)
            )

        rows = algebra.assemble((count * width, size), piece, range(len(tiles)), count * width * tensor.aux.sizes.max())
        rows = multiply(symmetric_product(multiply(rows, self._factor, transposed=True), inverse), self._factor)
        taken = algebra.take(rows, [(slice(count * width), own) for own in self._columns])
        dressed = [values.reshape(count, width, -1).transpose(0, 2, 1) for values in taken]
        self._bare = [np.ascontiguousarray(values[:, :, count:]) for values in with_occupied]
        self._dressed = [
            [np.ascontiguousarray(values[:, :, own]) for own in (slice(count), slice(count, None))]
            for values in dressed
        ]
        total = np.zeros((count, width - count))
        for (occupied, _), empty in zip(self._dressed, self._empty, strict=True):
            total += np.einsum("ipi->ip", occupied) @ np.einsum("apa->pa", empty)
        self.attraction = algebra.distributed(team.sum(total))

    def densities(self, amplitudes: Sequence[Matrix]) -> Array:
        algebra, x = self._algebra, np.array([self._algebra.whole(one) for one in amplitudes])
        densities = np.zeros((len(x), len(self._factor)))
        for own, bare in zip(self._columns, self._bare, strict=True):
            densities[:, own] = (x.transpose(1, 0, 2) @ bare.transpose(0, 2, 1)).sum(axis=0)
        return algebra.whole(multiply(algebra.distributed(algebra.team.sum(densities)), self._factor, transposed=True))

    def __call__(self, amplitudes: Sequence[Matrix], densities: Array | None) -> list[tuple[Matrix, Matrix]]:
        algebra, x = self._algebra, np.array([self._algebra.whole(one) for one in amplitudes])
        (vectors, count, empty), potentials = x.shape, None
        if densities is not None:
            potentials = algebra.whole(multiply(algebra.distributed(densities.copy()), self._factor))

        def of_tile(k: int, virtual: Array) -> Array:
            (occupied, mixed), bare, parts = self._dressed[k], self._bare[k], np.zeros((2, *x.shape))
            if potentials is not None:
                parts += (potentials[:, self._columns[k]] @ bare).transpose(1, 0, 2)
            for own in _chunks(bare.shape[1], x.size):
                half = (occupied[:, own].reshape(-1, count) @ x).reshape(vectors * count, -1)  # [vector i, P b]
                parts[0] -= (half @ virtual[:, own].reshape(empty, -1).T).reshape(x.shape)
            for own in _chunks(bare.shape[1], vectors * count**2) if self._with_b else ():
                half = mixed[:, own].reshape(-1, empty) @ x.transpose(0, 2, 1)
                half = half.reshape(vectors * count, -1)  # [vector i, P j]
                parts[1] -= (half @ bare[:, own].transpose(1, 0, 2).reshape(-1, empty)).reshape(x.shape)
            return parts

        total = np.zeros((2, *x.shape))
        for start in range(0, len(self._bare), algebra.team.threads):  # so few at a time, since they may be on disk
            tiles = [(k, self._empty[k]) for k in range(start, min(start + algebra.team.threads, len(self._bare)))]
            total += sum(algebra.team.map(lambda task: of_tile(*task), tiles))
        return [(algebra.distributed(a), algebra.distributed(b)) for a, b in zip(*algebra.team.sum(total), strict=True)]


class SeparableKernel:
    """O(N³) for each vector: with T_rs = Σ_jb φ_j(r) x_jb φ_b(s), the two terms are W ∘ T and W ∘ Tᵀ between points.

    Each group takes some blocks r, and keeps W_rs = Z ε⁻¹ Zᵀ for them.
    """

    def __init__(self, contraction: Separable, channel: Channel, inverse: Matrix, with_b: bool) -> None:
        algebra, size = contraction.algebra, contraction.size
        self._algebra, self._with_b, self._precision = algebra, with_b, contraction.precision
        reserve = algebra.share(2 * size**2 + 4 * channel.coefficients.size) + BUFFERS
        self._values, y = contraction.in_space(sides(channel), reserve)
        self._z = y.matrices  # as [P, r]; the Coulomb metric has one region
        self._own, self._w = (
            algebra.across.share(range(len(self._z))),
            Spool(contraction.team, contraction.folder, reserve),
        )
        inverse, total = mirror(inverse).astype(self._precision, copy=False), self._zeros()
        for r in self._own:
            dressed, holes = product(self._z[r].T, inverse), np.square(self._values[r][0])
            for s, (_, empty) in enumerate(self._values):
                self._w.append(w := product(dressed, self._z[s]))
                product(product(holes.T, w), np.square(empty), add_to=total)
        self.attraction = algebra.complete(total.astype(float))

    def _zeros(self) -> Matrix:
        return self._algebra.zeros(tuple(side.shape[1] for side in self._values[0]), self._precision)  # type: ignore[arg-type]

    def _halves(self, x: Matrix) -> list[Matrix]:
        """Σ_b φ_b(r) x_jb for each block, as [r, j]."""
        x = x.astype(self._precision)
        return [product(empty, x.T) for _, empty in self._values]

    def densities(self, amplitudes: Sequence[Matrix]) -> Array:
        algebra, total = self._algebra, 0.0
        at_points = [list(map(row_dots, (holes for holes, _ in self._values), self._halves(x))) for x in amplitudes]
        for block, z in enumerate(self._z):
            values: Array = np.array([own[block] for own in at_points], self._precision)
            total = total + product(algebra.distributed(values), z.T)
        return algebra.whole(total).astype(float)

    def _hartree(self, density: Array) -> Matrix:
        """Its potential between i and a; this group's share."""
        algebra, total = self._algebra, self._zeros()
        column = algebra.distributed(density[:, None].astype(self._precision))
        for r in self._own:
            potential = algebra.whole(product(self._z[r].T, column))
            product((self._values[r][0] * potential).T, self._values[r][1], add_to=total)
        return total

    def _apply(self, x: Matrix, density: Array | None) -> tuple[Matrix, Matrix]:
        halves, blocks = self._halves(x), len(self._values)
        results = [self._zeros() if density is None else self._hartree(density)]
        results.append(results[0].copy())
        for k, r in enumerate(self._own):
            sums = [0.0 * halves[r], 0.0 * halves[r]]  # as [r, i]
            for s, (occupied, _) in enumerate(self._values):
                w = self._w[k * blocks + s]
                pairs = [(halves[r], occupied), (self._values[r][0], halves[s])][: 1 + self._with_b]
                for total, (left, right) in zip(sums, pairs, strict=False):
                    between = product(left, right.T)
                    between *= w
                    product(between, occupied, add_to=total)
            for result, total in zip(results, sums, strict=True):
                result -= product(total.T, self._values[r][1])
        return self._algebra.complete(results[0].astype(float)), self._algebra.complete(results[1].astype(float))

    def __call__(self, amplitudes: Sequence[Matrix], densities: Array | None) -> list[tuple[Matrix, Matrix]]:
        return [self._apply(x, None if densities is None else densities[k]) for k, x in enumerate(amplitudes)]
