"""`dense`: integrals in the MO basis, and one SYRK per point. O(N⁴), and the fastest when small.

Each group keeps a share of the transitions, and adds their part to χ⁰ at every time.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..basis.orbitals import Channel
from ..integrals.orbital_pairs import OrbitalPairs
from ..linalg.algebra import BUFFERS
from ..linalg.matrix import Matrix, add_gram
from ..linalg.stored import MatrixStack, Shelf
from ..runtime.arrays import Array
from .contraction import NEGLIGIBLE, Contraction

ROWS = 2048  # transitions per SYRK


class Dense(Contraction):
    def _transitions(self, channel: Channel) -> Iterator[tuple[Array, Matrix]]:
        """Batches of ε_a − ε_i and (ia|P), in rising order, so that those that have decayed come last."""
        split, energies = channel.occupied, channel.energies

        def differences(pairs: Array) -> Array:
            i, a = np.divmod(pairs, len(energies) - split)
            return energies[split + a] - energies[i]

        def rising(batch: range) -> Array:
            pairs = np.arange(batch.start * (len(energies) - split), batch.stop * (len(energies) - split))
            return pairs[np.argsort(differences(pairs), kind="stable")]

        sides = channel.coefficients[:, :split], channel.coefficients[:, split:]
        for pairs, matrix in OrbitalPairs(self.algebra, self.tensor, *sides, chosen=rising):
            yield differences(pairs), matrix
            del matrix

    def polarizability(self, times: Array, out: MatrixStack, pending: list[tuple[int, int]]) -> None:
        algebra, size, occupation = self.algebra, self.integrals.size, self.channels[0].occupation
        shelf = Shelf(self.team, self.folder, algebra.share(size * (size + 2 * ROWS)) + BUFFERS)
        energies = []
        for channel in self.channels:
            for differences, matrix in self._transitions(channel):
                energies.append(differences)
                shelf.append(matrix)
                del matrix

        def point(j: int) -> None:
            chi = algebra.zeros((size, size))
            for differences, matrix in zip(energies, shelf, strict=True):
                alive = int(np.searchsorted(differences, NEGLIGIBLE / times[j]))
                for rows in (slice(start, min(start + ROWS, alive)) for start in range(0, alive, ROWS)):
                    add_gram(chi, matrix[rows] * np.exp(-differences[rows, None] * times[j] / 2), -occupation)
                self.flops.append(algebra.share(alive * size**2))
            out.write(algebra, j, algebra.complete(chi))

        self.team.run_together(point, sorted({j for j, _ in pending}))
