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
from ..integrals.stage import Integrals
from ..integrals.tensor import Tensor
from ..integrals.tiling import Tiling
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, multiply, product
from ..linalg.stored import MatrixStack
from ..numerics import Numerics
from ..runtime.arrays import Array
from ..runtime.log import log
from ..runtime.storage import StageFile, WorkFile
from ..runtime.team import Team
from ..separable.factorised import rounded
from ..task import Task
from .dielectric import Screen, screen_with_upper

NEGLIGIBLE = 36.0  # exp(−36) is lost in a sum of doubles


@dataclass(frozen=True)
class Propagator:
    """G(iτ) = Σ_m C_m exp(−x_m τ) C_mᵀ over some orbitals, with distances x_m ≥ 0 that rise or fall."""

    coefficients: Matrix
    distances: Array

    @classmethod
    def of(cls, channel: Channel, orbitals: slice, origin: float) -> Propagator:
        return cls(channel.coefficients[:, orbitals], np.abs(channel.energies[orbitals] - origin))

    @classmethod
    def both(cls, channel: Channel) -> tuple[Propagator, Propagator]:
        """The occupied and the unoccupied part, from mid-gap, so that no exponential grows."""
        split = channel.occupied
        return (
            cls.of(channel, slice(channel.frozen, split), channel.midgap),
            cls.of(channel, slice(split, None), channel.midgap),
        )

    def alive(self, time: float, negligible: float = NEGLIGIBLE) -> slice:
        """The orbitals that have not decayed."""
        found = np.flatnonzero(self.distances * time < negligible)
        return slice(found[0], found[-1] + 1) if len(found) else slice(0)

    def factor(self, time: float) -> Matrix:
        """F with G(iτ) = F Fᵀ."""
        alive = self.alive(time)
        return self.coefficients[:, alive] * np.exp(-self.distances[alive] * time / 2).astype(self.coefficients.dtype)


@dataclass(frozen=True)
class InTime:
    """ε⁻¹ − 1 at some imaginary times, so that W̃ᶜ(iτ) = Uᵀ (ε⁻¹ − 1) U."""

    times: Array
    transform: Array
    """From the frequencies of `w` to those times."""
    w: MatrixStack
    name: str
    """Of the sum that it enters, for its saved progress."""


