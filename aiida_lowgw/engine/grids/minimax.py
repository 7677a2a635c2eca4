"""Minimax time and frequency grids, and the transforms between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np

from ..runtime.arrays import Array

POINTS = tuple(range(6, 35, 2))
TABLE = Path(__file__).with_name("minimax.npz")
TABLE_VERSION = 1
SAMPLES = 400
PLASMON = 1.0  # Ha


def chebyshev_nodes(low: float, high: float, count: int) -> Array:
    return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2


@cache
def _table(name: str) -> Array:
    with np.load(TABLE, allow_pickle=False) as file:
        return file[name]


def quadrature(kind: str, points: int, low: float, high: float) -> tuple[Array, Array]:
    """Nodes and weights of the "time" or "frequency" rule for 1/x on [low, high].

    A range narrower than the table's narrowest is widened at both ends.
    """
    first, last = _table(f"{kind}_{points}_limits")
    rows = _table(f"{kind}_{points}")
    log_range = np.log(high / low)
    unit = low * np.exp(-max(first - log_range, 0.0) / 2)
    distance = np.clip(log_range, first, last) - chebyshev_nodes(first, last, len(rows))
    barycentric = (-1.0) ** np.arange(len(rows)) / np.where(distance == 0, 1e-100, distance)
    barycentric[[0, -1]] /= 2
    nearest = rows[np.abs(distance).argmin()]
    logs = nearest + np.tensordot(barycentric / barycentric.sum(), rows - nearest, 1)
    nodes, weights = np.exp(logs) * (1 / unit if kind == "time" else unit)
    return nodes, weights


def halved_points(points: int) -> int:
    """The fewest in the table that are at least half as many."""
    return next(count for count in POINTS if 2 * count >= points)


def least_squares(source: Array, target: Array, tikhonov: float) -> Array:
    """The matrix T with T @ source ≈ target; columns are samples of the energy range."""
    scale = np.linalg.norm(source, axis=1) + 1e-300
    scale = np.maximum(scale, 1e-4 * scale.max())
    u, s, vt = np.linalg.svd(source / scale[:, None], full_matrices=False)
    return (target @ vt.T * (s / (s**2 + (tikhonov * s[0]) ** 2))) @ u.T / scale


def lorentzian(omega: Array, energy: Array) -> Array:
    """2x / (x² + ω²), the cosine transform of exp(−x|τ|), as [ω, x]."""
    return 2 * energy / (energy**2 + omega[:, None] ** 2)


@dataclass(frozen=True)
class Grid:
    """N times and N frequencies for transition energies between `low` and `high`."""

    points: int
    low: float
    high: float

    @cached_property
    def laplace_rule(self) -> tuple[Array, Array]:
        """a_j and w_j of 1/x ≈ Σ w_j exp(−a_j x), for the sum x of two transition energies."""
        return quadrature("time", self.points, self.low, 2 * self.high)

    @cached_property
    def halved(self) -> Grid:
        """With half the points. Its Laplace rule is about as accurate as the transforms of this grid."""
        return replace(self, points=halved_points(self.points))

    @cached_property
    def laplace_error(self) -> float:
        """The largest error of that rule, relative to 1/x at a typical plasmon."""
        times, weights = self.laplace_rule
        return PLASMON * float(np.abs(weights @ self._decay(times) - 1 / self.energies).max())

    @cached_property
    def times(self) -> Array:
        """τ_j = a_j / 2: the rule integrates products of two functions exp(−xτ)."""
        return quadrature("time", self.points, self.low, self.high)[0] / 2

    @cached_property
    def frequencies(self) -> Array:
        return quadrature("frequency", self.points, self.low, self.high)[0]

    @cached_property
    def energies(self) -> Array:
        """Samples of the range. The poles of W reach somewhat beyond the transitions."""
        return np.geomspace(self.low, 1.2 * self.high + 1.0, SAMPLES)

    def _decay(self, times: Array) -> Array:
        return np.exp(-np.outer(times, self.energies))

    def cosine_transform(self, tikhonov: float = 1e-12) -> Array:
        """γ[ω, τ]: takes exp(−xτ) to 2x / (x² + ω²)."""
        return _cosine_transform(self, tikhonov).copy()

    def sine_transform(self, tikhonov: float = 1e-12) -> Array:
        """λ[ω, τ]: takes exp(−xτ) to 2ω / (x² + ω²)."""
        target = lorentzian(self.energies, self.frequencies).T
        return least_squares(self._decay(self.times), target, tikhonov)

    def from_frequencies(self, target: Array, tikhonov: float = 1e-11) -> Array:
        """The map from W(iω_k) to what is `target[:, x]` for a W with one pole, at `energies[x]`."""
        source = lorentzian(self.frequencies, self.energies)
        return least_squares(source * self.energies, target * self.energies, tikhonov)

    def inverse_cosine_transform(self, times: Array) -> Array:
        """ξ[τ, ω]: takes 2x / (x² + ω²) to exp(−xτ)."""
        return self.from_frequencies(self._decay(times))

    @cached_property
    def error(self) -> float:
        """The largest error of the cosine transform, relative to the static value of that pole."""
        exact = lorentzian(self.frequencies, self.energies)
        misfit = self.cosine_transform() @ self._decay(self.times) - exact
        return float(np.abs(misfit * self.energies / 2).max())

    @cached_property
    def magnification(self) -> float:
        """The most by which the cosine transform magnifies a relative error at each time, in the same measure."""
        return float((np.abs(self.cosine_transform()) @ self._decay(self.times) * self.energies / 2).max())


@lru_cache(maxsize=2)
def _cosine_transform(grid: Grid, tikhonov: float) -> Array:
    return least_squares(grid._decay(grid.times), lorentzian(grid.frequencies, grid.energies), tikhonov)
