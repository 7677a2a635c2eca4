"""Whether a geometry without forces is a saddle point, from a few more forces and no Hessian.

Conjugate gradients solve H x = b for random forces b. They cannot shrink the part of b along a mode of negative
curvature without meeting a direction of negative curvature. So a residual that has become small means a minimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from ...runtime.arrays import Array
from .optimiser import internal

FORCE_CONSTANTS = {  # of a valence force field, in atomic units; it only guides the search
    internal.Distance: 0.35,
    internal.Angle: 0.12,
    internal.LinearAngle: 0.05,
    internal.OutOfPlane: 0.02,
    internal.Dihedral: 0.006,
}
FLAT = 5e-4  # Ha/bohr², or 0.05 eV/Å²: the forces that a relaxation leaves can feign so much curvature
PROBE = 0.02  # bohr, by which an atom moves at most
LEFT_OVER = 0.3  # of the residual; b starts with about 10 along a torsion, and 1.5 along a stretch
MOST_PROBES = 12


def rigid_motions(positions: Array) -> Array:
    """An orthonormal basis of translations and rotations, as [coordinate, motion]."""
    motions = [np.broadcast_to(axis, positions.shape) for axis in np.eye(3)]
    motions += [np.cross(axis, positions - positions.mean(axis=0)) for axis in np.eye(3)]
    return scipy.linalg.orth(np.reshape(motions, (len(motions), -1)).T, rcond=1e-6)


def _scaled_modes(molecule: Any, positions: Array) -> Array:
    """The force field's vibrations as [coordinate, mode], scaled so that its Hessian is 1."""
    terms = internal.PrimitiveInternalCoordinates(molecule, connect=True).Internals
    rows = [np.sqrt(FORCE_CONSTANTS.get(type(term), 0)) * term.derivative(positions).ravel() for term in terms]
    vibrations = scipy.linalg.null_space(rigid_motions(positions).T)
    strains = np.array(rows) @ vibrations
    curvatures, modes = np.linalg.eigh(strains.T @ strains)
    return vibrations @ modes / np.sqrt(curvatures + 2 * FLAT)


def way_down(molecule: Any, positions: Array, gradient: Array, gradient_at: Callable[[Array], Array]) -> Array | None:
    """A move of negative curvature, in which the fastest atom goes 1 bohr; None at a minimum."""
    modes = _scaled_modes(molecule, positions)
    residual = modes.T @ np.random.default_rng(0).standard_normal(positions.size)
    direction, size = residual, residual @ residual
    for _ in range(min(MOST_PROBES, len(residual))):
        move = (modes @ direction).reshape(positions.shape)
        fastest = np.linalg.norm(move, axis=1).max()
        image = (gradient_at(positions + PROBE * move / fastest) - gradient) * fastest / PROBE
        image = modes.T @ (image + FLAT * move).ravel()
        if (curvature := direction @ image) <= 0:
            return move / fastest * (-1 if np.vdot(move, gradient) > 0 else 1)
        residual, before = residual - size / curvature * image, size
        if (size := residual @ residual) < LEFT_OVER**2:
            break
        direction = residual + size / before * direction
    return None
