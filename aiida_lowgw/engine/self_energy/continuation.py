"""Σᶜ_n(ω) on the real axis, from data on the imaginary one: by continuing W, or Σ itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, Protocol

import numpy as np
import scipy

from ..grids.minimax import Grid, lorentzian
from ..runtime.arrays import Array
from ..system import HARTREE
from .contour import Contour, spline_table
from .elements import Elements
from .thiele import Thiele

PADE_PARAMETERS = 16
SPLINE_NODES = 200
SMOOTH_FROM = 60  # frequencies, from which on the orbitals that none of them crosses are interpolated
WEAKEST_POLE = 1e-10  # Ha²; it moves no root by more than 0.3 meV
DEEP, DEEP_ERROR, DEEP_SHARE = (30.0, 100.0), 0.6, 2e-3  # eV from the gap over which an error of so many eV sets in
THREADED_FROM = 300  # near orbitals; with fewer, the compiled sums are too short for threads to gain
PADE_TIKHONOV = 1e-6
NOISE, RELATIVE_NOISE = 1e-14, 1e-13  # of values on the imaginary axis, which no approximant needs to follow


class Sigma(Protocol):
    """The self-energy of one level."""

    def __call__(self, omega: Array, eta: float) -> Array:
        """Σᶜ(ω), broadened by η."""

    def poles(self) -> Array:
        """Those that are known."""


class Continuation(ABC):
    HAS_TRUE_POLES: ClassVar[bool] = True
    """If not, a distant root may be an artefact, however heavy it is."""

    def __init__(self, grid: Grid, elements: Elements) -> None:
        self.grid, self.elements = grid, elements
        self.workers = None if len(elements.near) >= THREADED_FROM else 1
        """The threads that should share its levels; None for all."""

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
        self._contours: dict[tuple[int, int], Contour] = {}

    @staticmethod
    def far_times(grid: Grid) -> Array:
        return grid.halved.laplace_rule[0]

    @cached_property
    def _integral(self) -> scipy.interpolate.CubicSpline:
        """The weights of W(iω_k) in the integral, by ln(1 + |x| / gap). A pole at Ω gives 1 / (|x| + Ω)."""
        grid = self.grid
        u = np.linspace(0, np.log(2 + 3 * (grid.high + 10) / grid.low), SPLINE_NODES)
        return scipy.interpolate.CubicSpline(
            u, -grid.from_frequencies(1 / (grid.low * np.expm1(u)[:, None] + grid.energies))
        )

    @cached_property
    def _signs(self) -> Array:
        return np.where(self.elements.occupied[self.elements.near], -1.0, 1.0)

    @cached_property
    def _table(self) -> Array:
        return spline_table(self._integral)

    def bias(self, energy: float) -> float:
        """Deep levels need W at real frequencies that no continuation reaches."""
        depth = float(np.abs(energy - self.elements.frontier).min()) * HARTREE
        return (
            super().bias(energy)
            + max(np.interp(depth, DEEP, [0, DEEP_ERROR]), DEEP_SHARE * (depth - DEEP[1])) / HARTREE
        )

    def _beyond_low_poles(self, level: int, variant: int) -> Thiele:
        """W_nm without its known poles, as an approximant in ω². Variants 1 and 2 leave out two frequencies."""
        elements, frequencies, count = self.elements, self.grid.frequencies, self.grid.points
        kept = np.delete(np.arange(count), [[], [0, count - 1], [count // 3, count // 2]][variant])
        noise = np.maximum(np.abs(elements.w[level][:, 0]) * RELATIVE_NOISE, NOISE)
        rest = elements.w[level] + elements.residues[level] @ lorentzian(frequencies, elements.poles).T
        return Thiele.fit(-(frequencies[kept] ** 2), rest[:, kept], len(kept), noise)

    def _contour(self, level: int, variant: int, continued: Array | bool = True) -> Contour:
        """Only the near orbitals that are `continued` get their residues."""
        elements, grid = self.elements, self.grid
        w, residues, fit = elements.w[level], elements.residues[level], self._beyond_low_poles(level, variant)
        # At x = 0 a residue takes over from a jump of the integral. They must cancel exactly, since
        # evGW0 ends at x = 0 for m = n; that is also why η sets in gradually.
        static = fit(np.zeros(len(w))) - residues @ (2 / elements.poles)
        mismatch = -2 * w @ self._integral(0.0) - static
        fit, mismatch = Thiele(fit.nodes, fit.coefficients * continued), mismatch * continued
        residues = residues * np.reshape(continued, (-1, 1))
        arrays = {"w": w, "signs": self._signs, "mismatch": mismatch, "residues": residues, "energies": elements.poles}
        return Contour(self._integral.x[1], grid.low, fit, spline=self._table, **arrays)

    def sigma(self, level: int, energies: Array, variant: int = 0) -> Sigma:
        contour = self._contours.get((level, variant)) or self._contour(level, variant)
        if not variant:  # evGW0 asks for it in every cycle
            self._contours[level, variant] = contour
        return self._sigma(contour, level, energies)

    def partial_sigma(self, level: int, continued: Array) -> Sigma:
        """Σᶜ without the residues of the near orbitals that are not `continued`."""
        return self._sigma(self._contour(level, 0, continued), level, self.elements.energies)

    def _sigma(self, contour: Contour, level: int, energies: Array) -> Sigma:
        elements, near = self.elements, energies[self.elements.near]
        grid = self.grid if elements.far.shape[-1] == self.grid.points else self.grid.halved  # 0.2.0 took all points
        far = FarSigma(self.edges(energies), elements.far[:, level], *grid.laplace_rule)
        is_coupled = elements.residues[level] > WEAKEST_POLE
        return ContourSigma(contour, near, self._signs, elements.poles, is_coupled, far, self.grid.low)


@dataclass(frozen=True)
class FarSigma:
    """The far orbitals' part of Σᶜ: a Laplace transform of their sum in imaginary time, on each side."""

    edges: Array
    in_time: Array
    times: Array
    weights: Array

    def __call__(self, omega: Array) -> Array:
        total = np.zeros(len(omega))
        for direction, edge, values in zip((1, -1), self.edges, self.in_time, strict=True):
            if np.isfinite(edge):
                distance = np.maximum(direction * (omega - edge), 0)
                total += direction * np.exp(-np.outer(distance, self.times)) @ (self.weights * values)
        return total


