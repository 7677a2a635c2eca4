"""What the approximations of the integrals and of W do to a level, measured on a sample.

To second order, and with W's screening of the pair (n, m) kept as y_nm = ε⁻¹ b_nm,

    |Σᶜ_n| ≈ Σ_m Σ_ia occupation (y_nm · b_ia)² / (x_m + x_i + x_a),

where x is an orbital's distance from mid-gap. The denominator is at least 3 (x_m x_i x_a)^⅓. So a sum over orbitals is
at most a mean over a few combinations Σ ± x^(−1/6) C with random signs. Their rows b are taken with and without each
approximation. Occupied and unoccupied m are added without their signs, which also errs on the safe side.

The far m enter as ½ W_nm / (1 + x_m / Ω), with a typical plasmon Ω.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..basis.orbitals import Channel
from ..grids.minimax import PLASMON
from ..integrals.dropped import dropped_rows
from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, multiply, product, symmetric_product
from ..linalg.stored import MatrixStack
from ..runtime.arrays import Array
from ..screening.contraction import Contraction
from ..system import HARTREE

HOLES, PARTICLES, PROBES = 8, 32, 6  # combinations of the i, of the a, and of each kind of m
OCCUPIED, EMPTY, FAR = KINDS = range(3)  # of m
AT_THE_GAP, SPREAD_OUT = 2, 6  # levels on each side of the gap that are audited, and further ones over the window
FREQUENCY = 0.5  # Ha; at about this one ε⁻¹ is taken
SAFETY, SIGNIFICANT = 2.0, 2.0  # times the term in δb²; and standard errors of a change
LEAST_DISTANCE = 0.02  # Ha


def combinations(algebra: Algebra, channel: Channel, kinds: Array, counts: Sequence[int], seed: int) -> Matrix:
    """For each of some `kinds` of orbitals, given as masks or weights, so many weighted sums with random signs."""
    random, c = np.random.default_rng(seed), channel.coefficients
    phases = np.sign(algebra.whole(algebra.distributed(random.standard_normal((1, len(c)))) @ c)[0])
    weights = phases * np.maximum(np.abs(channel.energies - channel.midgap), LEAST_DISTANCE) ** (-1 / 6)
    weights[: channel.frozen] = 0
    mixture = np.repeat(kinds * weights, counts, axis=0).T
    return c @ algebra.distributed(mixture * random.choice([-1.0, 1.0], mixture.shape))


@dataclass
class Sample:
    """Of one spin channel. Its pairs are first the transitions, and then for each of `levels` the probes m."""

    levels: Array
    holes: Matrix
    partners: Matrix
    """The particles, and the probes of each kind."""
    rows: Array
    """(nm|P) of its pairs, which the self-energy's own pass over the integrals fills in."""
    charges: Array
    """From the same pass: the b_nn of `levels`, in the space of W."""

    @classmethod
    def draw(cls, contraction: Contraction, spin: int, levels: Array, near: Array) -> Sample:
        algebra, channel = contraction.algebra, contraction.channels[spin]
        orbitals, split = np.arange(len(channel.energies)), channel.occupied
        spread = np.linspace(levels[0], levels[-1], SPREAD_OUT).round().astype(int)
        chosen = np.intersect1d(levels, [*spread, *range(split - AT_THE_GAP, split + AT_THE_GAP)])
        x = np.abs(channel.energies - channel.midgap)
        far = ~np.isin(orbitals, near) * x ** (1 / 6) / np.sqrt(1 + x / PLASMON)
        kinds = np.array([orbitals >= split, orbitals < split, orbitals >= split, far])
        holes = combinations(algebra, channel, kinds[1:2], [HOLES], seed=0)
        partners = combinations(algebra, channel, kinds, [PARTICLES, *[PROBES] * len(KINDS)], seed=1)
        count = HOLES * PARTICLES + len(chosen) * len(KINDS) * PROBES
        rows, charges = np.zeros((count, contraction.integrals.size)), np.zeros((len(chosen), contraction.size))
        return cls(chosen, holes, partners, rows, charges)

    def pairs(self, holes: Array, levels: Array) -> tuple[Array, Array]:
        """For each pair: its left orbital, by these numbers of the holes and levels, and its column of `partners`."""
        probes = np.arange(PARTICLES, self.partners.shape[1])
        left = np.concatenate([np.repeat(holes, PARTICLES), np.repeat(levels, len(probes))])
        return left, np.concatenate([np.tile(np.arange(PARTICLES), HOLES), np.tile(probes, len(levels))])


