"""The numerical error of each excitation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...integrals.orbital_pairs import OrbitalPairs
from ...linalg.matrix import Matrix, multiply, symmetric_product
from ...runtime.arrays import Array
from ...screening.contraction import Contraction
from ...system import HARTREE
from ...task import Task
from ..energies import level_errors

SAFETY = 2.0  # one pair of orbitals stands for the whole state


def from_levels(task: Task, transitions: Sequence[dict[str, Any]]) -> float:
    """In eV: of the levels of its leading transitions; without any, of the worst."""
    if not transitions:
        return 2 * max(level["error"] for level in task.parent(task.settings.loop or "self_energy").meta["levels"])
    error = level_errors(task)
    sums = [sum(error(one["spin"] or 0, index) for index in one["indices"]) for one in transitions]
    return float(np.average(sums, weights=[one["weight"] for one in transitions]))


def from_separable_form(
    contraction: Contraction, inverse: Matrix, kappa: Array, holes: Array, electrons: Array
) -> Array:
    """In eV: κ (he|he) − (hh|W|ee) from the exact integrals and from the fit, for each state's leading natural
    transition orbitals h and e, which are columns. `inverse` is the static ε⁻¹."""
    algebra, count = contraction.algebra, holes.shape[1]
    both, h = algebra.distributed(np.hstack([holes, electrons])), np.arange(count)
    n, m = np.concatenate([h, h, count + h]), np.concatenate([h, count + h, count + h])
    wanted, exact = n * 2 * count + m, np.zeros((len(n), contraction.integrals.size))
    factor = contraction.integrals.factor(algebra)
    for pairs, rows in OrbitalPairs(
        algebra, contraction.tensor, both, both, lambda own: np.sort(wanted[np.isin(n, own)])
    ):
        places = np.intersect1d(wanted, pairs, return_indices=True)[1]
        exact[places] = algebra.whole(multiply(rows, factor, transposed=True))

    def terms(rows: Array) -> Array:
        hole, mixed, electron = np.split(rows, 3)
        screened = algebra.whole(symmetric_product(algebra.distributed(hole), inverse))
        return np.array([kappa * (mixed * mixed).sum(axis=1), (screened * electron).sum(axis=1)])

    fitted = contraction.fitted(algebra.select(both, None, n), algebra.select(both, None, m))
    return SAFETY * np.abs(terms(fitted) - terms(algebra.across.sum(exact))).sum(axis=0) * HARTREE
