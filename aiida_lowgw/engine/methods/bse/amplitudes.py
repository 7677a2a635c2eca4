"""Amplitudes x_ia, with a matrix for each spin channel, and as the rows that Davidson's method takes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, own_part
from ...runtime.arrays import Array


def flat(matrices: Sequence[Matrix]) -> Array:
    """The numbers that this rank holds."""
    return np.concatenate([own_part(matrix)[2].ravel() for matrix in matrices])


def shaped(algebra: Algebra, like: Sequence[Matrix], numbers: Array) -> list[Matrix]:
    """The reverse."""
    matrices = [algebra.zeros(matrix.shape) for matrix in like]
    for local in (own_part(matrix)[2] for matrix in matrices):
        local[:], numbers = numbers[: local.size].reshape(local.shape), numbers[local.size :]
    return matrices


def least(algebra: Algebra, matrices: Sequence[Matrix], count: int) -> list[tuple[float, int, int, int]]:
    """The least entries, each with its matrix, its row and its column."""
    own = []
    for place, (rows, columns, local) in enumerate(map(own_part, matrices)):
        for i, a in (divmod(k, local.shape[1]) for k in np.argsort(local, axis=None, kind="stable")[:count]):
            own.append((float(local[i, a]), place, int(rows[i]), int(columns[a])))
    return algebra.team.broadcast(sorted(entry for part in algebra.group.gather(own) for entry in part)[:count])
