"""Even-tempered fitting sets, generated from an orbital basis."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy

from ..system import Basis, Shell
from .shells import MAX_L, normalised_coefficients

COMPACT_L = 3  # with no f functions, the gap of a phosphorene sheet is 0.07 eV too wide
SMALL_RATIO, SMALL_TIGHTEST = 2.9, 6.0  # of the small set's exponents; the second for l beyond the occupied shells


def _tightest(shell: Shell) -> float:
    """The largest exponent of a primitive with the same <r> as one of the contractions."""
    sums, c = np.add.outer(shell.exponents, shell.exponents), normalised_coefficients(shell)
    radius = np.einsum("cp,pq,cq->c", c, sums ** -(shell.l + 2.0), c).min() / 2
    return float(np.exp(-2 * scipy.special.gammaln(shell.l + 1.5)) / radius**2 / 2)


def fitting_shells(shells: Sequence[Shell], compact: bool = False) -> tuple[Shell, ...]:
    """Exponents in geometric series that span those of the basis's one-centre products, for each l.

    This follows the idea of AutoAux (Stoychev, Auer and Neese, 2017), with more angular momentum,
    so that Σx is right to 1 meV for unoccupied levels too. A `compact` set fits a total density only.
    """
    momenta = sorted({shell.l for shell in shells})
    low = {l: min(min(s.exponents) for s in shells if s.l == l) for l in momenta}
    high = {l: max(_tightest(s) for s in shells if s.l == l) for l in momenta}
    occupied = max((s.l for s in shells if len(s.exponents) > 2), default=0)  # these are contracted
    top = min(MAX_L, max(3, momenta[-1] + max(occupied, 1), 2 * occupied + 2))
    result = []
    for l in range(1 + (min(top, max(COMPACT_L, 2 * occupied)) if compact else top)):
        pairs = [(a, b) for a, b in product(momenta, repeat=2) if abs(a - b) <= l <= a + b]
        pairs = pairs or [(momenta[-1],) * 2]
        # Products of neighbours' functions need diffuse functions of every l.
        smallest = min(
            (2 if occupied < 2 else 1.4) * min(low.values()) * (1.6 if occupied < 2 else 1.2) ** max(0, l - 1),
            *(low[a] + low[b] for a, b in pairs),
        )
        if l <= 2 * occupied:
            largest = max(8.0 * occupied, (20 if l == 0 else 3) * max(high[a] + high[b] for a, b in pairs))
        elif l <= 2 * momenta[-1]:
            largest = max(high[a] + high[b] for a, b in pairs if min(a, b) > 0)
        else:
            largest = smallest if momenta[-1] > occupied else max(2 * smallest, min(2 * high[occupied], 2.0))
        ratio = (2.2 if l == 0 else 3.2) if compact else 1.8 if l == 0 else 2.0 if l <= max(2, 2 * occupied) else 2.5
        count = int(np.ceil(np.log(largest / smallest) / np.log(ratio))) + 1
        exponents = (float(f"{smallest * ratio**k:.6g}") for k in range(max(count, 1)))
        result += [Shell(l=l, exponents=(exponent,), coefficients=((1.0,),)) for exponent in exponents]
    return tuple(result)


def small_shells(shells: Sequence[Shell]) -> tuple[Shell, ...]:
    """A third as many, with which exchange is right to a per cent: enough for the changes from cycle to cycle."""
    occupied = max((s.l for s in shells if len(s.exponents) > 2), default=0)
    spans = [[s.exponents[0] for s in fitting_shells(shells) if s.l == l] for l in range(occupied + 2)]
    series = []
    for l, span in enumerate(spans):
        low, high = (span[0], span[-1] / 2) if l <= occupied else (1.3 * span[0], min(span[-1], SMALL_TIGHTEST))
        series.append(np.geomspace(low, max(low, high), 1 + max(0, round(np.log(high / low) / np.log(SMALL_RATIO)))))
    series.append(np.array([1.0]))
    return tuple(
        Shell(l=l, exponents=(float(exponent),), coefficients=((1.0,),))
        for l, exponents in enumerate(series)
        for exponent in exponents
    )


def small_basis(basis: Basis) -> Basis:
    return {kind: small_shells(shells) for kind, shells in basis.items()}


def fitting_basis(basis: Basis, compact: bool = False) -> Basis:
    return {kind: fitting_shells(shells, compact) for kind, shells in basis.items()}
