"""The lowest poles of W, exactly. A Padé approximant through N points misses the weak ones.

Split ε = ε_r + c p cᵀ, where the columns c_ia = √(2Δ_ia) U (ia|P) are the lowest transitions and
p = 1 / (Δ² + ω²). Then

    ε⁻¹ = ε_r⁻¹ − Y [Δ² + cᵀY + ω²]⁻¹ Yᵀ,    Y = ε_r⁻¹ c = ε⁻¹ c [1 − p cᵀ ε⁻¹ c]⁻¹.

Y follows from the stored ε⁻¹(iω). It has no pole below the first transition left out, so it
continues safely to real frequencies there, and the bracket's zeros are the poles of W.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
            x[own] = c[own] + algebra.whole(symmetric_product(algebra.distributed(np.ascontiguousarray(c[own])), w))
        algebra.across.sum(x)
        # p as the grid gave it to χ⁰, so that exactly these transitions are taken out.
        p = grid.cosine_transform()[k] @ np.exp(-np.outer(grid.times, self.energies)) / (2 * self.energies)
        return linalg.solve(np.eye(len(c)) - product(x, c.T) * p, x, check_finite=False) - c

    def poles(self, team: Team, grid: Grid, dressed: Callable[[int], Array]) -> Poles:
        c, count = self.columns, len(self.energies)
        if not count:
            return Poles(self.energies, c)
        dynamic, own = np.zeros((grid.points, count, count)), {k: dressed(k) for k in team.share(range(grid.points))}
        for k, y in own.items():
            dynamic[k] = y @ c.T
        static = np.diag(self.energies**2) + c @ c.T
        omega, weights, mixing = team.agreed(_solve, grid, static, team.sum(dynamic), self.limit)
        vectors = mixing @ c * (team.rank == 0)
        for k, y in own.items():
            vectors += weights[:, [k]] * (mixing @ y)
        return Poles(omega, team.sum(vectors))


def _solve(grid: Grid, static: Array, dynamic: Array, limit: float) -> tuple[Array, Array, Array]:
    """Per pole: Ω, the weights that continue values at iω_k to Ω, and its normalised eigenvector."""
    higher = np.geomspace(limit, max(2 * grid.high, 2 * limit), SAMPLES)
    fit = least_squares(lorentzian(grid.frequencies, higher) * higher, np.eye(SAMPLES), 1e-9)
    omegas, weights, mixing = [], [], []  # type: ignore[var-annotated]
    values = np.linalg.eigvalsh(static + dynamic[0])
    while (s := len(omegas)) < len(static) and values[s] < (TRUSTED * limit) ** 2:
        square = values[s]
        for _ in range(8):  # Newton's method on λ_s(Ω²) = Ω²
            shape = 2 * higher**2 / (higher**2 - square)
            weight, slope = shape @ fit, np.tensordot((shape / (higher**2 - square)) @ fit, dynamic, 1)
            values, vectors = np.linalg.eigh(static + np.tensordot(weight, dynamic, 1))
            step = (values[s] - square) / (1 + abs(vectors[:, s] @ slope @ vectors[:, s]))
            square = min(square + step, (0.95 * limit) ** 2)
            if abs(step) < 1e-6 * square:
                break
        else:
            break  # higher poles are left to the Padé approximant
        for z in vectors[:, s : np.searchsorted(values, values[s] * (1 + 1e-5))].T:
            omegas.append(np.sqrt(square))
            weights.append(weight)
            mixing.append(z / np.sqrt(2 * omegas[-1] * (1 + abs(z @ slope @ z))))
    return np.array(omegas), np.reshape(weights, (-1, grid.points)), np.reshape(mixing, (-1, len(static)))
