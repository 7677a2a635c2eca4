"""The contractions that give what Σ of one spin channel is made of."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..basis.orbitals import DEGENERATE, Channel
from ..integrals.orbital_pairs import OrbitalPairs
from ..integrals.stage import Integrals
from ..job import Job
from ..linalg.triangles import multiply_rows, product, quadratic_forms
from ..runtime.arrays import Array
from ..runtime.storage import WorkFile
from ..runtime.team import Team
from ..runtime.units import CHUNK
from ..screening.contraction import Propagator, SpaceTimeContraction
from ..screening.stage import ALGORITHMS, Screening
from .continuation import CONTINUATIONS
from .elements import Elements
from .low_poles import Poles
from .quasiparticle import search_range

ROWS = 4096  # pairs (n, m) per product with W
ROWS_PER_PASS = 4 * ROWS  # more than that gains nothing from reading W once


@dataclass
class Builder:
    """Computes the `Elements` of one spin channel."""

    team: Team
    job: Job
    integrals: Integrals
    screening: Screening
    channel: Channel
    folder: Path
    limit: float
    """Transitions below this energy are needed for the lowest poles of W."""

    def __post_init__(self) -> None:
        channel, energies, settings = self.channel, self.channel.energies, self.job.settings
        self.folder.mkdir(exist_ok=True)
        self.factor, self.size = self.integrals.factor(), self.integrals.size
        self.contraction = ALGORITHMS[self.screening.algorithm](
            self.team, self.job, self.integrals, self.screening.grid, [channel], self.folder, self.screening.file
        )
        self.levels = levels = np.array(channel.whole_window(settings.window))
        self.sigma_x = self.exchange()
        transitions = energies[channel.occupied :] - energies[: channel.occupied, None]
        self.low: Array = np.argwhere(transitions < self.limit) + [0, channel.occupied]
        self.near = np.arange(len(energies))
        if isinstance(self.contraction, SpaceTimeContraction):
            low, high = search_range(
                energies[levels], energies[levels] + self.sigma_x - channel.vxc[levels], channel.midgap
            )
            reached = (
                np.flatnonzero((energies > low.min()) & (energies < high.max()))
                if settings.continuation == "w"
                else levels
            )
            near = np.arange(reached[0], self.low[:, 1].max(initial=reached[-1]) + 1)
            if self.contraction.pays_for(len(levels) * (len(energies) - len(near))):
                self.near = near
        self.first = self.low[:, 0].min(initial=levels[0])
        self.pairs = self._pairs(np.arange(self.first, levels[-1] + 1), self.near, "pairs")

    def _pairs(self, left: Array, right: Array, name: str) -> OrbitalPairs:
        c = self.channel.coefficients
        path = self.folder / f"{name}.h5"
        return OrbitalPairs(self.team, self.integrals.tensor, c[:, left], c[:, right], path, self.job.fingerprint())

    def exchange(self) -> Array:
        """The DFT stage's Σx, or the paper's Σx_n = −Σ_i (ni|P) Ṽ_PQ (Q|in)."""
        stored = self.channel.sigma_x[self.levels]
        if np.isfinite(stored).all():
            return stored
        pairs = self._pairs(self.levels, np.arange(self.channel.occupied), "exchange")
        result = np.zeros(len(self.levels))
        for n in self.team.share(range(len(result))) if self.channel.occupied else ():
            result[n] = -np.square(multiply_rows(pairs.read(n, np.empty(pairs.shape[1:])), self.factor)).sum()
        return self.team.sum(result)

    def low_transitions(self) -> tuple[Array, Array]:
        """The energies and √occupation U (ia|P) of the transitions below the limit."""
        rows = np.empty((len(self.low), self.size))
        for (i, a), row in zip(self.low, rows, strict=True):
            self.pairs.read(i - self.first, row[None], first=a - self.near[0])
        if len(rows):
            occupied, empty = (self.channel.coefficients[:, side] for side in self.low.T)
            rows = self.contraction.as_screened(occupied, empty, multiply_rows(rows, self.factor))
        return np.diff(self.channel.energies[self.low]).ravel(), rows * np.sqrt(self.channel.occupation)

    def near_elements(self, poles: Poles) -> list[Array]:
        """W_nm(iω) = bᵀ (ε⁻¹ − 1) b with b = U (nm|P), and its residues. Levels are spread over ranks."""
        team, size, points, count = self.team, self.size, self.screening.grid.points, len(self.near)
        shape = len(self.levels), count, points + len(poles.energies)
        units = WorkFile(
            team, self.folder / "elements.h5", self.job.fingerprint(), {"w": np.full(shape[0], count * shape[2])}
        ).units("w")
        own, precision = team.share(units.pending(team)), self.contraction.precision
        fixed = size * (2 * size + min(ROWS, count * len(own)))
        room = team.room(fixed + size * count, "The self-energy")
        most = max(1, int(min(ROWS_PER_PASS, 0.85 * (room - fixed) / size) // count))
        groups = np.array_split(np.array(own), -(-len(own) // most)) if own else []
        buffer = np.empty((max(map(len, groups), default=0), count, size))
        w: Array = np.zeros((size, size), precision)

        def levels(group: Array) -> None:
            for n, out in zip(self.levels[group], buffer, strict=False):
                self.pairs.read(n - self.first, out)
            rows = multiply_rows(buffer[: len(group)].reshape(-1, size), self.factor)
            values = np.hstack([np.empty((len(rows), points)), np.square(product(rows, poles.vectors.T))])
            for k in range(points):
                self.screening.w.read(k, w)
                for start in range(0, len(rows), ROWS):
                    values[start : start + ROWS, k] = quadratic_forms(rows[start : start + ROWS], w)
            for n, part in zip(group, np.split(values, len(group)), strict=True):
                units.write(n, part)

        team.run(levels, groups, workers=1)
        return np.split(units.read_all(shape), [points], axis=2)

    def far_elements(self, contraction: SpaceTimeContraction, near: Array, edges: Array) -> Array:
        grid, channel = self.screening.grid, self.channel
        times = CONTINUATIONS[self.job.settings.continuation].far_times(grid)
        transform = grid.inverse_cosine_transform(times)

        def w(j: int) -> Array:
            out: Array = np.zeros((1, self.size, self.size), contraction.precision)
            return self.screening.w.combine(transform[[j]], out)[0]

        self.team.room(2 * self.size**2 + 2 * CHUNK, "W(iτ)")
        greens = (
            Propagator.of(channel, slice(near[0]), edges[0]),
            Propagator.of(channel, slice(near[-1] + 1, None), edges[1]),
        )
        return contraction.self_energy(channel.coefficients[:, self.levels], greens, times, w)

    def build(self, poles: Poles) -> Elements:
        channel, levels, near, energies = self.channel, self.levels, self.near, self.channel.energies
        edges = np.concatenate([[-np.inf], energies, [np.inf]])[[near[0], near[-1] + 2]]
        (w, residues), far = self.near_elements(poles), np.zeros((2, len(levels), self.screening.grid.points))
        if isinstance(self.contraction, SpaceTimeContraction) and len(near) < len(energies):
            far = self.far_elements(self.contraction, near, edges)
        # Symmetry makes Σ of degenerate levels equal; their continuations agree only if their data do.
        for group in _degenerate_sets(np.array([energies[levels], self.sigma_x, channel.vxc[levels]])):
            for values in (w, residues, *far):
                values[group] = values[group].mean(axis=0)
        occupied = np.arange(len(energies)) < channel.occupied
        return Elements(
            levels, energies, occupied, self.sigma_x, channel.vxc[levels], near, w, poles.energies, residues, far, edges
        )


def _degenerate_sets(properties: Array) -> Iterator[Array]:
    apart = np.flatnonzero((np.abs(np.diff(properties)) > DEGENERATE).any(axis=0)) + 1
    return (group for group in np.split(np.arange(properties.shape[1]), apart) if len(group) > 1)