class Rows(NamedTuple):
    """The b of a sample."""

    transitions: Array
    probes: Array

    @classmethod
    def of(cls, rows: Array) -> Rows:
        return cls(*np.split(rows, [HOLES * PARTICLES]))


def _in_whole_space(contraction: Contraction, fitted: Array, exact: Array) -> Array:
    """Rows that are `fitted` in the space of W, and `exact` beyond it."""
    if not contraction.subspace:
        return fitted
    algebra, subspace = contraction.algebra, contraction.subspace.read(contraction.algebra)
    change = algebra.distributed(fitted) - product(algebra.distributed(exact), subspace.T)
    return exact + algebra.whole(product(change, subspace))


def variants_of(contraction: Contraction, channel: Channel, sample: Sample, factor: Matrix) -> dict[str, Rows]:
    """The rows as they are, without the filter, and from the separable form."""
    algebra, variants = contraction.algebra, {"used": sample.rows}
    left = algebra.joined([sample.holes, algebra.select(channel.coefficients, None, sample.levels)])
    n, m = sample.pairs(np.arange(HOLES), HOLES + np.arange(len(sample.levels)))
    if contraction.has_dropped_blocks:
        sides = algebra.whole(left), algebra.whole(sample.partners)
        variants["filter"] = (
            sample.rows + dropped_rows(contraction.task, contraction.team, contraction.tensor, *sides)[n, m]
        )
    for name, rows in variants.items():
        variants[name] = algebra.whole(multiply(algebra.distributed(rows.copy()), factor, transposed=True))
    if contraction.task.numerics.separable:
        fitted = contraction.fitted(algebra.select(left, None, n), algebra.select(sample.partners, None, m))
        variants["separable"] = _in_whole_space(contraction, fitted, variants["used"])
    return {name: Rows.of(rows) for name, rows in variants.items()}


class SecondOrder:
    """The terms of the formula above, as [level, kind of m]."""

    def __init__(self, contraction: Contraction, w: MatrixStack) -> None:
        self._algebra, self._weight = contraction.algebra, contraction.channels[0].occupation / 3
        self._w = w.read(self._algebra, int(np.abs(np.log(contraction.grid.frequencies / FREQUENCY)).argmin()))
        self._subspace = contraction.subspace.read(self._algebra) if contraction.subspace else None

    def in_subspace(self, rows: Array, screened: bool = False) -> Array:
        """Qᵀ Q b; or if `screened`, (ε⁻¹ − 1) b."""
        matrix, subspace = self._algebra.distributed(rows), self._subspace
        matrix = matrix if subspace is None else product(matrix, subspace.T)
        matrix = symmetric_product(matrix, self._w) if screened else matrix
        return self._algebra.whole(matrix if subspace is None else product(matrix, subspace))

    @staticmethod
    def _by_kind(values: Array) -> Array:
        return values.reshape(-1, len(KINDS), PROBES, *values.shape[1:]).mean(axis=2)

    def from_transitions(self, dressed: Array, first: Array, second: Array) -> Array:
        """With (y · b) (y · b′) for two sets of transitions, and a last axis for the estimate of each hole."""
        terms = ((dressed @ first.T) * (dressed @ second.T)).reshape(len(dressed), -1, HOLES, PARTICLES)
        return self._weight * self._by_kind(terms.sum(axis=1).mean(axis=2))[:, :FAR]

    def effect(self, dressed: Array, transitions: Array, changed: Array) -> Array:
        """Of a change δb of the transitions, on each level.

        The sample gives the term in δb² well. The term in b δb is mostly its noise, and counts where it stands out.
        """
        change = changed - transitions
        square = self.from_transitions(dressed, change, change).mean(axis=2)
        whole = self.from_transitions(dressed, change, changed + transitions)
        certain = np.abs(whole.mean(axis=2)) - SIGNIFICANT * whole.std(axis=2, ddof=1) / np.sqrt(HOLES)
        return np.maximum(SAFETY * square, certain).sum(axis=1)

    def from_w(self, probes: Array) -> Array:
        """½ W_nm, which is the same sum if the error lies in b_nm."""
        return self._by_kind(np.einsum("kp,kp->k", probes, self.in_subspace(probes, screened=True))) / 2


