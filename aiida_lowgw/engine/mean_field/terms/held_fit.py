"""A small fit whose integrals stay in memory, so that an exchange matrix costs a tenth of one with the accurate fit."""

from __future__ import annotations

from itertools import chain

import numpy as np
from scipy.linalg import blas

from ...integrals.tensor import Tensor
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, add_gram, divide, mirror, product
from ...runtime.arrays import Array

ROWS = 2048  # of half-transformed integrals, per SYRK


def held_size(functions: float, fit_functions: float, ranks: int) -> float:
    """The doubles of a rank."""
    return functions**2 * (fit_functions / 2 / ranks + 4) + fit_functions**2


class HeldFit:
    """B_P = Σ_Q F⁻ᵀ_PQ (Q|μν), with FᵀF = (P|Q). Each rank has some P.

    Two symmetric B share one array of N + 1 rows: one is the upper triangle of its first N, and the other the lower
    triangle of its last N.
    """

    def __init__(self, algebra: Algebra, tensor: Tensor, factor: Array) -> None:
        self._algebra, self._order, team, size = algebra, tensor.ao.shells.order, algebra.team, tensor.ao.shells.size
        shares = np.array_split(np.arange(len(factor)), team.size)
        self._count, pattern = len(shares[team.rank]), tensor.pattern
        self._squares = np.zeros((-(-self._count // 2), size + 1, size))

        def whitened(pair: int) -> Array:
            functions, block = tensor.block(pair, 0, len(tensor.aux))
            whole = np.zeros((len(factor), block[0].size))
            whole[functions] = block.reshape(len(functions), -1)
            return divide(whole, factor, on_left=True, transposed=True).reshape(-1, *block.shape[1:])

        own = team.share(np.flatnonzero(pattern.block_sizes).tolist(), pattern.block_sizes[pattern.block_sizes > 0])

        def insert(pair: int, block: Array) -> None:
            i, j = pattern.pairs[pair]
            self._insert(tensor.ao.slices[i], tensor.ao.slices[j], block)

        if team.size == 1:
            list(team.map(lambda pair: insert(pair, whitened(pair)), own))
            return
        for turn in team.rounds(own, 1, team.threads):
            blocks = list(team.map(whitened, turn))
            received = team.exchange([[block[share] for block in blocks] for share in shares], float)
            for pair, block in zip(chain(*team.gather(list(turn))), chain(*received), strict=True):
                insert(pair, block)

    def _insert(self, rows: slice, columns: slice, block: Array) -> None:
        if rows.start < columns.start:
            rows, columns, block = columns, rows, block.transpose(0, 2, 1)
        upper, lower = block[::2].transpose(0, 2, 1), block[1::2]
        if rows == columns:
            upper, lower = np.triu(upper), np.tril(lower)
        self._squares[:, columns, rows] += upper
        self._squares[: len(lower), 1:][:, rows, columns] += lower

    def exchange(self, occupied: Matrix) -> Matrix:
        """K_μν = Σ_i (μi|iν)."""
        orbitals = np.asfortranarray(self._algebra.whole(occupied)[self._order])
        (size, count), places = orbitals.shape, np.argsort(self._order)
        total, step = np.zeros((size, size)), max(1, ROWS // max(1, count))
        halves = np.empty((step, count, size))
        for start in range(0, self._count if count else 0, step):
            functions = range(start, min(start + step, self._count))
            for function, half in zip(functions, halves, strict=False):
                square, is_lower = divmod(function, 2)
                triangle = self._squares[square, is_lower : size + is_lower].T
                blas.dsymm(1.0, triangle, orbitals, c=half.T, lower=1 - is_lower, overwrite_c=1)
            add_gram(total, halves[: len(functions)].reshape(-1, size))
        return self._algebra.distributed(mirror(self._algebra.team.sum(total))[np.ix_(places, places)])

    def coulomb(self, density: Matrix) -> Matrix:
        """J = Σ_P B_P Tr(B_P D), if the fit is in the Coulomb metric."""
        whole = self._algebra.whole(density)[np.ix_(self._order, self._order)]
        size, places, flat = len(whole), np.argsort(self._order), self._squares.reshape(-1, whole.size + len(whole))
        weights = np.zeros((2, size + 1, size))
        weights[0, :size] = np.triu(whole) + np.triu(whole, 1)
        weights[1, 1:] = weights[0, :size].T
        first, second = product(product(weights.reshape(2, -1), flat.T), flat)
        total = np.triu(first.reshape(-1, size)[:size] + second.reshape(-1, size)[1:].T)
        return self._algebra.distributed(mirror(self._algebra.team.sum(total))[np.ix_(places, places)])
