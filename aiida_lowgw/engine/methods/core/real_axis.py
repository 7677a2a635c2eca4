"""W_nm at real frequencies, from the transitions themselves.

ε(z) = 1 + Σ_ia b_ia f_ia b_iaᵀ with f = 2 Δ occupation / (Δ² − z²) is never formed. ε y = b_nm is solved by conjugate
residuals, for many pairs at once and each at its own z. Then W_nm = b_nmᵀ (y − b_nm).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...linalg.algebra import Algebra
from ...linalg.matrix import own_part, product
from ...linalg.stored import Spool
from ...runtime.arrays import Array

TOLERANCE = 1e-6  # Ha, of the squared residual, which is about the error of W_nm
MOST_STEPS = 2000


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("kp,kp->k", first, second)


@dataclass(frozen=True)
class Dielectric:
    algebra: Algebra
    occupation: int
    differences: Sequence[Array]
    """Δ = ε_a − ε_i of this group's batches."""
    rows: Spool
    """Their b_ia, in single precision, whose rounding is far below the TOLERANCE."""

    def _times(self, vectors: Array, z: Array, derivative: bool = False) -> Array:
        """(ε(z_k) − 1) y_k for each row y_k, or its derivative by z."""
        algebra, parts = self.algebra, np.stack([vectors.real, vectors.imag], axis=1).reshape(2 * len(z), -1)
        columns, total = algebra.distributed(parts).astype(np.float32).T, algebra.zeros(parts.shape, np.float32)
        for differences, rows in zip(self.differences, self.rows, strict=True):
            if not len(differences):
                continue
            own, places, local = own_part(amplitudes := product(rows, columns))
            # A block of columns holds whole pairs of a real and an imaginary part.
            gaps, frequencies = differences[own, None], z[places[::2] // 2]
            inverse = 1 / (gaps**2 - frequencies**2)
            local.view(np.complex64)[:] *= (
                2 * self.occupation * gaps * inverse * (2 * frequencies * inverse if derivative else 1)
            )
            product(amplitudes.T, rows, add_to=total)
        parts = algebra.whole(algebra.complete(total)).astype(float)
        return parts[::2] + 1j * parts[1::2]

    def screened(self, rows: Array, z: Array, guess: Array) -> tuple[Array, Array, Array]:
        """W_nm(z) and its derivative for each row b_nm, and the solutions y, which are a `guess` for a nearby z.

        W_nm is NaN where the solution does not converge.
        """
        y = guess.copy()
        residual = rows - y - self._times(y, z)
        direction, image, last = np.zeros_like(y), np.zeros_like(y), np.ones(len(z), complex)
        for _ in range(MOST_STEPS):
            k = self.algebra.team.broadcast(np.flatnonzero(_dots(residual, residual.conj()).real > TOLERANCE))
            if not len(k):
                break
            applied = residual[k] + self._times(residual[k], z[k])
            ratio = ((size := _dots(residual[k], applied)) / last[k])[:, None]
            direction[k], image[k], last[k] = residual[k] + ratio * direction[k], applied + ratio * image[k], size
            step = (size / _dots(image[k], image[k]))[:, None]
            y[k] += step * direction[k]
            residual[k] -= step * image[k]
        values = _dots(rows, y - rows) + _dots(y, residual)  # the second term makes it stationary in y
        values[k] = np.nan
        return values, -_dots(y, self._times(y, z, derivative=True)), y
