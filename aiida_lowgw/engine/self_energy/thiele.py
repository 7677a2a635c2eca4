"""Padé approximants as Thiele's continued fractions, many at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array


@dataclass(frozen=True)
class Thiele:
    """f(z) = a₀ / (1 + a₁ (z − z₀) / (1 + a₂ (z − z₁) / (1 + …))), as [term, function]."""

    nodes: Array
    coefficients: Array

    @classmethod
    def fit(cls, points: Array, values: Array, terms: int, noise: float | Array = 0.0, first: int = 0) -> Thiele:
        """Interpolate values[function, point], from the point `first` on, always at the worst next.

        A fraction ends early once it meets all points to `noise`. That covers functions that vanish
        by symmetry or have few poles, and keeps noise from turning into spurious poles.
        """
        count = len(values)
        rows, used = np.arange(count), np.zeros(values.shape, dtype=bool)
        nodes, coefficients = np.zeros((terms, count), points.dtype), np.zeros((terms, count), values.dtype)
        inverse, alive = values.copy(), np.ones(count, dtype=bool)
        numerator = (np.ones_like(values), np.zeros_like(values))
        denominator = (np.zeros_like(values), np.ones_like(values))
        step = np.ones_like(values)
        with np.errstate(all="ignore"):
            for term in range(terms):
                misfit = np.where(used, -1.0, np.nan_to_num(np.abs(values - numerator[1] / denominator[1])))
                chosen = misfit.argmax(axis=1) if term else np.full(count, first)
                if term % 2 == 0:  # only an even number of terms decays at infinity
                    alive &= misfit.max(axis=1) > noise
                alive &= np.isfinite(inverse[rows, chosen]) & (inverse[rows, chosen] != 0)
                a = coefficients[term] = np.where(alive, inverse[rows, chosen], 0)
                nodes[term], used[rows, chosen] = points[chosen], True
                numerator = numerator[1], numerator[1] + a[:, None] * step * numerator[0]
                denominator = denominator[1], denominator[1] + a[:, None] * step * denominator[0]
                step = points - nodes[term, :, None]
                inverse = (a[:, None] - inverse) / (step * inverse)
        length = max(1, int(coefficients.any(axis=1).sum()))
        return cls(nodes[:length], coefficients[:length])

    def __call__(self, z: Array, functions: Array | slice = slice(None)) -> Array:
        """The values at z[..., function]."""
        nodes, coefficients = self.nodes[:, functions], self.coefficients[:, functions]
        tail = np.ones(np.broadcast_shapes(z.shape, nodes.shape[1:]), np.result_type(z, coefficients))
        with np.errstate(all="ignore"):
            for term in range(len(nodes) - 1, 0, -1):
                tail = 1 + coefficients[term] * (z - nodes[term - 1]) / tail
            return coefficients[0] / tail
