"""`dense`: integrals in the MO basis, and one SYRK per point. O(N⁴), and the fastest when small.

Each group keeps a share of the transitions, and adds their part to χ⁰ at every time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..basis.orbitals import Channel
from ..integrals.orbital_pairs import OrbitalPairs
from ..linalg.algebra import BUFFERS
from ..linalg.matrix import Matrix, add_gram
from ..linalg.stored import MatrixStack, Spool
from ..runtime.arrays import Array
from ..runtime.log import log
from .contraction import NEGLIGIBLE, Contraction

ROWS = 2048  # transitions per SYRK


@dataclass
class Transitions:
    """This group's share, in batches. In each, those that decay first come last."""

    orbitals: list[tuple[int, Array, Array]]
    """For each batch: the spin, and i and a of each row."""
    rows: Spool
    """(ia|P), or b_ia in the static subspace."""
    in_subspace: bool = False


class Dense(Contraction):
    _kept: Transitions | None = None

    def _spool(self) -> Spool:
        size = self.size
        return Spool(self.team, self.folder, self.algebra.share(2 * size * (size + ROWS)) + BUFFERS)

    def batches(self, channel: Channel) -> Iterator[tuple[Array, Array, Matrix]]:
        """This group's transitions: their i, their a and their (ia|P)."""
        split, energies = channel.occupied, channel.energies

        def orbitals(pairs: Array) -> tuple[Array, Array]:
            i, a = np.divmod(pairs, len(energies) - split)
            return channel.frozen + i, split + a

        def rising(batch: range) -> Array:
            pairs = np.arange(batch.start * (len(energies) - split), batch.stop * (len(energies) - split))
            i, a = orbitals(pairs)
            return pairs[np.argsort(energies[a] - energies[i], kind="stable")]

        sides = channel.coefficients[:, channel.frozen : split], channel.coefficients[:, split:]
        for pairs, matrix in OrbitalPairs(self.algebra, self.tensor, *sides, chosen=rising):
            yield *orbitals(pairs), matrix
            del matrix

    def transitions(self) -> Iterator[tuple[Array, Matrix]]:
        """Batches of ε_a − ε_i and their rows. The rows are computed once, whatever the energies become."""
        if self._kept is None:
            self._kept = Transitions([], self._spool())
            for spin, channel in enumerate(self.channels):
                for i, a, matrix in self.batches(channel):
                    self._kept.orbitals.append((spin, i, a))
                    self._kept.rows.append(matrix)
                    del matrix
        if self.subspace and not self._kept.in_subspace:
            whiten, projected = self.whitening(), self._spool()
            for matrix in self._kept.rows.drain():
                projected.append(whiten(matrix))
                del matrix
            self._kept = Transitions(self._kept.orbitals, projected, in_subspace=True)
        return (
            (self.channels[spin].energies[a] - self.channels[spin].energies[i], matrix)
            for (spin, i, a), matrix in zip(self._kept.orbitals, self._kept.rows, strict=True)
        )

    def make_room(self, doubles: float) -> None:
        if self.team.common_room() < doubles:
            self._kept = None

    def weighted_sum(self, weight: Callable[[Array], Array]) -> Matrix:
        """The upper triangle of Σ_ia occupation × weight(ε_a − ε_i) (ia|P) (ia|Q), for every group."""
        algebra, batches, size = self.algebra, self.transitions(), self.size
        total = algebra.zeros((size, size))
        for differences, matrix in batches:
            weights = weight(differences)
            alive = int(np.flatnonzero(weights).max(initial=-1)) + 1
            for rows in (slice(start, min(start + ROWS, alive)) for start in range(0, alive, ROWS)):
                add_gram(total, matrix[rows] * np.sqrt(weights[rows, None]), self.channels[0].occupation)
            self.flops.append(algebra.share(alive * size**2))
        return algebra.complete(total)

    def static(self, roughly: bool) -> Matrix:
        return self.weighted_sum(lambda differences: 2 / differences)

    def polarizability(self, times: Array, out: MatrixStack, pending: list[tuple[int, int]]) -> None:
        def point(j: int) -> None:
            chi = self.weighted_sum(lambda x: np.exp(-x * times[j]) * (x * times[j] < NEGLIGIBLE))
            chi *= -1.0
            out.write(self.algebra, j, chi)
            log(f"Polarizability at time {j + 1} of {len(times)}")

        self.transitions()
        self.team.run_together(point, sorted({j for j, _ in pending}))
