"""The quasiparticle energies of 1s levels, whose residues take W_nm at real frequencies.

Σᶜ_n(ω) is the contour deformation's integral, less Σ_m W_nm(ε_m − ω + iη) over the occupied m above ω.

With too little exact exchange, G0W0 puts a level's satellites where its main line should be. Hedin's shift moves
all poles of G by the level's own correction Δ, and the satellites with them. The root is then ε_n + Δ, with
Δ = Σx_n − v_xc,n + Re Σᶜ_n(ε_n). Unlike evGW0, that needs W only below the absorption edge, where it is smooth.
"""

from __future__ import annotations

import numpy as np

from ...runtime.arrays import Array
from ...runtime.log import log
from ...self_energy import quasiparticle as qp
from ...self_energy.continuation import ContourDeformation
from ...self_energy.g0w0 import search_mesh
from ...system import HARTREE
from .real_axis import Dielectric

BROADENINGS = np.array([0.05, 0.3, 1.0]) / HARTREE  # η; the larger ones are tried where no root is found
CONTINUED_UP_TO = 15.0 / HARTREE  # orbitals so near to the level guide the search, with their continued W
NEWTON_STEPS, LONGEST_STEP, LAST_STEP = 8, 1.0 / HARTREE, 5e-3 / HARTREE
LEAST_WEIGHT = 0.3  # Z of a root that is reported at all
OFF_THE_POLE = np.arange(4, 40, 4) * qp.SLOPE_STEP  # distances below ε_n, at which Σᶜ_n(ε_n) may be taken


def _first_guess(continuation: ContourDeformation, level: int) -> float:
    elements = continuation.elements
    is_close = elements.energies[elements.near] < elements.energies[elements.levels[level]] + CONTINUED_UP_TO
    sigma, omega = continuation.partial_sigma(level, is_close), search_mesh(elements, level)
    peak = qp.spectral_peak(sigma, elements.static[level], omega)
    return peak.energy if peak else float(elements.energies[elements.levels[level]])


class RealSigma:
    """Σᶜ of some `levels`, from their `rows` b_nm with the occupied orbitals, at the broadening η."""

    def __init__(
        self, continuation: ContourDeformation, dielectric: Dielectric, rows: Array, levels: Array, eta: float
    ) -> None:
        self.continuation, self.levels, self.team = continuation, levels, dielectric.algebra.team
        self._dielectric, self._rows, self._eta, self._solutions = dielectric, rows, eta, rows.astype(complex)
        none = np.zeros(len(continuation.elements.near), bool)
        self._integrals = [continuation.partial_sigma(n, none) for n in levels]

    def __call__(self, omega: Array, is_wanted: Array) -> tuple[Array, Array]:
        """Re Σᶜ and its slope for each level at its ω."""
        distances, count = self.continuation.elements.energies[: self._rows.shape[1]] - omega[:, None], len(omega)
        n, m = np.nonzero((distances > 0) & is_wanted[:, None])
        with self.team.step():
            values, slopes, self._solutions[n, m] = self._dielectric.screened(
                self._rows[n, m], distances[n, m] + 1j * self._eta, self._solutions[n, m]
            )
        sides = np.array([-1, 1]) * qp.SLOPE_STEP
        around = np.array([integral(x + sides, 0.0) for integral, x in zip(self._integrals, omega, strict=True)])
        slope = np.diff(around)[:, 0] / (2 * qp.SLOPE_STEP) + np.bincount(n, slopes.real, count)
        return around.mean(axis=1) - np.bincount(n, values.real, count), slope


def _newton(sigma: RealSigma) -> tuple[Array, Array]:
    """The roots and their Z; NaN where there is none."""
    levels, team, static = sigma.levels, sigma.team, sigma.continuation.elements.static[sigma.levels]
    omega = np.array([_first_guess(sigma.continuation, n) for n in levels])
    weights, is_open = np.full(len(levels), np.nan), np.ones(len(levels), bool)
    for _ in range(NEWTON_STEPS):
        values, slopes = sigma(omega := team.broadcast(omega), is_open)
        z = 1 / (1 - slopes)
        steps = team.broadcast(is_open * np.clip(z, qp.MIN_WEIGHT, 1) * (static + values - omega))
        omega, weights[is_open] = omega + np.clip(steps, -LONGEST_STEP, LONGEST_STEP), z[is_open]
        log(f"Core levels: the largest step is {np.abs(steps).max() * HARTREE:.4f} eV")
        if not (is_open := np.abs(steps) > LAST_STEP).any():
            break
    return np.where(is_open, np.nan, omega), weights


def _with_hedins_shift(sigma: RealSigma) -> tuple[Array, Array]:
    """Likewise. The integral and the residues each jump at an ε_m, so Σᶜ is taken a little way from all of those."""
    elements = sigma.continuation.elements
    own = elements.energies[elements.levels[sigma.levels]]
    clearances = np.abs((own[:, None] - OFF_THE_POLE)[..., None] - elements.energies).min(axis=2)
    offsets = OFF_THE_POLE[clearances.argmax(axis=1)]
    values, slopes = sigma(own - offsets, np.ones(len(own), bool))
    return elements.static[sigma.levels] + values + offsets * slopes, 1 / (1 - slopes)


def solve(
    is_shifted: bool, continuation: ContourDeformation, dielectric: Dielectric, rows: Array, levels: Array
) -> Array:
    """For each level: its energy, Z, and the η that it took. The energy is NaN where there is no root."""
    results, find = np.full((len(levels), 3), np.nan), _with_hedins_shift if is_shifted else _newton
    for eta in BROADENINGS:
        if len(k := np.flatnonzero(np.isnan(results[:, 0]))):
            sigma = RealSigma(continuation, dielectric, rows[k], levels[k], eta)
            roots, z = sigma.team.broadcast(find(sigma))
            results[k, 0], results[k, 1], results[k, 2] = np.where((z > LEAST_WEIGHT) & (z < 1), roots, np.nan), z, eta
    return results
