"""Σᶜ by contour deformation with W computed at real frequencies: a reference without minimax grids or continuation.

It takes only the orbitals from the engine. Energies are in eV, and the integrals are libcint's.

    Σᶜ_n(ω) = −(1/π) Σ_m ∫ W_nm(iω′) x / (x² + ω′²) dω′ ∓ Σ_m W_nm(|x| + iη),   x = ω − ε_m

The second sum is over the occupied m above ω, or the empty ones below. η rises with |x| to the engine's broadening.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import df, lib
from scipy import interpolate, linalg

from aiida_lowgw.engine.runtime.arrays import Array
from aiida_lowgw.engine.system import HARTREE

BROADENING, BROAD_FROM = 0.2, 8.0  # the largest η, and the |x| at which it is reached
STEP = 0.5  # of the meshes on the real axis, in units of η
GROWTH = 0.08  # of the step between the nodes of χ⁰, with their distance from the last real frequency
ORDER = 6  # nodes between which a transition is shared
SCALE, IMAGINARY = 2.0, np.arange(30) * 0.36  # the imaginary frequencies are SCALE sinh(IMAGINARY)
MARGIN = 8  # real frequencies beyond those that a pair needs, in which its spline settles
FREQUENCIES_AT_ONCE = 16


def broadening(x: Any) -> Any:
    return BROADENING * np.minimum(1, x / BROAD_FROM)


def _mesh(start: float, last_real: float, stop: float) -> Array:
    """It resolves the broadening up to `last_real`, and grows coarser beyond."""
    nodes = [start]
    while (x := nodes[-1]) < stop:
        nodes.append(x + STEP * broadening(x) + GROWTH * max(0, x - last_real))
    return np.array(nodes)


def _moments(rows: Array, gaps: Array, nodes: Array) -> Array:
    """Σ_ia L(Δ_ia) b_ia b_iaᵀ for the local Lagrange polynomial L of each node, as packed triangles."""
    firsts = np.clip(np.searchsorted(nodes, gaps) - ORDER // 2, 0, len(nodes) - ORDER)
    moments = np.zeros((len(nodes), rows.shape[1] * (rows.shape[1] + 1) // 2), np.float32)
    lower = np.tri(rows.shape[1], dtype=bool)
    for first in np.unique(firsts):
        own = rows[firsts == first]
        shares = interpolate.BarycentricInterpolator(nodes[first : first + ORDER], np.eye(ORDER))(gaps[firsts == first])
        for k, share in enumerate(shares.T.astype(np.float32)):
            moments[first + k] += (own.T * share @ own)[lower]
    return moments


def _integral_weights() -> Any:
    """As a function of |x|: the weights of the W(iω′) in (1/π) ∫ W |x| / (x² + ω′²) dω′."""
    mirrored, unit = np.concatenate([-IMAGINARY[:0:-1], IMAGINARY]), np.eye(len(IMAGINARY))
    cardinal = interpolate.make_interp_spline(mirrored, np.vstack([unit[:0:-1], unit]), k=5)
    distances, logs = np.geomspace(1e-7, 1e5, 600), np.linspace(-18, 18, 721)  # ω′ = |x| exp(logs)
    places = np.minimum(np.arcsinh(np.outer(distances, np.exp(logs)) / SCALE), IMAGINARY[-1])
    weights = (logs[1] - logs[0]) / (2 * np.pi * np.cosh(logs)) @ cardinal(places)
    spline = interpolate.CubicSpline(np.log(distances), weights)
    return lambda x: spline(np.log(np.maximum(x, distances[0])))


class RealFrequency:
    def __init__(self, mol: Any, ri: Any, c: Array, energies: Array, occupied: int, windows: dict[int, Array]) -> None:
        """Of a closed shell. `windows` holds, by orbital, frequencies that span those at which its Σᶜ is wanted."""
        self._energies, self._levels, self._weights = energies, list(windows), _integral_weights()
        self._signs = np.where(np.arange(len(energies)) < occupied, -1, 1)
        blocks = df.DF(mol, ri).loop(128)
        self._pairs = np.concatenate([(c.T @ lib.unpack_tril(part) @ c).astype(np.float32) for part in blocks])
        self._pairs = np.ascontiguousarray(self._pairs.transpose(1, 2, 0)) * np.float32(HARTREE**0.5)
        spans = np.array([[self._distances(omega).min(0), self._distances(omega).max(0)] for omega in windows.values()])
        gaps = (energies[occupied:] - energies[:occupied, None]).ravel()
        smooth = 0.75 * gaps.min()  # W has no pole below the gap
        self._real = np.concatenate([np.linspace(0, smooth, 16)[:-1], _mesh(smooth, np.inf, spans.max() + 1)])
        self._nodes = _mesh(gaps.min(), self._real[-1], gaps.max())
        self._moments = _moments(self._pairs[:occupied, occupied:].reshape(len(gaps), -1), gaps, self._nodes)
        self._on_imaginary, self._on_real = self._imaginary_axis(), self._real_axis(spans[:, 0], spans[:, 1])

    def _distances(self, omega: Array) -> Array:
        """As [ω, m]; they are positive where m has a residue."""
        return (omega[:, None] - self._energies) * self._signs

    def _screened(self, frequencies: Array) -> Iterator[Array]:
        """ε⁻¹ − 1, with ε(z) = 1 + Σ_ia 4 Δ / (Δ² − z²) b_ia b_iaᵀ."""
        unit = np.eye(self._pairs.shape[2], dtype=np.float32)
        lower = np.tri(len(unit), dtype=bool)
        for z in np.array_split(frequencies, -(-len(frequencies) // FREQUENCIES_AT_ONCE)):
            factors = 4 * self._nodes / (self._nodes**2 - z[:, None] ** 2)
            parts = (part.astype(np.float32) @ self._moments for part in (factors.real, factors.imag))
            for real, imaginary in zip(*parts, strict=True):
                response = np.empty(unit.shape, np.complex64 if z.real.any() else np.float32)
                response[lower] = response.T[lower] = real + 1j * imaginary if z.real.any() else real
                yield linalg.inv(unit + response, check_finite=False) - unit

    def _imaginary_axis(self) -> Array:
        """W_nm(iω′) as [level, m, ω′]."""
        values = np.empty((len(self._levels), len(self._energies), len(IMAGINARY)))
        for k, w in enumerate(self._screened(1j * SCALE * np.sinh(IMAGINARY))):
            half = np.asfortranarray(np.triu(w, 1) * 2 + np.diag(w.diagonal()))
            for level, n in enumerate(self._levels):
                values[level, :, k] = (linalg.blas.strmm(1, half, self._pairs[n].T) * self._pairs[n].T).sum(axis=0)
        return values

    def _real_axis(self, least: Array, most: Array) -> Array:
        """W_nm(x + iη) as [level, m, x], where x is around the given limits of each pair; zero elsewhere."""
        values = np.zeros((*least.shape, len(self._real)), np.complex64)
        first, last = np.searchsorted(self._real, least) - MARGIN, np.searchsorted(self._real, most) + MARGIN
        for k, w in enumerate(self._screened(self._real + 1j * broadening(self._real))):
            level, m = np.nonzero((most > 0) & (first <= k) & (k < last))
            rows = self._pairs[np.array(self._levels)[level], m]
            real, imaginary = (np.einsum("kp,kp->k", rows @ part.copy(), rows) for part in (w.real, w.imag))
            values[level, m, k] = real + 1j * imaginary
        return values

    def sigma(self, orbital: int, omega: Array) -> Array:
        level, distances = self._levels.index(orbital), self._distances(omega)
        integrals = np.einsum("wmk,mk->wm", self._weights(np.abs(distances)), self._on_imaginary[level])
        total = -(np.where(distances > 0, 1, -1) * self._signs * integrals).sum(axis=1) + 0j
        for m in np.flatnonzero((distances > 0).any(axis=0)):
            w = interpolate.CubicSpline(self._real, self._on_real[level, m])
            total += self._signs[m] * np.where(distances[:, m] > 0, w(distances[:, m]), 0)
        return total
