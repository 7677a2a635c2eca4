"""What describes an excitation: its strength, transitions, spin and symmetry, and where hole and electron are.

All but the strength and the transitions come from X alone, as the state Σ X_ia |i → a⟩.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...assignment.symmetry import group_of, transformed
from ...basis.molecule import build_mole
from ...basis.orbitals import Channel
from ...levels import label
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, dot
from ...mean_field.terms.one_electron import one_electron_matrix
from ...runtime.arrays import Array
from ...system import BOHR, HARTREE, System
from .amplitudes import least
from .kernels import sides

TRANSITIONS_SHOWN, LEAST_SHOWN = 5, 0.02
MOST_PAIRS, LEAST_WEIGHT = 24, 1e-4  # of the natural transition orbitals of a spin that describe a state
TRANSFERRED = 2.0  # Å between hole and electron, from which on charge counts as transferred
DIFFUSE = 3.0  # Å²; a Rydberg electron's mean square radius exceeds the hole's by more
SLOW = 0.75  # Ha; and it has less kinetic energy, which tells it from the π* of a large molecule
KEEPS_SYMMETRY = 0.9  # the least |⟨Φ|R|Φ⟩| of a ground state that has a symmetry of its own


@dataclass(frozen=True)
class Pairs:
    """Natural transition orbitals, as [AO, pair], with the heaviest first."""

    weights: Array
    holes: Array
    electrons: Array
    spins: Array

    @property
    def amplitudes(self) -> Array:
        """√(w_k w_l) between pairs of one spin, for a state of norm 1."""
        roots = np.sqrt(self.weights / self.weights.sum())
        return np.outer(roots, roots) * (self.spins[:, None] == self.spins)


class Describer:
    """Amplitudes are lists, with a matrix [i, a] for each of the `active` channels, which have transitions."""

    def __init__(self, algebra: Algebra, system: System, channels: Sequence[Channel], active: Sequence[int]) -> None:
        self._algebra, self._system, self._channels, self._active = algebra, system, channels, active
        self._sides, self._group = [sides(channels[spin]) for spin in active], group_of(system)
        mol, self._centre = build_mole(system, with_ecp=False), system.positions.mean(axis=0)
        with mol.with_common_origin(self._centre):
            self._position = [one_electron_matrix(algebra, mol, ["int1e_r"], axis) for axis in range(3)]
            self._square, self._kinetic, self._overlap = (
                one_electron_matrix(algebra, mol, [name]) for name in ("int1e_r2", "int1e_kin", "int1e_ovlp")
            )
        self._dipoles = [[holes.T @ (r @ empty) for holes, empty in self._sides] for r in self._position]

    def _times(self, matrix: Matrix, orbitals: Array) -> Array:
        return self._algebra.whole(matrix @ self._algebra.distributed(np.ascontiguousarray(orbitals)))

    def pairs(self, x: Sequence[Matrix], fewest: int) -> Pairs:
        algebra, parts = self._algebra, []
        for spin, (occupied, empty), own in zip(self._active, self._sides, x, strict=True):
            values, vectors = algebra.eigh(-(own @ own.T))
            holes, weights = vectors[:, :MOST_PAIRS], np.maximum(-values[:MOST_PAIRS], 1e-30)
            both = occupied @ holes, empty @ (own.T @ holes) / np.sqrt(weights)
            parts.append(
                [weights / sum(dot(one, one) for one in x), *map(algebra.whole, both), np.full(len(weights), spin)]
            )
        weights, holes, electrons, spins = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        kept = algebra.team.broadcast(np.argsort(-weights)[: max(fewest, (weights > LEAST_WEIGHT).sum())])
        return Pairs(weights[kept], holes[:, kept], electrons[:, kept], spins[kept])

    def transitions(self, plus: Sequence[Matrix], minus: Sequence[Matrix]) -> list[dict[str, Any]]:
        listed = []
        for weight, place, i, a in least(
            self._algebra, [-(p * m) for p, m in zip(plus, minus, strict=True)], TRANSITIONS_SHOWN
        ):
            channel = self._channels[spin := self._active[place]]
            indices = channel.frozen + i, channel.occupied + a
            hole, electron = (label(index, channel.occupied) for index in indices)
            one = {"occupied": hole, "unoccupied": electron, "weight": -weight, "indices": indices}
            listed += [one | {"spin": spin if len(self._channels) > 1 else None}] * (-weight > LEAST_SHOWN)
        return listed

    def strength(self, energy: float, plus: Sequence[Matrix], is_allowed: bool) -> dict[str, Any]:
        """The transition dipole has an arbitrary sign, so its largest component is made positive."""
        moment = np.array([sum(map(dot, along, plus)) for along in self._dipoles]) * is_allowed
        moment *= np.sqrt(self._channels[0].occupation) * np.sign(moment[np.abs(moment).argmax()])
        return {
            "energy": energy * HARTREE,
            "oscillator_strength": 2 / 3 * energy * float(moment @ moment),
            "transition_dipole": (moment * BOHR + 0.0).tolist(),
        }

    @cached_property
    def _of_ground_state(self) -> Array:
        """⟨Φ|R|Φ⟩ of the determinant, which is 1 for a closed shell."""
        result = np.ones(len(self._group.operations))
        for channel in self._channels if len(self._channels) > 1 and len(result) > 1 else ():
            if channel.occupied:
                occupied = self._algebra.whole(channel.coefficients[:, : channel.occupied])
                dual = self._times(self._overlap, occupied)
                result *= [np.linalg.det(dual.T @ moved) for moved in transformed(self._system, self._group, occupied)]
        return result

    def symmetry(self, pairs: Pairs) -> str | None:
        """None for a mixture, and where the ground state is one of a degenerate set."""
        both, count = np.hstack([pairs.holes, pairs.electrons]), len(pairs.weights)
        dual, ground = self._times(self._overlap, both), self._of_ground_state
        between = (dual.T @ moved for moved in transformed(self._system, self._group, both))
        overlaps = [(pairs.amplitudes * one[:count, :count] * one[count:, count:]).sum() for one in between]
        return self._group.irrep_of(np.sign(ground) * overlaps) if np.abs(ground).min() > KEEPS_SYMMETRY else None

    def extent(self, pairs: Pairs) -> dict[str, Any]:
        """The distance between the centres of hole and electron, their root-mean-square radii, and the character.

        Charge that moves both ways between two like halves has no such distance, but hole and electron are then on
        opposite sides: their covariance is negative.
        """
        weights, sides = pairs.amplitudes.diagonal(), (pairs.holes, pairs.electrons)
        places = np.array([[own.T @ self._times(r, own) for r in self._position] for own in sides]) * BOHR
        centres = np.einsum("sxkk,k->sx", places, weights)
        squares = [(own * self._times(self._square, own)).sum(axis=0) @ weights * BOHR**2 for own in sides]
        hole, electron = np.maximum(squares - np.square(centres).sum(axis=1), 0.0).tolist()
        covariance = float((pairs.amplitudes * places[0] * places[1]).sum() - centres[0] @ centres[1])
        distance = float(np.linalg.norm(centres[1] - centres[0]))
        kinetic = (pairs.electrons * self._times(self._kinetic, pairs.electrons)).sum(axis=0) @ weights
        apart = (distance**2 - 4 * min(covariance, 0.0)) ** 0.5
        character = "Rydberg" if electron - hole > DIFFUSE and kinetic < SLOW else "valence"
        if apart > max(TRANSFERRED, (hole**0.5 + electron**0.5) / 2):
            character = "charge transfer"
        return {"distance": distance, "hole_size": hole**0.5, "electron_size": electron**0.5, "character": character}

    @cached_property
    def _between_spins(self) -> Matrix:
        """⟨p α|q β⟩."""
        return self._channels[0].coefficients.T @ (self._overlap @ self._channels[1].coefficients)

    def spin_change(self, x: Sequence[Matrix]) -> float:
        """⟨S²⟩ less that of the ground state, for an open shell (Maurice and Head-Gordon, IJQC 56, 361)."""
        overlaps, amplitudes, total = self._between_spins, dict(zip(self._active, x, strict=True)), 0.0
        holes, empty = (
            [slice(c.frozen, c.occupied) for c in self._channels],
            [slice(c.occupied, None) for c in self._channels],
        )
        for spin, own in amplitudes.items():
            if count := self._channels[1 - spin].occupied:
                with_other = (overlaps.T.copy() if spin else overlaps)[:, :count]
                lost, gained = own.T @ with_other[holes[spin]], own @ with_other[empty[spin]]
                total += dot(lost, lost) - dot(gained, gained)
        if len(x) > 1:
            total -= 2 * dot(x[0], overlaps[holes[0], holes[1]] @ x[1] @ overlaps[empty[0], empty[1]].T)
        return total / sum(dot(own, own) for own in x)
