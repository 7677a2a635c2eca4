"""Σx_n = −Σ_i (ni|in) of a few levels n in a large system.

The sum is the same for localised orbitals i. Each product ni is then local, and is fitted with the functions near i
alone. What such a fit misses is of second order, and no matrix has the size of the whole fit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...basis.fitting import fitting_basis
from ...basis.shells import Shells
from ...integrals.few_orbitals import AT_ONCE, FewOrbitals, Reach, tolerance_for
from ...integrals.kernel import Metric
from ...integrals.tiling import AUX_DIFFUSE, Tiling, ao_tiling
from ...linalg.algebra import FILLED, Algebra, Piece
from ...linalg.matrix import Matrix, divide, row_dots
from ...runtime.arrays import Array
from ...runtime.log import log, log_if_quiet
from ...runtime.team import balance
from ...system import System
from ..cost import EXCHANGE_TILE, domain_flops
from ..terms.fit_metric import FitMetric, in_strips
from .domains import Domain, Localised, find_domains

AUDITED_SHELLS, AUDIT_MARGIN = 24, 0.01  # the sample's fit; and its cuts, times the usual ones
AUDIT_SAFETY = 3.0  # other domains, and the tight functions, may lose more than the sample


@dataclass(frozen=True)
class LocalFit:
    """Coefficients are between the AOs of `ao`, in tile order."""

    algebra: Algebra
    ao: Tiling
    aux: Shells
    levels: Array
    """As [AO, n]."""
    orbitals: Array
    """The localised ones, as [i, AO]."""
    threshold: float

    def _tiles(self, domains: Sequence[Domain]) -> list[Array]:
        """The shells of these domains, in groups that lie close together."""
        used = np.unique(np.concatenate([domain.shells for domain in domains]))
        tiling = Tiling.build(self.aux.take(used), EXCHANGE_TILE, AUX_DIFFUSE)
        shells = np.searchsorted(self.aux.offsets, tiling.shells.order[tiling.shells.offsets[:-1]])
        return np.split(shells, tiling.site_starts[tiling.tile_starts[1:-1]])

    def _integrals(self, levels: Array) -> Callable[[Array, Array], Array]:
        """(in|P) of some orbitals i and shells."""
        tolerance = tolerance_for(self.threshold, self.levels, self.orbitals)
        reach = Reach(self.ao, tolerance)
        integrals = FewOrbitals(self.ao, self.aux, Metric(tolerance=tolerance), levels)
        return lambda own, shells: integrals.with_orbitals(reach.of(np.abs(own).max(axis=0))[0], own, shells)

    def _rows(self, domains: Sequence[Domain], shares: list[list[int]], levels: Array, workers: int) -> list[Matrix]:
        """(in|P) as [(i, n), P] for each domain in this group's share, from one pass over the integrals."""
        algebra, aux, integrals = self.algebra, self.aux, self._integrals(levels)
        sizes = [(len(domain.orbitals) * levels.shape[1], int(aux.sizes[domain.shells].sum())) for domain in domains]
        matrices = [algebra.zeros(sizes[k]) for k in shares[algebra.across.rank]]
        addresses = {k: (place, group) for group, share in enumerate(shares) for place, k in enumerate(share)}
        columns = np.full((len(domains), aux.size), -1, np.int32)
        for own, domain, (_, size) in zip(columns, domains, sizes, strict=True):
            own[aux.functions_of(domain.shells)] = np.arange(size)

        def pieces(shells: Array) -> list[Piece]:
            places = columns[:, aux.functions_of(shells)]
            touched = np.flatnonzero((places >= 0).any(axis=1)).tolist()
            orbitals = self.orbitals[np.concatenate([domains[k].orbitals for k in touched])]
            orbitals[np.abs(orbitals) < self.threshold] = 0
            ends = np.cumsum([len(domains[k].orbitals) for k in touched])
            parts = np.split(integrals(orbitals, shells), ends[:-1])
            log_if_quiet("Integrals of Σx")
            return [
                Piece(slice(sizes[k][0]), places[k, kept], part[:, :, kept].reshape(sizes[k][0], -1), *addresses[k])
                for k, part, kept in zip(touched, parts, places[touched] >= 0, strict=True)
            ]

        team = algebra.team
        for turn in team.rounds(team.share(self._tiles(domains)), 1, workers if team.size > 1 else np.inf):
            algebra.deliver(matrices, (piece for own in team.map(pieces, turn, workers) for piece in own))
        return matrices

    def _passes(self, domains: Sequence[Domain], shares: list[list[int]]) -> Iterator[tuple[slice, int]]:
        """As many levels at a time as fit into memory, and the threads that work on them."""
        algebra, team, sizes = self.algebra, self.algebra.team, [self.aux.sizes[one.shells].sum() for one in domains]
        rows = algebra.share(max(sum(len(domains[k].orbitals) * sizes[k] for k in share) for share in shares))
        half, factor = EXCHANGE_TILE * (sum(self.orbitals.shape) + len(self.orbitals)), algebra.share(max(sizes) ** 2)
        team.room(AT_ONCE * rows + max(factor, AT_ONCE * half), "Σx")
        room, total = FILLED * team.common_room(), self.levels.shape[1]
        workers = int(np.clip((room / AT_ONCE - rows) // half, 1, team.threads))
        most = AT_ONCE * int(max(1, min(room / (rows + workers * half), (room - factor) / rows) // AT_ONCE))
        return ((slice(start, start + most), workers) for start in range(0, total, most))

    def energies(self, domains: Sequence[Domain]) -> tuple[Array, Array]:
        """Σ_i (ni|in) as [domain, n], and the part of it that the rims add."""
        algebra, aux, count = self.algebra, self.aux, self.levels.shape[1]
        flops = [domain_flops(aux.sizes[domain.shells].sum(), count * len(domain.orbitals)) for domain in domains]
        shares, sums = balance(flops, algebra.groups), np.zeros((2, len(domains), count))
        for batch, workers in self._passes(domains, shares):
            matrices = self._rows(domains, shares, self.levels[:, batch], workers)
            for k in shares[algebra.across.rank]:
                shells = aux.take(domains[k].shells)
                rows = divide(matrices.pop(0), FitMetric(algebra.alone, in_strips(shells), Metric()).factor)
                rim = rows * (np.arange(shells.size) >= shells.offsets[domains[k].core])
                sums[:, k, batch] = [
                    row_dots(own, own).reshape(len(domains[k].orbitals), -1).sum(0) for own in (rows, rim)
                ]
                log_if_quiet(f"Σx of domain {k + 1} of {len(domains)}")
        return tuple(algebra.across.sum(sums))

    def error_of_cuts(self, domain: Domain) -> float:
        """The relative change of a small fit of one domain, if far fewer products and tails are dropped."""
        sample = [Domain(domain.orbitals, domain.shells[:AUDITED_SHELLS], 0)]
        usual, tight = (replace(self, threshold=self.threshold * k).energies(sample)[0] for k in (1, AUDIT_MARGIN))
        return AUDIT_SAFETY * float(np.abs(usual - tight).sum() / tight.sum())


def local_exchange(
    algebra: Algebra, system: System, occupied: Matrix, levels: Matrix, threshold: float
) -> tuple[Array, float]:
    """Σ_i (ni|in) for the `levels` n, and its largest error.

    What a domain lacks is less than what its rim has added, since that falls fast with the threshold.
    """
    if not occupied.shape[1]:
        return np.zeros(levels.shape[1]), 0.0
    ao, team, local = ao_tiling(system), algebra.team, Localised.of(algebra, system, occupied)
    aux, order = Shells.place(fitting_basis(system.basis), system.kinds, system.positions), ao.shells.order
    domains = find_domains(
        aux, local.weights, threshold, lambda own, size: domain_flops(size, levels.shape[1] * len(own))
    )
    largest = max(aux.sizes[domain.shells].sum() for domain in domains)
    log(f"Σx in {len(domains)} domains, with up to {largest} of the fit's {aux.size} functions")
    fit = LocalFit(algebra, ao, aux, algebra.whole(levels)[order], local.orbitals[:, order], threshold)
    energies, rims = fit.energies(domains)
    cuts = fit.error_of_cuts(domains[team.broadcast(int(energies.sum(axis=1).argmax()))])
    return energies.sum(axis=0), float((rims + cuts * energies).sum(axis=0).max())
