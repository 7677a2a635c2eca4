"""The products of orbitals that the separable form must reproduce."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..basis.orbitals import Channel
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, outer_square
from ..runtime.arrays import Array

MANY_PRODUCTS = 40_000  # from so many on, the dear side needs no more combinations
SIDES = 8  # combinations on the right, for each on the left, whose half transform is the dear one
EMPTY_WEIGHT, EMPTY_WIDTH = 0.3, 0.15  # of the LUMO on the left; and the Ha above it over which that falls
LEAST_WEIGHT = 1e-3  # of an orbital that takes part


Sketch = tuple[float, int] | None
"""As in `Numerics`."""


def fitted_orbitals(left: int, right: int, points: int, sketch: Sketch) -> tuple[int, int]:
    """How many combinations of the orbitals of each side the fit needs."""
    if not sketch:
        return left, right
    per_point, least = sketch
    products = max(least, per_point * points)
    few = min(left, round(max(np.sqrt(min(products, MANY_PRODUCTS) / SIDES), products / right)))
    return few, min(right, round(products / few))


def _weighted(channels: Sequence[Channel], left: bool) -> list[tuple[Matrix, Array]]:
    """Coefficients and weights. χ⁰ needs products of an occupied orbital with any other, and Σ those of
    a level near the gap; the further either is from the gap, the less it matters. A frozen core takes no part."""
    sides = []
    for channel in channels:
        empty = slice(channel.occupied, None)
        weights = (1 + np.abs(channel.energies - channel.midgap)) ** (-1.0 if left else -0.5)
        if left:
            above = channel.energies[empty] - channel.energies[empty].min(initial=np.inf)
            weights[empty] = EMPTY_WEIGHT * np.exp(-above / EMPTY_WIDTH)
        weights[: channel.frozen] = 0
        sides.append((channel.coefficients, weights))
    return sides


def every_orbital(algebra: Algebra, channels: Sequence[Channel]) -> list[Matrix]:
    """The weighted orbitals of each side of the products, as [AO, orbital]."""
    return [
        algebra.joined(
            [algebra.select(c * w, None, np.flatnonzero(w > LEAST_WEIGHT)) for c, w in _weighted(channels, left)]
        )
        for left in (True, False)
    ]


def _orthonormal(mixture: Array) -> Array:
    """In its columns; or in its rows, if two spins together have more combinations than there are AOs."""
    return np.linalg.qr(mixture)[0] if len(mixture) >= mixture.shape[1] else np.linalg.qr(mixture.T)[0].T


def sketched_orbitals(algebra: Algebra, channels: Sequence[Channel], points: int, sketch: Sketch) -> list[Array]:
    """To fit all products would cost O(N²) per point and function. Random combinations, a few products
    per point, give nearly the same solution."""
    sides = every_orbital(algebra, channels)
    counts = fitted_orbitals(sides[0].shape[1], sides[1].shape[1], points, sketch)
    if counts == (sides[0].shape[1], sides[1].shape[1]):
        return list(map(algebra.whole, sides))
    # Mixtures are drawn for Löwdin's AOs, so that they depend neither on the phases of the orbitals
    # nor on rotations among degenerate ones.
    metrics = [algebra.eigh(outer_square(channel.coefficients.T)) for channel in channels]
    for k, count in enumerate(counts):
        if count < sides[k].shape[1]:
            sides[k], random = algebra.zeros((len(sides[k]), count)), np.random.default_rng(k)
            for (c, weights), (values, vectors) in zip(_weighted(channels, left=k == 0), metrics, strict=True):
                mixture = algebra.distributed(_orthonormal(random.standard_normal(sides[k].shape)))
                sides[k] += (c * weights) @ (vectors / np.sqrt(values) @ (vectors.T @ (c.T @ mixture)))
    return list(map(algebra.whole, sides))
