"""The Kohn-Sham potential as a sum of terms, and the cheaper potentials of the rough cycles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

from ..basis.fitting import small_basis
from ..linalg.matrix import Matrix
from ..runtime.log import log
from .cost import HELD_SHARE, MATRICES
from .field import Field, FieldOf
from .local.exchange import LocalExchange
from .local.monopoles import Monopoles
from .terms.coulomb import COARSE, Exact, Fitted
from .terms.exchange import Exchange, exchange_operators, trace_with_density
from .terms.grid import XcGrid
from .terms.hartree import Hartree
from .terms.held_fit import held_size
from .terms.reaction import Reaction
from .terms.sampled import Sampled
from .terms.term import Density, Setup, Term
from .terms.xc import Semilocal, Vv10

TERMS: tuple[type[Term], ...] = (Hartree, Semilocal, Vv10, Exchange, Reaction)
ROUGH_LEVEL, MIDDLING_LEVEL = 0, 1  # of PySCF's grids
ROUGH_DOMAINS = 100.0  # times the threshold of a local exchange


@dataclass(frozen=True)
class Potential:
    setup: Setup
    terms: Mapping[type[Term], Any]
    """For each of TERMS: itself, what stands in for it, or None."""
    two_electron: Exact | Fitted | Monopoles
    """For the stability screen."""

    @classmethod
    def accurate(cls, setup: Setup) -> Potential:
        return cls(setup, {kind: kind.of(setup) for kind in TERMS}, setup.coulomb)

    def with_terms(self, others: Mapping[type[Term], Term | None]) -> Potential:
        return replace(self, terms={**self.terms, **others})

    @property
    def grid(self) -> XcGrid | None:
        return self.terms[Semilocal] and self.terms[Semilocal].grid

    def __call__(self, factors: Sequence[Matrix]) -> Field:
        density = Density(factors)
        return reduce(add, (term.field(density) for term in self.terms.values() if term))


def middling_potential(accurate: Potential, rough: Potential) -> Potential | None:
    """For the first correction: a third of the default grid's points, fewer products in J, and the rough exchange.
    None if the accurate potential costs no more."""
    if accurate.grid and accurate.grid.level <= MIDDLING_LEVEL and not accurate.terms[Exchange]:
        return None
    hartree, semilocal = Hartree(accurate.setup.coulomb.roughly()), Semilocal.of(accurate.setup, MIDDLING_LEVEL)
    return accurate.with_terms({Hartree: hartree, Semilocal: semilocal, Exchange: rough.terms[Exchange]})


def _with_small_fits(accurate: Potential) -> Potential:
    """A hybrid's J and K from small fits. Their integrals are held in memory if there is room, which changes nothing
    but the time."""
    algebra, system, size = accurate.setup.algebra, accurate.setup.task.system, accurate.setup.mol.nao
    operators, basis = exchange_operators(accurate.setup.functional, COARSE.tolerance), small_basis(system.basis)
    room = HELD_SHARE * (algebra.team.common_room() - algebra.share(2 * MATRICES * size**2))
    has_room = len(operators) * held_size(size, system.size(basis), algebra.team.size) <= room
    if not has_room:
        log("The small fit of K has no room in memory, so every cycle computes its integrals. More --memory is faster.")
    coulomb = Fitted(algebra, system, basis, COARSE)
    fits = [Fitted(algebra, system, basis, metric) if metric.omega else coulomb for _, metric in operators]
    sources: list[Any] = [fit.held() for fit in fits] if has_room else fits
    exchange = Exchange([(share, fit.exchange) for (share, _), fit in zip(operators, sources, strict=True)])
    hartree = Hartree(sources[0] if fits[0] is coulomb else coulomb)
    return replace(accurate, two_electron=coulomb).with_terms({Hartree: hartree, Exchange: exchange})


def _with_small_domains(accurate: Potential) -> Potential:
    """A large hybrid's K from the small fit, in small domains."""
    setup, basis = accurate.setup, small_basis(accurate.setup.task.system.basis)
    threshold = ROUGH_DOMAINS * setup.task.numerics.local_exchange
    parts = [
        (share, LocalExchange(setup.algebra, setup.task.system, basis, metric, threshold).exchange)
        for share, metric in exchange_operators(setup.functional, COARSE.tolerance)
    ]
    return replace(accurate, two_electron=Monopoles(setup.algebra, setup.mol)).with_terms({Exchange: Exchange(parts)})


def rough_potential(accurate: Potential) -> Potential:
    """With a coarse grid, which gives J too unless a small fit of exchange does; and with a coarse cavity."""
    setup, semilocal = accurate.setup, Semilocal.of(accurate.setup, ROUGH_LEVEL)
    is_local = bool(setup.task.numerics.local_exchange)
    rough = (_with_small_domains if is_local else _with_small_fits)(accurate) if accurate.terms[Exchange] else accurate
    rough = rough.with_terms({Reaction: Reaction.of(setup, is_rough=True)})
    has_held_j = not is_local and not all(
        one.omega for _, one in exchange_operators(setup.functional, COARSE.tolerance)
    )
    if semilocal and not has_held_j:
        return rough.with_terms({Hartree: None, Semilocal: Sampled(setup, semilocal.grid), Vv10: None})
    return rough.with_terms({Semilocal: semilocal, Vv10: None})


class Corrected:
    """A rough potential, plus its difference from the accurate one at the density of `factors`."""

    def __init__(self, rough: FieldOf, factors: Sequence[Matrix], accurate: Field, approximate: Field) -> None:
        self._rough, self._outside_vxc = rough, (accurate.outside_vxc, approximate.outside_vxc)
        self._total = [good - poor for good, poor in zip(accurate.total, approximate.total, strict=True)]
        self._energy = accurate.energy - approximate.energy - trace_with_density(self._total, factors)
        self.latest = approximate
        """The rough field at the last density."""

    def __call__(self, factors: Sequence[Matrix]) -> Field:
        self.latest, (good, poor) = self._rough(factors), self._outside_vxc
        energy = self._energy + trace_with_density(self._total, factors)
        return self.latest + Field(energy, self._total, lambda: good() - poor())
