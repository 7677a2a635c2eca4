"""The lowest roots of (A − B)(A + B)(X + Y) = Ω² (X + Y), by Davidson's method. With B = 0 it is Tamm and Dancoff's.

Vectors are rows of the numbers that this rank holds, and `group` adds up their scalar products.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import ConvergenceError
from ...linalg.algebra import Algebra
from ...runtime.arrays import Array
from ...runtime.log import log

RESIDUAL = 2e-4  # Ha; energies are then right to its square over the distance to the next root
SPARE_RESIDUAL = 5e-3  # of the spare roots, which are followed in case one of them comes down
SPARE_ROOTS = 4
VECTORS_PER_ROOT = 16  # from which on the subspace is cut back
MOST_STEPS = 100
LEAST_DENOMINATOR = 1e-3  # Ha
DEPENDENT = 1e-10  # share of a new vector's squared length that must lie outside the subspace

Products = Callable[[Array], tuple[Array, Array]]
"""From vectors to their products with A + B and with A − B."""


class UnstableError(Exception):
    """A + B or A − B is not positive."""


@dataclass(frozen=True)
class Roots:
    energies: Array
    plus: Array
    """X + Y, with (X + Y) · (X − Y) = 1."""
    minus: Array
    products: int


def _reduced_roots(plus: Array, minus: Array) -> tuple[Array, Array, Array]:
    """Ω, and X + Y and X − Y as rows, for small matrices. An instability gives Ω = 0."""
    try:
        factor = np.linalg.cholesky(minus)
    except np.linalg.LinAlgError:
        return np.zeros(1), plus, minus
    squares, vectors = np.linalg.eigh(factor.T @ plus @ factor)
    if squares[0] <= 0:
        return np.zeros(1), plus, minus
    energies = np.sqrt(squares)
    right = (factor @ vectors / np.sqrt(energies)).T
    return energies, right, right @ plus / energies[:, None]


def lowest_roots(algebra: Algebra, products: Products, diagonal: Array, start: Array, count: int) -> Roots:
    """`diagonal` is about that of A, and `start` has at least `count` independent vectors."""

    def overlaps(first: Array, second: Array) -> Array:
        return algebra.group.sum(first @ second.T)

    def orthonormal(new: Array, basis: Array) -> Array:
        new = new / np.sqrt(overlaps(new, new).diagonal() + 1e-300)[:, None]
        for _ in range(2):  # once is not enough in floating point
            new = new - overlaps(new, basis) @ basis
            values, vectors = algebra.team.agreed(np.linalg.eigh, overlaps(new, new))
            new = (vectors[:, values > DEPENDENT] / np.sqrt(values[values > DEPENDENT])).T @ new
        return new

    basis = with_plus = with_minus = start[:0]
    new, spent = orthonormal(start, basis), 0
    followed = min(count + SPARE_ROOTS, len(new))
    for step in range(MOST_STEPS):
        with algebra.team.step():
            plus, minus = products(new)
        basis, with_plus, with_minus = map(np.vstack, ((basis, new), (with_plus, plus), (with_minus, minus)))
        reduced = (overlaps(basis, images) for images in (with_plus, with_minus))
        energies, right, left = (part[:followed] for part in algebra.team.agreed(_reduced_roots, *reduced))
        if not energies[0]:
            raise UnstableError
        spent, omega = spent + len(new), energies[:, None]
        first, second = right @ with_plus - omega * left @ basis, left @ with_minus - omega * right @ basis
        residuals, denominators = (
            np.vstack([first + second, first - second]) / 2,
            np.vstack([diagonal - omega, diagonal + omega]),
        )
        lengths = algebra.team.broadcast(np.sqrt(overlaps(residuals, residuals).diagonal()))
        is_open = lengths > np.tile(np.where(np.arange(followed) < count, RESIDUAL, SPARE_RESIDUAL), 2)
        log(f"Davidson step {step + 1}: {len(basis)} vectors, and {is_open.sum()} residuals that are too large")
        if not is_open.any():
            return Roots(energies[:count], right[:count] @ basis, left[:count] @ basis, spent)
        if len(basis) > VECTORS_PER_ROOT * followed:
            (kept,) = algebra.team.agreed(lambda both: [np.linalg.qr(both.T)[0].T], np.vstack([right, left]))
            basis, with_plus, with_minus = kept @ basis, kept @ with_plus, kept @ with_minus
        denominators = np.copysign(np.maximum(np.abs(denominators), LEAST_DENOMINATOR), denominators)
        if not len(new := orthonormal((residuals / denominators)[is_open], basis)):
            break
    raise ConvergenceError("The BSE did not converge. Ask for other --bse roots, or use --tda.")
