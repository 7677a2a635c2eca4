"""The contractions that give what Σ of one spin channel is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..basis.orbitals import DEGENERATE, Channel
from ..integrals.orbital_pairs import OrbitalPairs
from ..linalg.algebra import BUFFERS
from ..linalg.matrix import Matrix, multiply, plain, product, quadratic_forms
from ..linalg.stored import MatrixStack, Spool
from ..runtime.arrays import Array
from ..screening.contraction import Contraction, InTime, Propagator, SpaceTimeContraction
from ..separable.factorised import rounded
from .audit import HOLES, Sample
from .continuation import CONTINUATIONS
from .elements import Elements
from .low_poles import Poles
from .quasiparticle import search_range

PROJECTED_SHARE = 0.5  # of the room, since the rows are there twice while they go into the subspace
ROWS = 4096  # pairs (n, m) per product with W


class LevelPairs:
    """Computes the `Elements` of one spin channel, from the rows b_nm = U (nm|P) of levels n and near orbitals m."""

    def __init__(
        self, contraction: Contraction, spin: int, limit: float, levels: Array, earlier: Elements | None = None
    ) -> None:
        """The `levels` follow each other. Transitions below the energy `limit` are needed for the lowest poles of W.

        In a loop, the `earlier` elements give Σx and the near orbitals.
        """
        self._contraction, self._algebra, self._spin, self._earlier = contraction, contraction.algebra, spin, earlier
        self._channel: Channel = contraction.channels[spin]
        energies, split, self.levels = self._channel.energies, self._channel.occupied, levels
        self.sigma_x = earlier.sigma_x if earlier else self.exchange()
        holes, particles = (np.flatnonzero(side < limit) for side in _distances_across_gap(energies, split))
        holes = holes[holes >= self._channel.frozen]
        i, a = np.nonzero(energies[split + particles] - energies[holes, None] < limit)
        self._low = holes[i], split + particles[a]
        self._exact_low = tuple(side[: 0 if contraction.task.numerics.separable else None] for side in self._low)
        """Those that entered χ⁰ with their integrals, and not in the separable form."""

    def exchange(self) -> Array:
        """The DFT stage's Σx, or the paper's Σx_n = −Σ_i (ni|P) Ṽ_PQ (Q|in), less a solvent's share in Ṽ."""
        channel, levels = self._channel, self.levels
        if np.isfinite(stored := channel.sigma_x[levels]).all():
            return stored
        sides = channel.coefficients[:, levels[0] : levels[-1] + 1], channel.coefficients[:, : channel.occupied]
        pairs = OrbitalPairs(self._algebra, self._contraction.tensor, *sides)
        factor = self._contraction.integrals.factor(self._algebra)
        norms = pairs.squared_norms(lambda matrix: multiply(matrix, factor, transposed=True))
        return channel.reaction[0, levels] - norms

    def _wanted(self, first: int, shape: tuple[int, int]) -> tuple[Array, Array]:
        """On the table of pairs whose rows start at the orbital `first`: which are needed for W_nm, and where each
        goes in it, or −1. Of two levels, one order is enough."""
        levels, near, is_wanted, places = self.levels, self.near, np.zeros(shape, bool), np.full(shape, -1)
        is_wanted[levels - first, : len(near)] = (near >= levels[:, None]) | (near < levels[0])
        is_wanted[self._exact_low[0] - first, self._exact_low[1] - near[0]] = True
        places[levels - first, : len(near)] = np.arange(len(levels) * len(near)).reshape(len(levels), -1)
        return is_wanted.ravel(), places.ravel()

    def _keep(self, target: Array, wanted: Array, pairs: Array, matrix: Matrix) -> None:
        """Copy those rows of a batch that are `wanted`."""
        _, places, own = np.intersect1d(wanted, pairs, assume_unique=True, return_indices=True)
        target[places] = self._algebra.take(matrix, [(own, slice(target.shape[1]))])[0]

    def transform(self, whiten: Callable[[Matrix], Matrix], is_audited: bool) -> tuple[Array, Array]:
        """Keep the b_nm, and the rows of a `sample` for the audit, from one pass over the integrals.

        Returns the energies and √occupation b_ia of the low transitions.
        """
        algebra, contraction, channel, size = self._algebra, self._contraction, self._channel, self._contraction.size
        self.near = near = self._near_orbitals()
        holes, particles = self._exact_low
        first, last = holes.min(initial=self.levels[0]), holes.max(initial=self.levels[-1])
        left, right = channel.coefficients[:, first : last + 1], channel.coefficients[:, near[0] : near[-1] + 1]
        sampled = audited = np.zeros(0, int)
        if is_audited:
            self.sample = Sample.draw(contraction, self._spin, self.levels, near)
            n, m = self.sample.pairs(left.shape[1] + np.arange(HOLES), self.sample.levels - first)
            left, right = algebra.joined([left, self.sample.holes]), algebra.joined([right, self.sample.partners])
            sampled, audited = n * right.shape[1] + len(near) + m, self.sample.levels
        width, (is_wanted, places) = right.shape[1], self._wanted(first, (left.shape[1], right.shape[1]))
        low = (holes - first) * width + particles - near[0]
        own_charges = (audited - first) * width + audited - near[0]

        def chosen(batch: range) -> Array:
            pairs = np.arange(batch.start * width, batch.stop * width)
            return np.concatenate([pairs[is_wanted[pairs]], np.intersect1d(pairs, sampled)])

        reserve = algebra.share(size * (size / 2 + 2 * min(ROWS, len(self.levels) * len(near)))) + BUFFERS
        self._spool, rows = Spool(algebra.team, contraction.folder, reserve), np.zeros((len(low), size))
        self._pairs: list[Array] = []
        for pairs, matrix in OrbitalPairs(algebra, contraction.tensor, left, right, chosen, share=PROJECTED_SHARE):
            if is_audited:
                self._keep(self.sample.rows, sampled, pairs, matrix)
            if len(pairs := pairs[is_wanted[pairs]]):
                matrix = whiten(plain(matrix[: len(pairs)]))
                if len(low):
                    self._keep(rows, low, pairs, matrix)
                if is_audited:
                    self._keep(self.sample.charges, own_charges, pairs, matrix)
                self._pairs.append(places[pairs])
                self._spool.append(rounded(matrix, contraction.precision))
            del matrix
        if is_audited:
            algebra.across.sum(self.sample.rows)
            algebra.across.sum(self.sample.charges)
        differences = channel.energies[self._low[1]] - channel.energies[self._low[0]]
        return differences, self._as_screened(algebra.across.sum(rows)) * np.sqrt(channel.occupation)

    def _as_screened(self, exact: Array) -> Array:
        """The b_ia of the low transitions, as they entered χ⁰."""
        if len(exact) == len(self._low[0]):
            return exact
        coefficients = self._channel.coefficients
        return self._contraction.fitted(*(self._algebra.select(coefficients, None, side) for side in self._low))

    def _completed(self, values: Array) -> Array:
        """As [n, m, ...], from each group's share of the pairs that were kept."""
        count, start = len(self.levels), self.levels[0] - self.near[0]
        values = self._algebra.across.sum(values).reshape(count, len(self.near), *values.shape[1:])
        n, m = np.tril_indices(count, -1)
        values[n, start + m] = values[m, start + n]
        return values

    def _near_orbitals(self) -> Array:
        """Those whose poles the levels can reach; or all, if summing the others in space would not pay."""
        contraction, channel, levels, energies = self._contraction, self._channel, self.levels, self._channel.energies
        if self._earlier:
            near = self._earlier.near
            return np.arange(near[0], self._low[1].max(initial=near[-1]) + 1)
        if isinstance(contraction, SpaceTimeContraction) and (fewest := contraction.task.numerics.far_sum):
            static = energies[levels] + self.sigma_x - channel.vxc[levels] + channel.polarisation[levels]
            low, high = search_range(energies[levels], static, channel.midgap)
            inside = np.flatnonzero((energies > low.min()) & (energies < high.max()))
            reached = inside if contraction.task.settings.continuation == "w" else levels
            near = np.arange(max(channel.frozen, reached[0]), self._low[1].max(initial=reached[-1]) + 1)
            if len(levels) * (len(energies) - channel.frozen - len(near)) >= fewest:
                return near
        return np.arange(channel.frozen, len(energies))

    def _rows(self) -> Iterator[tuple[Array, Matrix]]:
        """This group's b_nm, a few at a time, with n × len(near) + m; that is negative if n is no level."""
        for pairs, matrix in zip(self._pairs, self._spool, strict=True):
            for start in range(0, len(pairs), ROWS):
                yield pairs[start : start + ROWS], matrix[start : start + ROWS]

    def screened(self, w: Matrix) -> Array:
        """W_nm = bᵀ (ε⁻¹ − 1) b at one frequency, as [n, m]."""
        values = np.zeros(len(self.levels) * len(self.near))
        for pairs, rows in self._rows():
            values[pairs[pairs >= 0]] = quadratic_forms(rows, w)[pairs >= 0]
        return self._completed(values)

    def residues(self, poles: Poles) -> Array:
        """(b_nm · y_s)² as [n, m, s]. It is the last use of the b_nm, which are let go."""
        algebra, values = self._algebra, np.zeros((len(self.levels) * len(self.near), len(poles.energies)))
        vectors = algebra.distributed(poles.vectors).astype(self._contraction.precision)
        for pairs, rows in self._rows() if len(vectors) else ():
            values[pairs[pairs >= 0]] = algebra.whole(product(rows, vectors.T))[pairs >= 0] ** 2
        del self._spool
        return self._completed(values)

    def _far(self, w: MatrixStack, edges: Array) -> Array:
        contraction, channel, levels, near = self._contraction, self._channel, self.levels, self.near
        if not isinstance(contraction, SpaceTimeContraction) or len(near) == len(channel.energies) - channel.frozen:
            return np.zeros((2, len(levels), contraction.grid.points))
        times = CONTINUATIONS[contraction.task.settings.continuation].far_times(contraction.grid)
        screened = InTime(times, contraction.grid.inverse_cosine_transform(times), w, f"spin{self._spin}")
        greens = (
            Propagator.of(channel, slice(channel.frozen, near[0]), edges[0]),
            Propagator.of(channel, slice(near[-1] + 1, None), edges[1]),
        )
        return contraction.self_energy(channel.coefficients[:, levels[0] : levels[-1] + 1], greens, screened)

    def build(self, w_near: Array, residues: Array, poles: Poles, w: MatrixStack) -> Elements:
        """`w_near` is W_nm as [n, m, frequency], and `w` is ε⁻¹ − 1."""
        channel, levels, near, energies = self._channel, self.levels, self.near, self._channel.energies
        edges = np.concatenate([[-np.inf], energies, [np.inf]])[[near[0], near[-1] + 2]]
        edges[0] = edges[0] if near[0] > channel.frozen else -np.inf
        far, vxc = self._far(w, edges), channel.vxc[levels]
        # Symmetry makes Σ of degenerate levels equal; their continuations agree only if their data do.
        for group in _degenerate_sets(np.array([energies[levels], self.sigma_x, vxc])):
            for values in (w_near, residues, *far):
                values[group] = values[group].mean(axis=0)
        occupied = np.arange(len(energies)) < channel.occupied
        correlation = near, w_near, poles.energies, residues, far, edges
        return Elements(levels, energies, occupied, self.sigma_x, vxc, *correlation, channel.polarisation[levels])


def _distances_across_gap(energies: Array, split: int) -> tuple[Array, Array]:
    """Of each occupied orbital from the LUMO, and of each empty one from the HOMO."""
    occupied, empty = energies[:split], energies[split:]
    return empty.min(initial=np.inf) - occupied, empty - occupied.max(initial=-np.inf)


def _degenerate_sets(properties: Array) -> Iterator[Array]:
    apart = np.flatnonzero((np.abs(np.diff(properties)) > DEGENERATE).any(axis=0)) + 1
    return (group for group in np.split(np.arange(properties.shape[1]), apart) if len(group) > 1)
