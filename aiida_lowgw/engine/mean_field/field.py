"""A potential at one density: what every term, and every way of computing it, returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..linalg.matrix import Matrix


@dataclass(frozen=True)
class Field:
    """Matrices are between AOs."""

    energy: float
    total: list[Matrix]
    """The potential of each spin channel."""
    outside_vxc: Callable[[], Matrix]
    """Gives the part that is not v_xc, such as J, which only the last cycle needs. All ranks call it together."""

    def __add__(self, other: Field) -> Field:
        first, second = self.outside_vxc, other.outside_vxc
        total = [a + b for a, b in zip(self.total, other.total, strict=True)]
        return Field(self.energy + other.energy, total, lambda: first() + second())

    def vxc(self) -> list[Matrix]:
        """With a hybrid's share of exact exchange."""
        rest = self.outside_vxc()
        return [matrix - rest for matrix in self.total]


FieldOf = Callable[[Sequence[Matrix]], Field]
"""From the factor F of each channel's density matrix F Fᵀ; a single channel holds both spins."""