def effect_of_skipping(contraction: Contraction, w: MatrixStack, charges: Array) -> Array:
    """On W_nn at the lowest frequency, of which half enters Σ_n.

    The blocks of χ⁰ cancel in a constant potential, and that of a level's own charge is nearly constant. So what was
    skipped adds up there, far beyond its norm. With y = ε⁻¹ b_nn, the χ⁰ that made W has −yᵀ χ⁰ y = y · (b_nn − y).
    """
    algebra = contraction.algebra
    induced = algebra.whole(symmetric_product(algebra.distributed(charges), w.read(algebra, 0)))
    return np.abs(contraction.response(charges + induced, 0) + np.einsum("np,np->n", charges + induced, induced))


def _for_all(levels: Array, sample: Sample, errors: Array) -> Array:
    """In eV. A single level's value is noisy, so none counts as less than their mean."""
    return np.maximum(np.interp(levels, sample.levels, errors), errors.mean()) * HARTREE


def audit(
    contraction: Contraction, w: MatrixStack, samples: Sequence[Sample], levels: Sequence[Array]
) -> list[dict[str, Array]]:
    """For each spin and each approximation, the error of each of the `levels`."""
    factor = contraction.integrals.factor(contraction.algebra)
    spins = [variants_of(contraction, *own, factor) for own in zip(contraction.channels, samples, strict=False)]
    del factor
    may_skip = contraction.task.numerics.separable and contraction.task.numerics.green_filter
    added_up = [effect_of_skipping(contraction, w, sample.charges) for sample in samples if may_skip]
    sigma, results = SecondOrder(contraction, w), []
    skipped = contraction.most_skipped()  # by the far sum
    transitions = {name: np.vstack([own[name].transitions for own in spins]) for name in spins[0]}
    used = transitions.pop("used")
    if contraction.subspace:
        transitions["subspace"] = sigma.in_subspace(used)
    for spin, (rows, sample, own_levels) in enumerate(zip(spins, samples, levels, strict=True)):
        probes = rows["used"].probes
        dressed, direct = probes + sigma.in_subspace(probes, screened=True), sigma.from_w(probes)
        errors = {name: sigma.effect(dressed, used, own) for name, own in transitions.items()}
        if "filter" in rows:
            errors["filter"] += np.abs(sigma.from_w(rows["filter"].probes) - direct)[:, :FAR].sum(axis=1)
        if direct[:, FAR].any():
            fitted = sigma.from_w(rows["separable"].probes) if "separable" in rows else direct
            share = contraction.grid.error + contraction.grid.halved.laplace_error + skipped
            errors["far_sum"] = np.abs(fitted - direct)[:, FAR] + share * np.abs(direct[:, FAR])
        size = sigma.from_transitions(dressed, used, used).mean(axis=2).sum(axis=1)
        errors |= {name: share * size for name, share in contraction.relative_errors.items()}
        if may_skip:
            errors["green_filter"] = errors.get("green_filter", 0.0) + added_up[spin]
        results.append({name: _for_all(own_levels, sample, own) for name, own in errors.items()})
    return contraction.team.broadcast(results)
