"""Symmetric eigenproblems, at the sizes where the libraries fail without a word: very small, and very large.

Divide and conquer takes a workspace of twice the matrix. The libraries count it in 32 bits, and wrap around.
"""

from __future__ import annotations

from itertools import count

import numpy as np
from scipy.linalg import eigh

from ..errors import OverBudgetError
from ..runtime.arrays import Array
from . import elpa
from .block_cyclic import LARGEST_COUNT, BlockCyclic, grid_shape, padded_workspace

VECTORS = 8  # of the order's length, in that workspace beside its two matrices


def divide_and_conquer_fits(order: int, ranks: int = 1, block: int = 0) -> bool:
    """Whether the workspace of the first rank, which has the largest part, can be counted."""

    def first_share(among: int) -> int:
        turns, rest = divmod(order, among * block)
        return turns * block + min(rest, block)

    rows, columns = map(first_share, grid_shape(ranks)) if ranks > 1 else (order, order)
    return padded_workspace(2 * rows * columns + VECTORS * order, order, block) <= LARGEST_COUNT


def eigh_in_place(symmetric: Array, driver: str | None = None) -> tuple[Array, Array]:
    """Of the upper triangle, in its own precision. LAPACK's `evr` is slower, but needs no large workspace."""
    driver = driver or ("evd" if divide_and_conquer_fits(len(symmetric)) else "evr")
    return eigh(symmetric.T, lower=True, overwrite_a=True, check_finite=False, driver=driver)


def distributed_eigh(symmetric: BlockCyclic) -> tuple[Array, BlockCyclic]:
    """As NumPy's `eigh`, for a matrix with both triangles.

    One that leaves some ranks without a block is solved by the first: ELPA refuses it, and within one block ScaLAPACK's
    `p?stedc` leaves the other ranks without the eigenvalues.
    """
    grid, order = symmetric.grid, len(symmetric)
    if order < grid.block * max(grid.shape):
        values, whole = grid.team.agreed(np.linalg.eigh, symmetric.whole())
        return values, symmetric.like(whole)
    solver = elpa.library() if symmetric.dtype == float else None
    enough = next(ranks for ranks in count(grid.team.size) if divide_and_conquer_fits(order, ranks, grid.block))
    if not solver and enough > grid.team.size:
        raise OverBudgetError(
            f"ScaLAPACK cannot solve an eigenproblem of order {order:,} on {grid.team.size} ranks, since it counts "
            f"with 32 bits. Give at least --ranks {enough}."
        )
    work, vectors = symmetric.copy(), BlockCyclic.zeros(grid, symmetric.shape, symmetric.dtype)
    if solver:
        values = elpa.eigenvalues(solver, work, vectors)
    else:
        values = np.empty(order, work.dtype)
        work.call_with_workspace("syevd", "V", "L", order, work, values, vectors, integers=True)
    return values, vectors.T.copy()
