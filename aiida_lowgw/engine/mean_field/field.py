"""A potential at one density: what every way of computing it returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..linalg.matrix import Matrix


@dataclass(frozen=True)
class Field:
    """Matrices are between AOs."""

    energy: float
    """E_H + E_xc."""
    hartree: Callable[[], Matrix]
    """Gives J, which only the last cycle needs on its own. All ranks call it together."""
    total: list[Matrix]
    """J + v_xc of each spin channel, with a hybrid's share of exact exchange."""

    def plus(self, energy: float, matrices: Sequence[Matrix]) -> Field:
        """With a further term of exchange or correlation."""
        return Field(self.energy + energy, self.hartree, [a + b for a, b in zip(self.total, matrices, strict=True)])


FieldOf = Callable[[Sequence[Matrix]], Field]
"""From the factor F of each channel's density matrix F Fᵀ; a single channel holds both spins."""
