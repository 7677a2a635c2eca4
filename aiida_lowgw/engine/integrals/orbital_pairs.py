"""(nm|P): the three-centre tensor between two sets of orbitals, kept on disk."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..runtime.arrays import Array
from ..runtime.storage import WorkFile
from ..runtime.team import Team
from .tensor import FEWEST_PER_PASS, Tensor


class OrbitalPairs:
    """Made in one pass over the RI tiles, which are spread over ranks; read by orbital n.

    `left` and `right` are MO coefficients as [AO in PySCF's order, orbital]. With a
    `fingerprint`, the work of an earlier attempt at `path` is taken up.
    """

    def __init__(
        self, team: Team, tensor: Tensor, left: Array, right: Array, path: Path, fingerprint: str | None
    ) -> None:
        self._aux, self.shape = tensor.aux, (left.shape[1], right.shape[1], tensor.aux.shells.size)
        self._file = WorkFile(team, path, fingerprint, {"pairs": self._aux.sizes * self.shape[0] * self.shape[1]})
        self._units = self._file.units("pairs")
        pattern, order = tensor.pattern, tensor.ao.shells.order
        fixed = 2**21 + float(pattern.near_sizes.max()) * self.shape[1]
        least = fixed + tensor.half_transform_size(min(self.shape[0], FEWEST_PER_PASS))
        workers, room = team.workers(least, "Transforming the integrals")
        rows = tensor.orbitals_per_pass(room - fixed)
        groups = np.array_split(np.arange(self.shape[0]), max(1, -(-self.shape[0] // rows)))

        def transform(tile: int) -> None:
            second = right[order[tensor.near_functions(tile)]].T
            for group in groups:
                for n, half in zip(group, tensor.half_transform(tile, left[np.ix_(order, group)].T), strict=True):
                    self._units.write(tile, second @ half.T, at=n * self.shape[1] * len(half))

        pending = self._units.pending(team) if all(self.shape) else []
        team.run(transform, team.share(pending, pattern.tile_sizes[pending]), workers)

    def read(self, n: int, out: Array, scale: Array | None = None, first: int = 0) -> Array:
        """Fill out[m, P] with (nm|P) scale[m], for len(out) orbitals m from `first` on."""
        for tile, columns in enumerate(self._aux.slices):
            width = self._aux.sizes[tile]
            values = self._units.read(tile, np.empty((len(out), width)), at=(n * self.shape[1] + first) * width)
            np.multiply(values, 1.0 if scale is None else scale[:, None], out=out[:, columns])
        return out

    def discard(self) -> None:
        self._file.discard()
