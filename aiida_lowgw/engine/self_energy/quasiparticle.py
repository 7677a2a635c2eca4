"""The quasiparticle equation ω = ε + Σx − v_xc + Re Σᶜ(ω), and all its weighty roots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array
from ..system import HARTREE
from .continuation import Sigma

MIN_WEIGHT = 0.1
STEEPEST = 200.0  # a rise of greater slope hides no weighty root
STEP = 0.025 / HARTREE
MAX_MESH = 3000
MARGIN = 5.0 / HARTREE
BROADENING = 0.2 / HARTREE  # of spectral functions
SURVEY_STEP = 0.15 / HARTREE  # of the broadened spectrum, which tells where to look for roots
FAINTEST = 0.25  # of the peak of a root with MIN_WEIGHT; a margin for the step, and for poles of the wrong sign
SLOPE_STEP = 5e-5 / HARTREE
NEWTON_STEPS, NEWTON_TOLERANCE = 50, 1e-7 / HARTREE


@dataclass(frozen=True)
class Root:
    energy: float
    z: float


def search_range(kohn_sham: Array, static: Array, midgap: float) -> tuple[Array, Array]:
    """Where roots are looked for: around the Kohn-Sham and the exchange-only energy, wider when deep."""
    margin = MARGIN + 0.15 * np.abs(kohn_sham - midgap)
    return np.minimum(kohn_sham, static) - margin, np.maximum(kohn_sham, static) + margin


def mesh(low: float, high: float, step: float = STEP) -> Array:
    return np.linspace(low, high, int(np.clip((high - low) / step, 2, MAX_MESH)))


def weights(sigma: Sigma, energies: Array) -> Array:
    """Z = 1 / (1 − ∂ Re Σ / ∂ω)."""
    below, above = sigma(np.concatenate([energies - SLOPE_STEP, energies + SLOPE_STEP]), 0.0).real.reshape(2, -1)
    return 1 / (1 - (above - below) / (2 * SLOPE_STEP))


def roots(sigma: Sigma, static: float, omega: Array, eta: float = 0.0) -> list[Root]:
    """The roots within a mesh, heaviest first.

    ω − static − Re Σ rises through a root and falls through a pole. Each rise is refined; if the
    interval hides an unknown pole as well, the gentlest rise in it is the weighty root.
    """

    def residual(points: Array) -> Array:
        return points - static - sigma(points.ravel(), eta).real.reshape(points.shape)

    if not eta:
        poles = sigma.poles()
        poles = poles[(poles > omega[0]) & (poles < omega[-1])]
        omega = np.sort(np.concatenate([omega, poles - SLOPE_STEP, poles + 1.1 * SLOPE_STEP]))
    values = residual(omega)
    rising = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
    if not len(rising):
        return []
    low, high = omega[rising], omega[rising + 1]
    for _ in range(3):
        points = np.linspace(low, high, 7, axis=1)
        values = residual(points)
        rise = np.where((values[:, :-1] < 0) & (values[:, 1:] >= 0), np.diff(values), np.inf)
        slopes = rise.min(axis=1) / (points[:, 1] - points[:, 0])
        rows = np.flatnonzero(slopes <= max(STEEPEST, slopes.min()))
        best = rise[rows].argmin(axis=1)
        low, high = points[rows, best], points[rows, best + 1]
    energies = low - values[rows, best] / slopes[rows]
    below, at, above = residual(energies + SLOPE_STEP * np.array([[-1], [0], [1]]))
    z = 2 * SLOPE_STEP / (above - below)
    true = (z > 0) & (np.abs(at) < 0.1 * STEP)  # a pole of the wrong sign rises too
    return sorted(map(Root, energies[true].tolist(), z[true].tolist()), key=lambda root: -root.z)


def newton_root(sigma: Sigma, static: float, start: float) -> Root | None:
    """The root that Newton's method reaches from `start`, as in the paper; None if it reaches none."""
    energy = np.array([start])
    for _ in range(NEWTON_STEPS):
        z = weights(sigma, energy)
        step = z * (static + sigma(energy, 0.0).real - energy)
        energy = energy + step
        if abs(step[0]) < NEWTON_TOLERANCE:
            return Root(float(energy[0]), float(z[0]))
    return None


def spectral_function(values: Array, static: float, omega: Array) -> Array:
    """A(ω), from Σᶜ broadened by BROADENING."""
    width = np.abs(values.imag) + BROADENING
    return width / np.pi / ((omega - static - values.real) ** 2 + width**2)


def spectral_peak(sigma: Sigma, static: float, omega: Array) -> Root | None:
    """The highest peak of A(ω), weighted by its height against an undamped one; None if it is at an end."""
    spectrum = spectral_function(sigma(omega, BROADENING), static, omega)
    peak = int(np.nanargmax(spectrum))
    if not 0 < peak < len(omega) - 1:
        return None
    left, middle, right = spectrum[peak - 1 : peak + 2]
    shift = (left - right) / (2 * (left - 2 * middle + right))
    return Root(float(omega[peak] + shift * (omega[1] - omega[0])), float(middle * np.pi * BROADENING))


def peak_meshes(spectrum: Array, survey: Array) -> list[Array]:
    """Fine meshes over the parts of a `survey` where the spectrum is high enough for a weighty root, or is highest.

    A root of weight Z adds a Lorentzian of height Z / (π BROADENING).
    """
    least = min(FAINTEST * MIN_WEIGHT / (np.pi * BROADENING), np.nanmax(spectrum))
    is_near = np.convolve(~(spectrum < least), np.ones(5))[2:-2] > 0
    starts, stops = np.flatnonzero(np.diff(is_near, prepend=False, append=False)).reshape(-1, 2).T
    return [mesh(low, high) for low, high in zip(survey[starts], survey[stops - 1], strict=True)]
