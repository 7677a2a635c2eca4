"""Internal coordinates in which geomeTRIC moves the hydrogens and nothing else.

Its own way, delocalised coordinates with the other atoms constrained, takes several times the steps.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ...runtime.arrays import Array
from .optimiser import internal

STRETCH, BEND, TORSION, ANY_MOVE = 0.2, 0.15, 0.004, 0.001  # force constants of the first Hessian, in atomic units
STRAIGHT = np.radians(165)


class HydrogenCoordinates(internal.PrimitiveInternalCoordinates):
    """For each hydrogen a bond, an angle and a dihedral to fixed atoms, or x, y and z if there are none."""

    def __init__(self, molecule: Any, **_: Any) -> None:
        super().__init__(molecule)

    def makePrimitives(self, molecule: Any, *_: Any) -> None:  # noqa: N802
        positions, self._moves = molecule.xyzs[0], np.array(molecule.elem) == "H"
        molecule.build_topology()
        self._model: list[tuple[Any, float]] = []

        def bent(a: int, b: int, c: int) -> bool:
            return len({a, b, c}) == 3 and np.pi - STRAIGHT < internal.Angle(a, b, c).value(positions) < STRAIGHT

        for h in np.flatnonzero(self._moves).tolist():
            fixed = np.flatnonzero(~self._moves)
            parent = int(fixed[cdist(positions[[h]], positions[fixed]).argmin()])
            nearby = fixed[np.argsort(cdist(positions[[parent]], positions[fixed])[0], kind="stable")[:8]].tolist()
            frames = ((a, b) for a, b in combinations(nearby, 2) if bent(h, parent, a) and bent(parent, a, b))
            cartesian = [kind(h, w=1.0) for kind in (internal.CartesianX, internal.CartesianY, internal.CartesianZ)]
            bond, own = internal.Distance(h, parent), cartesian
            if frame := next(frames, None):
                own = [bond, internal.Angle(h, parent, frame[0]), internal.Dihedral(h, parent, *frame)]
                self._model.append((own[2], TORSION))
            self.Internals += own
            others = [a for a in molecule.topology.neighbors(parent) if bent(h, parent, a)]
            self._model += [(internal.Angle(h, parent, a), BEND / (1 + self._moves[a])) for a in others]
            self._model += [(bond, STRETCH), *((axis, ANY_MOVE) for axis in cartesian)]

    def derivatives(self, xyz: Array) -> Array:
        return super().derivatives(xyz) * self._moves[:, None]

    def guess_hessian(self, coords: Array) -> Array:
        """A valence force field, in these coordinates."""
        rows = np.array([np.sqrt(k) * term.derivative(coords).ravel() for term, k in self._model])
        rows = rows @ np.linalg.pinv(self.wilsonB(coords))
        return rows.T @ rows