@dataclass
class Contraction(ABC):
    PROGRESS_FORMAT: ClassVar[str] = ""
    """Changes whenever its χ⁰ on disk comes to mean something else, so that none is resumed from."""

    algebra: Algebra
    task: Task
    integrals: Integrals
    grid: Grid
    channels: Sequence[Channel]
    folder: Path
    file: StageFile
    """The screening stage's, with the `kept_units`."""
    subspace: MatrixStack | None = None
    """The rows Q of the static subspace, if W lives in one."""
    variant: str = ""
    """What sets its saved progress apart from that of the same task with other energies."""
    flops: list[float] = field(default_factory=list)
    """This rank's share of the matrix products that were spent on χ⁰."""
    skipped: list[float] = field(default_factory=list)
    """The relative norm of the blocks that it has skipped, for each part of χ⁰."""

    @property
    def team(self) -> Team:
        return self.algebra.team

    @property
    def tensor(self) -> Tensor:
        return self.integrals.tensor

    @property
    def label(self) -> str:
        """Saved progress counts only if it has the same."""
        return self.task.fingerprint + self.variant

    @property
    def size(self) -> int:
        """Of W."""
        return self.subspace.panels.shape[0] if self.subspace else self.integrals.size

    @staticmethod
    def precision_for(numerics: Numerics, grid: Grid) -> type:
        """Of the large products."""
        return np.float64

    @property
    def precision(self) -> type:
        return self.precision_for(self.task.numerics, self.grid)

    @property
    def is_single(self) -> bool:
        """Whether χ⁰ and W are stored in single precision."""
        return self.precision is np.float32

    @property
    def regions(self) -> list[Array]:
        """The columns of χ⁰ that belong to each region, if it has several."""
        return []

    @staticmethod
    def kept_units(numerics: Numerics, aux: Tiling) -> dict[str, Array]:
        """What it keeps from χ⁰ for Σ."""
        return {}

    def factor(self) -> Matrix | None:
        """The upper triangular matrix that turns its χ⁰ into U χ⁰ Uᵀ, or None if it is that already."""
        return None if self.subspace else self.integrals.factor(self.algebra)

    def screen(self) -> Screen:
        """From its χ⁰(iω) to ε⁻¹ − 1."""
        return screen_with_upper(self.factor())

    def whitening(self) -> Callable[[Matrix], Matrix]:
        """From rows (nm|P), which it destroys, to the b_nm in the space of W: U (nm|P), or Q U (nm|P)."""
        factor = self.integrals.factor(self.algebra)
        if not self.subspace:
            return lambda rows: multiply(rows, factor, transposed=True)
        if self.is_single:  # Q magnifies no rounding
            subspace = self.subspace.read(self.algebra, dtype=self.precision)
            return lambda rows: product(rounded(multiply(rows, factor, transposed=True), self.precision), subspace.T)
        both = multiply(self.subspace.read(self.algebra), factor)
        return lambda rows: product(rows, both.T)

    def static(self, roughly: bool) -> Matrix:
        """The upper triangle of −χ⁰(ω = 0), for every group, before `factor`; `roughly` to a few per cent."""
        raise NotImplementedError

    def make_room(self, doubles: float) -> None:  # noqa: B027
        """Let go of what it keeps from `static`, if that is in the way."""

    def fitted(self, left: Matrix, right: Matrix) -> Array:
        """The b_nm of the columns n and m of two sets of coefficients, from the separable form, in the space of W."""
        raise NotImplementedError

    def response(self, potentials: Array, frequency: int) -> Array:
        """−vᵀ χ⁰ v for some rows v in the space of W, from the separable form with no block of G skipped."""
        raise NotImplementedError

    def most_skipped(self) -> float:
        """The largest of `skipped` on any rank. All ranks call it together."""
        return max(self.team.gather(max(self.skipped, default=0.0)))

    def audit(self) -> dict[str, float]:
        """The relative error of χ⁰(iτ) from each approximation that it makes beyond the rows b."""
        return {}

    @property
    def relative_errors(self) -> dict[str, float]:
        """Those, as the screening stage found them for χ⁰(iω)."""
        return self.file.meta.get("relative_errors", {})

    @property
    def has_dropped_blocks(self) -> bool:
        return bool(self.task.numerics.filter) and self.tensor.pattern.occupancy < 1

    @property
    def is_approximate(self) -> bool:
        """Whether there is anything to audit."""
        return self.task.numerics.algorithm != "dense" or bool(self.subspace) or self.has_dropped_blocks

    @abstractmethod
    def polarizability(self, times: Array, out: MatrixStack, pending: list[tuple[int, int]]) -> None:
        """Write χ⁰_PQ(iτ) = −Σ_ia (ia|P) (ia|Q) exp(−(ε_a − ε_i) τ), at least for the `pending` (time, RI tile)."""


@dataclass
class SpaceTimeContraction(Contraction):
    """An algorithm that also sums Σ over orbitals at a cost that does not grow with their number."""

    def audit(self) -> dict[str, float]:
        return {"green_filter": max(self.skipped, default=0.0)} if self.task.numerics.green_filter else {}

    @abstractmethod
    def self_energy(self, levels: Matrix, greens: Sequence[Propagator], screened: InTime) -> Array:
        """Σ_n(iτ) = −Σ (nμ|P) G_μν(iτ) W̃ᶜ_PQ(iτ) (Q|νn), as [green, level, time]. `levels` are MO coefficients."""

    def _at_each_time(
        self, screened: InTime, shape: tuple[int, int], point: Callable[[float, Matrix], Array], reserve: float
    ) -> Array:
        """point(τ, ε⁻¹ − 1) along a last axis. A group takes one time, for which it needs a `reserve` of doubles."""
        count, path = len(screened.times), self.folder / f"far_{screened.name}.h5"
        sigma = WorkFile(self.team, path, self.label, {"sigma": [shape[0] * shape[1]] * count}).units("sigma")
        pending = sigma.pending(self.team)

        def save(k: int, w: Matrix) -> None:
            values = point(screened.times[pending[k]], w)
            log(f"Self-energy of the far orbitals at time {pending[k] + 1} of {count}")
            if self.algebra.group.rank == 0:
                sigma.write(pending[k], values)

        screened.w.run_on_combinations(self.algebra, screened.transform[pending], save, reserve, self.precision)
        return sigma.read_all((count, *shape)).transpose(1, 2, 0)