@dataclass(frozen=True)
class ContourSigma:
    contour: Contour
    near: Array
    """ε_m of the near orbitals."""
    signs: Array
    """−1 for those that are occupied."""
    low_poles: Array
    """Ω_s of W."""
    is_coupled: Array
    """Whether W_nm has the pole s, as [m, s]."""
    far: FarSigma
    gap: float

    def _near(self, omega: Array, eta: float) -> Array:
        """An orbital that no ω crosses has no residue, and its smooth term needs few samples."""
        contour, near, every = self.contour, self.near, np.arange(len(self.near))
        if len(omega) < SMOOTH_FROM:
            return contour(near, every, omega, eta)
        crossed = np.where(self.signs > 0, near < omega.max(), near > omega.min())
        smooth = _smooth(partial(contour, near, every[~crossed]), omega, self.gap)
        return contour(near, every[crossed], omega, eta) + smooth

    def __call__(self, omega: Array, eta: float) -> Array:
        return self._near(omega, eta) + self.far(omega)

    def poles(self) -> Array:
        return (self.near[:, None] + self.signs[:, None] * self.low_poles)[self.is_coupled]


def _smooth(function: Callable[[Array], Array], omega: Array, clearance: float) -> Array:
    """Values of a function whose poles are `clearance` away from the range of ω, from few samples."""
    degree = int(8 + 8 * np.sqrt(np.ptp(omega) / clearance))
    if 2 * degree > len(omega):
        return function(omega)
    return np.polynomial.Chebyshev.interpolate(function, degree, (omega.min(), omega.max()))(omega)


@dataclass(frozen=True)
class PadeSigma:
    fit: Thiele
    midgap: float

    def __call__(self, omega: Array, eta: float) -> Array:
        return self.fit((omega - self.midgap + 1j * eta)[:, None])[:, 0]

    def poles(self) -> Array:
        return np.empty(0)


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

    def _midgap(self, energies: Array) -> float:
        occupied, gap = self.elements.occupied, self.grid.low
        lowest_empty = energies[~occupied].min(initial=energies.max() + gap)
        return float(energies[occupied].max(initial=lowest_empty - gap) + lowest_empty) / 2

    def _in_time(self, level: int, energies: Array, midgap: float) -> tuple[Array, Array]:
        """Σᶜ(iτ) from the occupied orbitals, and from the empty ones."""
        elements, inverse, occupied = self.elements, self._transforms[0], self.elements.occupied[self.elements.near]

        def green(orbital_energies: Array) -> Array:
            return np.exp(-np.outer(np.abs(orbital_energies - midgap), self.grid.times))

        near = -elements.w[level] @ inverse.T * green(energies[elements.near])
        far = elements.far[:, level] * green(self.edges(energies))
        return near[occupied].sum(axis=0) + far[0], near[~occupied].sum(axis=0) + far[1]

    def sigma(self, level: int, energies: Array, variant: int = 0) -> Sigma:
        midgap, (_, cosine, sine) = self._midgap(energies), self._transforms
        lesser, greater = self._in_time(level, energies, midgap)
        values = (cosine @ (lesser - greater) - 1j * sine @ (lesser + greater)) / 2
        count = min(PADE_PARAMETERS, self.grid.points)
        # The lowest frequencies: against points spread over the grid, they cut the error tenfold.
        used = (slice(count), slice(count - 2), slice(2, count + 2))[variant]
        fit = Thiele.fit(1j * self.grid.frequencies[used], values[None, used], len(values[used]), NOISE)
        return PadeSigma(fit, midgap)


CONTINUATIONS: dict[str, type[Continuation]] = {"w": ContourDeformation, "pade": Pade}
