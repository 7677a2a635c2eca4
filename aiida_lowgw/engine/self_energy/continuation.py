"""Σᶜ_n(ω) on the real axis, from data on the imaginary one: by continuing W, or Σ itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.interpolate import CubicSpline

from ..grids.minimax import Grid, lorentzian
from ..runtime.arrays import Array
from ..system import HARTREE
from .elements import Elements
from .thiele import Thiele

PADE_PARAMETERS = 16
SPLINE_NODES = 200
WEAKEST_POLE = 1e-10  # Ha²; it moves no root by more than 0.3 meV
PADE_TIKHONOV = 1e-6


@dataclass(frozen=True)
class Sigma:
    """(ω, η) → Σᶜ(ω), broadened by η; and those of its poles that are known."""

    evaluate: Callable[[Array, float], Array]
    poles: Array

    def __call__(self, omega: Array, eta: float) -> Array:
        return self.evaluate(omega, eta)


class Continuation(ABC):
    HAS_TRUE_POLES: ClassVar[bool] = True
    """If not, a distant root may be an artefact, however heavy it is."""

    def __init__(self, grid: Grid, elements: Elements) -> None:
        self.grid, self.elements = grid, elements

    @staticmethod
    @abstractmethod
    def far_times(grid: Grid) -> Array:
        """The times at which it needs the far orbitals' sum."""

    @abstractmethod
    def sigma(self, level: int, energies: Array, variant: int = 0) -> Sigma:
        """Σᶜ of a level, with `energies` of all orbitals in G. Variants 1 and 2 are a little
        poorer than 0, so that their spread tells the error."""

    def bias(self, energy: float) -> float:
        """An error at this energy that all variants share."""
        return 1e-4 / HARTREE

    def edges(self, energies: Array) -> Array:
        """The edges of the far orbitals, which move rigidly."""
        return self.elements.edges + (energies - self.elements.energies)[[0, -1]]


