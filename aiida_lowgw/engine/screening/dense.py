"""`dense`: integrals in the MO basis, and one SYRK per point. O(N⁴), and the fastest when small."""

from __future__ import annotations

import numpy as np

from ..basis.orbitals import Channel
from ..integrals.matrix_stack import MatrixStack
from ..integrals.orbital_pairs import OrbitalPairs
from ..linalg.triangles import add_gram
from ..runtime.arrays import Array
from .contraction import NEGLIGIBLE, Contraction

ROWS = 2048  # transitions per SYRK


def _transitions(channel: Channel) -> Array:
    return channel.energies[channel.occupied :] - channel.energies[: channel.occupied, None]


class Dense(Contraction):
    def polarizability(self, times: Array, out: MatrixStack) -> None:
        team, size, pending = self.team, out.size, out.pending(self.team)
        if not pending:
            return
        pairs = [
            OrbitalPairs(
                team,
                self.tensor,
                channel.coefficients[:, : channel.occupied],
                channel.coefficients[:, channel.occupied :],
                self.folder / f"transitions_{spin}.h5",
                self.fingerprint,
            )
            for spin, channel in enumerate(self.channels)
        ]
        energies = [_transitions(channel) for channel in self.channels]
        length = max(ROWS, *(e.shape[1] for e in energies))
        team.room(size * (size + length), "χ⁰ with the dense algorithm")

        def point(j: int) -> None:
            chi, rows, filled = np.zeros((size, size)), np.empty((length, size)), 0
            for channel, source, exponents in zip(self.channels, pairs, (e * times[j] for e in energies), strict=True):
                for i, count in enumerate((exponents < NEGLIGIBLE).sum(axis=1)):
                    if filled + count > length:
                        add_gram(chi, rows[:filled], -1.0)
                        filled = 0
                    scale = np.sqrt(channel.occupation * np.exp(-exponents[i, :count]))
                    filled += len(source.read(i, rows[filled : filled + count], scale))
            if filled:
                add_gram(chi, rows[:filled], -1.0)
            out.write(j, chi)
            self.flops.append(float(costs[pending.index(j)]) * size**2)

        costs = [sum((e * times[j] < NEGLIGIBLE).sum() for e in energies) + 100 for j in pending]
        team.run(point, team.share(pending, costs), workers=1)
        for source in pairs:
            source.discard()
