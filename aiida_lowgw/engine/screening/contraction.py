"""The one idea behind every algorithm: contract (μν|P) with G(iτ), for χ⁰ and for Σ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np

from ..basis.orbitals import Channel
from ..grids.minimax import Grid
from ..integrals.matrix_stack import MatrixStack
from ..integrals.stage import Integrals
from ..integrals.tensor import Tensor
from ..integrals.tiling import Tiling
from ..job import Job
from ..runtime.arrays import Array
from ..runtime.storage import StageFile
from ..runtime.team import Team
from ..settings import Settings

NEGLIGIBLE = 36.0  # exp(−36) is lost in a sum of doubles
GREEN_FILTER = 0.01  # times `filter`: products of the two G so far below their largest are dropped


@dataclass(frozen=True)
class Propagator:
    """G(iτ) = Σ_m C_m exp(−x_m τ) C_mᵀ over some orbitals, with distances x_m ≥ 0."""

    coefficients: Array
    distances: Array

    @classmethod
    def of(cls, channel: Channel, orbitals: slice, origin: float) -> Propagator:
        return cls(channel.coefficients[:, orbitals], np.abs(channel.energies[orbitals] - origin))

    @classmethod
    def both(cls, channel: Channel) -> tuple[Propagator, Propagator]:
        """The occupied and the unoccupied part, from mid-gap, so that no exponential grows."""
        split = channel.occupied
        return cls.of(channel, slice(split), channel.midgap), cls.of(channel, slice(split, None), channel.midgap)

    def factor(self, time: float) -> Array:
        """F with G(iτ) = F Fᵀ."""
        alive = self.distances * time < NEGLIGIBLE
        return self.coefficients.compress(alive, axis=1) * np.exp(-self.distances[alive] * time / 2).astype(
            self.coefficients.dtype
        )


@dataclass
class Contraction(ABC):
    PROGRESS_FORMAT: ClassVar[str] = ""
    """Changes whenever its χ⁰ on disk comes to mean something else, so that none is resumed from."""

    team: Team
    job: Job
    integrals: Integrals
    grid: Grid
    channels: Sequence[Channel]
    folder: Path
    file: StageFile
    """The screening stage's, with the `kept_units`."""
    flops: list[float] = field(default_factory=list)
    """Of the matrix products that this rank has spent on χ⁰."""

    @property
    def fingerprint(self) -> str:
        return self.job.fingerprint()

    @property
    def tensor(self) -> Tensor:
        return self.integrals.tensor

    @property
    def precision(self) -> type:
        """Of the large products."""
        return np.float64

    @staticmethod
    def kept_units(settings: Settings, aux: Tiling) -> dict[str, Array]:
        """What it keeps from χ⁰ for Σ."""
        return {}

    def factor(self) -> Array | None:
        """The upper triangular matrix that turns its χ⁰ into U χ⁰ Uᵀ, or None if it is that already."""
        return self.integrals.factor()

    def as_screened(self, occupied: Array, empty: Array, exact: Array) -> Array:
        """The `exact` U (ia|P) of the columns i and a of two sets of coefficients, as they entered χ⁰."""
        return exact

    @abstractmethod
    def polarizability(self, times: Array, out: MatrixStack) -> None:
        """Write those χ⁰_PQ(iτ) = −Σ_ia (ia|P) (ia|Q) exp(−(ε_a − ε_i) τ) that are pending in `out`."""


@dataclass
class SpaceTimeContraction(Contraction):
    """An algorithm that also sums Σ over orbitals at a cost that does not grow with their number."""

    def pays_for(self, pairs: int) -> bool:
        """Whether that sum is cheaper than W_nm of so many pairs (n, m)."""
        return pairs > 0

    @abstractmethod
    def self_energy(
        self, levels: Array, greens: Sequence[Propagator], times: Array, w: Callable[[int], Array]
    ) -> Array:
        """Σ_n(iτ) = −Σ (nμ|P) G_μν(iτ) W̃ᶜ_PQ(iτ) (Q|νn), as [green, level, time].

        `levels` are MO coefficients, and w(j) is ε⁻¹ − 1 at times[j], so that W̃ᶜ = Uᵀ w U.
        """