class ContourDeformation(Continuation):
    """With x = ω − ε_m, and W_nm at real frequency from a Padé approximant in ω²:

    Σᶜ_n(ω) = −(1/π) Σ_m ∫ dω′ W_nm(iω′) x / (x² + ω′²) − Σ_{occ, x<0} W_nm(|x|) + Σ_{virt, x>0} W_nm(x)
    """

    def __init__(self, grid: Grid, elements: Elements) -> None:
        super().__init__(grid, elements)
        self._fits: dict[tuple[int, int], Thiele] = {}

    @staticmethod
    def far_times(grid: Grid) -> Array:
        return grid.laplace_rule[0]

    @cached_property
    def _integral(self) -> CubicSpline:
        """The weights of W(iω_k) in the integral, by ln(1 + |x| / gap). A pole at Ω gives 1 / (|x| + Ω)."""
        grid = self.grid
        u = np.linspace(0, np.log(2 + 3 * (grid.high + 10) / grid.low), SPLINE_NODES)
        return CubicSpline(u, -grid.from_frequencies(1 / (grid.low * np.expm1(u)[:, None] + grid.energies)))

    def _fit(self, level: int, variant: int) -> Thiele:
        if (level, variant) not in self._fits:
            w, points = self.elements.w[level], self.grid.points
            kept = np.delete(np.arange(points), [[], [0, points - 1], [points // 3, points // 2]][variant])
            noise = np.maximum(np.abs(w[:, 0]) * 1e-13, 1e-14)
            rest = w + self.elements.residues[level] @ lorentzian(self.grid.frequencies, self.elements.poles).T
            self._fits[level, variant] = Thiele.fit(
                -(self.grid.frequencies[kept] ** 2), rest[:, kept], len(kept), noise
            )
        return self._fits[level, variant]

    def sigma(self, level: int, energies: Array, variant: int = 0) -> Sigma:
        elements, spline, edges = self.elements, self._integral, self.edges(energies)
        near, sign = energies[elements.near], np.where(elements.occupied[elements.near], -1.0, 1.0)
        fit, (times, weights) = self._fit(level, variant), self.grid.laplace_rule
        # At x = 0 a residue takes over from a jump of the integral. They must cancel exactly, since
        # evGW0 ends at x = 0 for m = n; that is also why η sets in gradually.
        static = fit(np.zeros(len(near))) - elements.residues[level] @ (2 / elements.poles)
        mismatch = -2 * elements.w[level] @ spline(0.0) - static

        def integral(omega: Array, orbitals: Array) -> Array:
            x = omega[:, None] - near[orbitals]
            u = np.log1p(np.abs(x) / self.grid.low) / spline.x[1]
            interval = np.minimum(u.astype(int), SPLINE_NODES - 2)
            first, last = interval.min(initial=SPLINE_NODES), interval.max(initial=0) + 1
            table = spline.c[:, first:last] @ elements.w[level, orbitals].T
            offset = (u - interval) * spline.x[1]
            at = (interval - first) * len(orbitals) + np.arange(len(orbitals))
            value = np.zeros(x.shape)
            for coefficients in table:
                value = value * offset + coefficients.take(at)
            return (np.where(x * sign[orbitals] > 0, sign[orbitals], -sign[orbitals]) * value).sum(axis=1)

        def evaluate(omega: Array, eta: float) -> Array:
            crossed = np.where(sign > 0, near < omega.max(), near > omega.min())
            x = (omega[:, None] - near[crossed]) * sign[crossed]
            square = (x + 1j * np.minimum(x, eta) if eta else x) ** 2
            residues = fit(square, crossed) + mismatch[crossed]
            for column, strengths in enumerate(2 * elements.poles * elements.residues[level, crossed]):
                inside = x[:, column] > 0
                residues[inside, column] += 1 / (square[inside, column, None] - elements.poles**2) @ strengths
            total = np.where(x > 0, residues, 0) @ sign[crossed] + integral(omega, np.flatnonzero(crossed))
            total += _smooth(lambda mesh: integral(mesh, np.flatnonzero(~crossed)), omega, self.grid.low)
            for side, direction in enumerate((1, -1)):
                if np.isfinite(edges[side]):
                    distance = np.maximum(direction * (omega - edges[side]), 0)
                    total += direction * np.exp(-np.outer(distance, times)) @ (weights * elements.far[side, level])
            return total

        poles = near[:, None] + sign[:, None] * elements.poles
        return Sigma(evaluate, poles[elements.residues[level] > WEAKEST_POLE])


def _smooth(function: Callable[[Array], Array], omega: Array, clearance: float) -> Array:
    """Values of a function whose poles are `clearance` away from the range of ω, from few samples."""
    degree = int(8 + 8 * np.sqrt(np.ptp(omega) / clearance))
    if 2 * degree > len(omega):
        return function(omega)
    return np.polynomial.Chebyshev.interpolate(function, degree, (omega.min(), omega.max()))(omega)


class Pade(Continuation):
    """The paper's way: Σᶜ(iτ), its sine and cosine transforms, and a 16-parameter Padé approximant."""

    HAS_TRUE_POLES = False

    @staticmethod
    def far_times(grid: Grid) -> Array:
        return grid.times

    def bias(self, energy: float) -> float:
        """From the regularisation, and from the poles of Σ, which start one gap beyond the gap."""
        depth = float(np.abs(energy - self.elements.frontier).min())
        return (0.004 + min(0.04 * (depth / self.grid.low) ** 4, 0.004 * (depth * HARTREE) ** 2)) / HARTREE

    @cached_property
    def _transforms(self) -> tuple[Array, Array, Array]:
        grid = self.grid
        return (
            grid.inverse_cosine_transform(grid.times),
            grid.cosine_transform(PADE_TIKHONOV),
            grid.sine_transform(PADE_TIKHONOV),
        )

    def sigma(self, level: int, energies: Array, variant: int = 0) -> Sigma:
        elements, grid, (inverse, cosine, sine) = self.elements, self.grid, self._transforms
        occupied = elements.occupied
        lowest_empty = energies[~occupied].min(initial=energies.max() + grid.low)
        origin = (energies[occupied].max(initial=lowest_empty - grid.low) + lowest_empty) / 2
        terms = -elements.w[level] @ inverse.T * np.exp(-np.outer(np.abs(energies[elements.near] - origin), grid.times))
        far = elements.far[:, level] * np.exp(-np.outer(np.abs(self.edges(energies) - origin), grid.times))
        lesser = terms[occupied[elements.near]].sum(axis=0) + far[0]
        greater = terms[~occupied[elements.near]].sum(axis=0) + far[1]
        values = (cosine @ (lesser - greater) - 1j * sine @ (lesser + greater)) / 2
        count = min(PADE_PARAMETERS, grid.points)
        # The lowest frequencies: against points spread over the grid, they cut the error tenfold.
        used = (slice(count), slice(count - 2), slice(2, count + 2))[variant]
        fit = Thiele.fit(1j * grid.frequencies[used], values[None, used], len(values[used]), 1e-14)

        def evaluate(omega: Array, eta: float) -> Array:
            return fit((omega - origin + 1j * eta)[:, None])[:, 0]

        return Sigma(evaluate, np.empty(0))


CONTINUATIONS: dict[str, type[Continuation]] = {"w": ContourDeformation, "pade": Pade}
