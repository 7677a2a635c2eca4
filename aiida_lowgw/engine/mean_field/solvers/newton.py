"""The second-order solver: Newton's method in a trust region. It only goes down, and so cannot oscillate."""

from __future__ import annotations

from ..determinant import Determinant, combine
from ..field import FieldOf
from .diis import Observer
from .hessian import Hessian, Rotation

FIRST_RADIUS, LARGEST_RADIUS = 0.15, 0.5  # of √(Σ (ε_a − ε_i) x_ai²), in √Ha
MOST_PRODUCTS = 25  # per step
FORCING = 0.1  # a step solves Newton's equation until the residual is this share of the gradient
ROUNDING = 2e-13  # of the total energy


def _step(hessian: Hessian, radius: float, products: int) -> tuple[Rotation, float, bool]:
    """Steihaug's conjugate gradients for H x = −g. Returns x, the model's 2 g·x + x·Hx, and whether the
    edge of the region stopped it, as it does wherever the curvature is negative."""
    dot, residual = hessian.space.dot, hessian.gradient
    x, direction = combine([0.0], [residual]), combine([-1.0], [hessian.preconditioned(residual)])
    size = first_size = -dot(residual, direction)
    xx, xd, dd, change = 0.0, 0.0, size, 0.0  # products of x and the direction, in the preconditioner's metric
    for _ in range(products):
        product = hessian(direction)
        curvature, to_edge = dot(direction, product), ((xd**2 + dd * (radius**2 - xx)) ** 0.5 - xd) / dd
        at_edge = curvature * to_edge <= size
        length = to_edge if at_edge else size / curvature
        x, change = combine([1.0, length], [x, direction]), change + length * (length * curvature - 2 * size)
        if at_edge:
            return x, change, True
        residual = combine([1.0, length], [residual, product])
        preconditioned = hessian.preconditioned(residual)
        new_size = dot(residual, preconditioned)
        if new_size < FORCING**2 * first_size:
            break
        ratio, size = new_size / size, new_size
        xx, xd, dd = xx + length * (2 * xd + length * dd), ratio * (xd + length * dd), size + ratio**2 * dd
        direction = combine([ratio, -1.0], [direction, preconditioned])
    return x, change, False


def descend(state: Determinant, potential: FieldOf, limit: float, steps: int, observe: Observer) -> Determinant:
    """Go down until the gradient is below `limit`, or for so many `steps`."""
    radius, noise = FIRST_RADIUS, ROUNDING * abs(state.energy) + 1e-11
    for _ in range(steps):
        if state.gradient < limit:
            break
        hessian = Hessian(state, potential, state.field)
        x, change, at_edge = _step(hessian, radius, min(steps, MOST_PRODUCTS))
        trial = state.space.determinant(hessian.rotated(x), potential)
        gained, promised = state.energy - trial.energy + noise, -state.occupation * change
        if gained < promised / 4:
            radius /= 3
        elif gained > 3 * promised / 4 and at_edge:
            radius = min(2 * radius, LARGEST_RADIUS)
        state = trial if gained > 0 else state
        observe(state)
    return state
