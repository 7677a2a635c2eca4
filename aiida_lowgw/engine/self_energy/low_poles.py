"""The lowest poles of W, exactly. A Padé approximant through N points misses the weak ones.

Split ε = ε_r + c p cᵀ, where the columns c_ia = √(2Δ_ia) U (ia|P) are the lowest transitions and
p = 1 / (Δ² + ω²). Then

    ε⁻¹ = ε_r⁻¹ − Y [Δ² + cᵀY + ω²]⁻¹ Yᵀ,    Y = ε_r⁻¹ c = ε⁻¹ c [1 − p cᵀ ε⁻¹ c]⁻¹.

Y follows from the stored ε⁻¹(iω). It has no pole below the first transition left out, so it
continues safely to real frequencies there, and the bracket's zeros are the poles of W.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..basis.orbitals import Channel
from ..grids.minimax import SAMPLES, Grid, least_squares, lorentzian
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, product, symmetric_product
from ..runtime.arrays import Array
from ..runtime.team import Team

GAP_SEARCH = 16  # transitions among which the last one is chosen, before a gap
TRUSTED = 0.85  # poles are taken up to this share of the first transition left out
BATCH, MARGIN = 32, 128  # poles that are sought in one subspace, and its further vectors on each side of them
NEWTON_STEPS = 8
_Pole = tuple[float, Array, Array]
"""Ω, the weights that continue values at the iω_k to it, and its normalised eigenvector."""


@dataclass(frozen=True)
class Poles:
    """ε⁻¹(iω) − 1 = −Σ_s y_s y_sᵀ 2Ω_s / (Ω_s² + ω²) + what has only higher poles."""

    energies: Array
    vectors: Array


def transition_limit(channels: Sequence[Channel], count: int) -> float:
    """An energy with about `count` transitions below it, in a gap between them."""
    parts = [
        (c.energies[c.occupied :][: count + 1] - c.energies[c.frozen : c.occupied, None][-count - 1 :]).ravel()
        for c in channels
    ]
    energies = np.sort(np.concatenate(parts))
    if len(energies) <= count:
        return 2 * float(energies[-1])
    k = count - GAP_SEARCH + int(np.diff(energies[count - GAP_SEARCH : count + 1]).argmax())
    return float(energies[k : k + 2].mean())


@dataclass(frozen=True)
class LowTransitions:
    energies: Array
    columns: Array
    """c, as [transition, P]."""
    limit: float
    """All transitions below this energy are among them."""

    def dressed(self, algebra: Algebra, grid: Grid, k: int, w: Matrix) -> Array:
        """Yᵀ − cᵀ at the frequency k, from its ε⁻¹ − 1."""
        c, x = self.columns, np.zeros(self.columns.shape)
        own = slice(algebra.across.rank, None, algebra.groups)
        if len(c[own]):
            x[own] = c[own] + algebra.whole(symmetric_product(algebra.distributed(c[own]).astype(w.dtype), w))
        algebra.across.sum(x)
        # p as the grid gave it to χ⁰, so that exactly these transitions are taken out.
        p = grid.cosine_transform()[k] @ np.exp(-np.outer(grid.times, self.energies)) / (2 * self.energies)
        return linalg.solve(np.eye(len(c)) - product(x, c.T) * p, x, check_finite=False) - c

    def poles(self, team: Team, grid: Grid, dressed: Callable[[int], Array]) -> Poles:
        c, count = self.columns, len(self.energies)
        if not count:
            return Poles(self.energies, c)
        dynamic, own = np.zeros((grid.points, count, count)), team.share(range(grid.points))
        for k in own:
            dynamic[k] = dressed(k) @ c.T
        static = np.diag(self.energies**2) + c @ c.T
        omega, weights, mixing = team.agreed(_solve, grid, static, team.sum(dynamic), self.limit)
        vectors = mixing @ c * (team.rank == 0)
        for k in own:
            vectors += weights[:, [k]] * (mixing @ dressed(k))
        return Poles(omega, team.sum(vectors))


class _Continued:
    """The weights that continue values at the iω_k to a real Ω, for a function that has no pole below a `limit`."""

    def __init__(self, grid: Grid, limit: float) -> None:
        self._higher = higher = np.geomspace(limit, max(2 * grid.high, 2 * limit), SAMPLES)
        self._fit = least_squares(lorentzian(grid.frequencies, higher) * higher, np.eye(SAMPLES), 1e-9)
        self.trusted, self.highest = (TRUSTED * limit) ** 2, (0.95 * limit) ** 2

    def __call__(self, square: float) -> tuple[Array, Array]:
        """At Ω², and their derivatives by it."""
        shape = 2 * self._higher**2 / (self._higher**2 - square)
        return shape @ self._fit, (shape / (self._higher**2 - square)) @ self._fit


def _pole(continued: _Continued, static: Array, dynamic: Array, s: int, square: float) -> tuple[list[_Pole], Array]:
    """Newton's method on λ_s(Ω²) = Ω². Returns that pole with those of its energy, or none if it fails; and all λ."""
    for _ in range(NEWTON_STEPS):
        weights, slopes = continued(square)
        values, vectors = np.linalg.eigh(static + np.tensordot(weights, dynamic, 1))
        slope = np.tensordot(slopes, dynamic, 1)
        step = (values[s] - square) / (1 + abs(vectors[:, s] @ slope @ vectors[:, s]))
        square = min(square + step, continued.highest)
        if abs(step) < 1e-6 * square:
            omega, equal = np.sqrt(square), vectors[:, s : np.searchsorted(values, values[s] * (1 + 1e-5))].T
            return [(omega, weights, z / np.sqrt(2 * omega * (1 + abs(z @ slope @ z)))) for z in equal], values
    return [], values


def _poles(continued: _Continued, static: Array, dynamic: Array) -> Iterator[_Pole]:
    """From the lowest up. Those beyond the first that is not trusted or not found are left to the Padé approximant.

    A pole mixes only with its neighbours, so a batch needs only some eigenvectors of the bracket at its middle.
    """
    s, values = 0, np.linalg.eigvalsh(static + dynamic[0])
    while s < len(static) and values[s] < continued.trusted:
        middle = min(values[min(s + BATCH // 2, len(values) - 1)], continued.trusted)
        own, end = slice(max(0, s - MARGIN), s + BATCH + MARGIN), min(s + BATCH, len(static))
        basis = np.linalg.eigh(static + np.tensordot(continued(middle)[0], dynamic, 1))[1][:, own]
        parts = basis.T @ static @ basis, basis.T @ dynamic @ basis
        while s < end and values[s] < continued.trusted:
            found, values[own] = _pole(continued, *parts, s - own.start, values[s])
            if not found:
                return
            yield from ((omega, weights, basis @ z) for omega, weights, z in found)
            s += len(found)


def _solve(grid: Grid, static: Array, dynamic: Array, limit: float) -> tuple[Array, Array, Array]:
    poles = list(_poles(_Continued(grid, limit), static, dynamic))
    omegas, weights, mixing = (np.array([pole[k] for pole in poles]) for k in range(3))
    return omegas, weights.reshape(-1, grid.points), mixing.reshape(-1, len(static))
