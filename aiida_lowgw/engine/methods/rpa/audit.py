"""What the grid and the approximations of χ⁰ do to E_c ≈ −½ Σ occupation² (b_ia · b_jb)² / (Δ_ia + Δ_jb).

As for the levels, the sum is sampled by a few random combinations of the orbitals.
"""

from __future__ import annotations

import numpy as np

from ...integrals.orbital_pairs import OrbitalPairs
from ...runtime.arrays import Array
from ...screening.contraction import Contraction
from ...self_energy.audit import HOLES, SAFETY, SIGNIFICANT, Sample, variants_of


def _effect(coupling: Array, change: Array) -> float:
    """The relative change of Σ coupling², from that of each coupling by one of its two transitions.

    The term of first order is noisy, so it counts with its standard error over the holes.
    """
    first = 2 * (coupling * change).reshape(HOLES, -1).sum(axis=1)
    bound = abs(first.sum()) + SIGNIFICANT * first.std(ddof=1) * np.sqrt(HOLES) + SAFETY * np.square(change).sum()
    return float(2 * bound / np.square(coupling).sum())


def relative_error(contraction: Contraction) -> float:
    algebra, channel, error = contraction.algebra, contraction.channels[0], contraction.grid.error
    if not contraction.is_approximate:
        return error
    sample = Sample.draw(contraction, 0, np.array([channel.occupied - 1]), np.arange(len(channel.energies)))
    sample.levels = sample.levels[:0]
    n, m = sample.pairs(np.arange(sample.holes.shape[1]), sample.levels)
    table = np.zeros((sample.holes.shape[1] * sample.partners.shape[1], contraction.integrals.size))
    for pairs, matrix in OrbitalPairs(algebra, contraction.tensor, sample.holes, sample.partners):
        table[pairs] = algebra.whole(matrix)
    sample.rows = algebra.across.sum(table)[n * sample.partners.shape[1] + m]
    rows = variants_of(contraction, channel, sample, contraction.integrals.factor(algebra))
    used, others = rows.pop("used").transitions, [own.transitions for own in rows.values()]
    if contraction.subspace:
        subspace = contraction.subspace.read(algebra)
        others.append(algebra.whole(algebra.distributed(used) @ subspace.T @ subspace))
    is_independent = (n[:, None] != n) & (m[:, None] != m)
    coupling = used @ used.T * is_independent
    share = sum(_effect(coupling, (other - used) @ used.T * is_independent) for other in others)
    return float(error + share + 2 * sum(contraction.relative_errors.values()))
