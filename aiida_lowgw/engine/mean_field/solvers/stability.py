"""Whether a converged determinant is a minimum, and the way down if it is not."""

from __future__ import annotations

import numpy as np

from ...runtime.arrays import Array
from ...system import HARTREE
from ..determinant import Determinant
from ..field import FieldOf
from ..potential import Potential
from .hessian import Hessian, Rotation

FLAT = 2e-4  # Ha; less curvature is that of turning a whole atom or a linear molecule on the grid
ANGLES = (0.1, 0.25, 0.5, 1.0, 2.0)  # tangents of the rotations that are tried along a way down
SCREENED_OCCUPIED, SCREENED_EMPTY = 5, 12
LOCAL_SAFETY = 1.5  # times the local kernel, for gradient corrections and the orbitals outside the screen
LOCAL_MARGIN, EXCHANGE_MARGIN = 0.5 / HARTREE, 2.0 / HARTREE  # the second is per unit of exact exchange


def _slater_kernel(density: Array) -> Array:
    """∂v_x / ∂ρ of one spin, for the local exchange of that spin's density."""
    return -((6 / np.pi) ** (1 / 3)) / 3 * (density + 1e-10) ** (-2 / 3)


def screened_curvature(state: Determinant, potential: Potential) -> float:
    """A cautious estimate of the lowest curvature of a closed shell, from the orbitals next to the gap.

    It is that of flipping spins, ε_a − ε_i − a [(ij|ab) + (ib|ja)] + 2 (ia|f_x|jb), less a margin. Rotations that keep
    the shell closed cost Hartree energy on top of that.
    """
    if not state.is_aufbau:
        return -np.inf
    ((energies, vectors),), (count,), space = state.spectra, state.counts, state.space
    holes, particles = slice(max(0, count - SCREENED_OCCUPIED), count), slice(count, count + SCREENED_EMPTY)
    occupied, empty = (space.algebra.whole(space.orthonormal @ vectors[:, side]) for side in (holes, particles))
    gaps = energies[particles] - energies[holes, None]
    hessian = np.diag(gaps.ravel())
    short_range, long_range, omega = potential.setup.functional.exact_exchange
    if (short_range or long_range) and gaps.size:
        direct, exchange = potential.two_electron.pair_integrals(occupied, empty)
        attraction = direct.transpose(0, 2, 1, 3).reshape(hessian.shape)
        # Two charges that attract each other with J keep about this share of it under erf(ωr) / r.
        kept = omega / np.sqrt(omega**2 + np.pi / 4 * attraction.diagonal() ** 2)
        shares = np.sqrt(np.abs(short_range + long_range * kept))
        hessian -= np.outer(shares, shares) * (attraction + exchange.transpose(0, 3, 2, 1).reshape(hessian.shape))
    if potential.grid:
        local = potential.grid.pair_integrals(_slater_kernel, state.factors[0] / 2**0.5, occupied, empty)
        hessian += 2 * LOCAL_SAFETY * max(0.0, 1 - short_range) * local
    margin = LOCAL_MARGIN + EXCHANGE_MARGIN * (short_range + long_range / 4)
    return space.team.broadcast(float(np.linalg.eigvalsh(hessian).min(initial=np.inf))) - margin


def step_down(hessian: Hessian, mode: Rotation, potential: FieldOf) -> Determinant | None:
    """The lowest determinant along a direction of negative curvature; None if the energy rises after all."""
    best = None
    for sign in (1, -1):
        for angle in ANGLES:
            trial = hessian.space.determinant(hessian.rotated(mode, sign * angle), potential)
            if trial.energy >= (best or hessian.state).energy:
                break
            best = trial
        if best:
            break
    return best
