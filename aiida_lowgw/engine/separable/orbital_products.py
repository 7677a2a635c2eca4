"""The products of orbitals that the separable form must reproduce."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..basis.orbitals import Channel
from ..runtime.arrays import Array

OVERSAMPLING = 6  # products in a fit, per point
UNSKETCHED = 20_000  # so many products are cheap enough to fit them all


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


def every_orbital(channels: Sequence[Channel]) -> list[Array]:
    """The weighted orbitals of each side of the products, as [AO, orbital]."""
    return [_all(_weighted(channels, left)) for left in (True, False)]


def sketched_orbitals(channels: Sequence[Channel], points: int) -> list[Array]:
    """To fit all products would cost O(N²) per point and function. Random combinations, a few products
    per point, give nearly the same solution."""
    sides = every_orbital(channels)
    counts = fitted_orbitals(sides[0].shape[1], sides[1].shape[1], points)
    if counts == (sides[0].shape[1], sides[1].shape[1]):
        return sides
    # Mixtures are drawn for Löwdin's AOs, so that they depend neither on the phases of the orbitals
    # nor on rotations among degenerate ones.
    metrics = [np.linalg.eigh(channel.coefficients.T @ channel.coefficients) for channel in channels]
    for k, count in enumerate(counts):
        if count < sides[k].shape[1]:
            sides[k], random = np.zeros((len(sides[k]), count)), np.random.default_rng(k)
            for (c, weights), (values, vectors) in zip(_weighted(channels, left=k == 0), metrics, strict=True):
                mixture = np.linalg.qr(random.standard_normal(sides[k].shape))[0]
                sides[k] += (c * weights) @ (vectors / np.sqrt(values) @ (vectors.T @ (c.T @ mixture)))
    return sides
