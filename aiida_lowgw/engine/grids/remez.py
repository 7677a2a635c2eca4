"""The Remez solver that makes the minimax tables: ``python -m aiida_lowgw.engine.grids.remez``.

On x in [1, R] it minimises the largest error of

    time       1/x ≈ Σ w_j exp(−a_j x)
    frequency  1/x ≈ (1/π) Σ w_k [2x / (x² + ω_k²)]²

The best solution equioscillates on 2N + 1 points. Newton's method finds it, in 256-bit arithmetic,
by continuation in N and in R. Solutions are analytic in ln R, so the table holds them at Chebyshev
nodes, and `minimax.py` interpolates to any R.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat, ctx
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq

from ..runtime.arrays import Array
from .minimax import POINTS, TABLE, TABLE_VERSION, chebyshev_nodes

NODES = 48
LARGEST_RANGE = 1e7
SMALLEST_ERROR = 1e-15  # narrower ranges gain nothing in double precision

Term = Callable[[arb, arb], tuple[arb, arb, arb, arb]]
"""(node, x) → φ, ∂φ/∂ln(node), ∂φ/∂ln(x), ∂²φ/∂ln(x)²."""


def time_term(node: arb, x: arb) -> tuple[arb, arb, arb, arb]:
    y = node * x
    value = (-y).exp()
    slope = -y * value
    return value, slope, slope, slope * (1 - y)


def frequency_term(node: arb, x: arb) -> tuple[arb, arb, arb, arb]:
    inverse = 1 / (x * x + node * node)
    share = x * x * inverse
    value = 4 * share * inverse / arb.pi()
    rate = 2 - 4 * share
    return value, -(2 + rate) * value, rate * value, (rate * rate - 8 * share * (1 - share)) * value


TERMS: dict[str, Term] = {"time": time_term, "frequency": frequency_term}


class DivergedError(ArithmeticError):
    """Newton's method was started too far from the solution."""


@dataclass
class Solution:
    """Logarithms of nodes, weights and extrema, the error, and its slope at x = R."""

    nodes: Array
    weights: Array
    extrema: Array
    error: float = 0.0
    end_slope: float = 0.0


def _linearise(term: Term, logs: list[arb], extrema: Array) -> tuple[list, arb_mat, Array, float]:
    """The errors at the extrema, their Jacobian, the way to the true extrema, the slope at R."""
    n = len(logs) // 2
    factors = [value.exp().mid() for value in logs]
    errors, rows, moves = [], [], []
    for i, log_x in enumerate(extrema):
        x = arb(float(log_x)).exp().mid()
        error, slope, curvature = -1 / x, 1 / x, -1 / x
        by_node, by_weight = [], []
        for node, weight in zip(factors[:n], factors[n:], strict=True):
            value, d_node, d_x, d_xx = term(node, x)
            by_node.append(weight * d_node)
            by_weight.append(weight * value)
            error += by_weight[-1]
            slope += weight * d_x
            curvature += weight * d_xx
        errors.append(error)
        rows.append([*by_node, *by_weight, (-1) ** i])
        moves.append(float(-slope / abs(curvature) * (-1) ** i))
    return errors, arb_mat(rows), np.array(moves), float(slope / errors[-1])


def solve(term: Term, guess: Solution) -> Solution:
    """Equioscillate on the guess's interval, by damped Newton steps and exchange of the extrema."""
    n = len(guess.nodes)
    logs = [arb(float(value)) for value in (*guess.nodes, *guess.weights)]
    extrema = guess.extrema.copy()
    for _ in range(300):
        errors, jacobian, moves, end_slope = _linearise(term, logs, extrema)
        step = jacobian.solve(arb_mat([[-e] for e in errors]), algorithm="approx").entries()
        error = abs(float(step[-1]))
        size = max(abs(float(value)) for value in step[:-1])
        damping = min(1.0, 0.1 / max(size, 1e-300))
        logs = [(old + damping * new).mid() for old, new in zip(logs, step, strict=False)]
        if max(abs(abs(float(e)) / error - 1) for e in errors) > 0.5:
            continue
        gaps = np.diff(extrema)
        limit = 0.25 * np.minimum(gaps[1:], gaps[:-1])
        extrema[1:-1] += np.clip(moves[1:-1], -limit, limit)
        if np.abs(moves[1:-1]).max() < 1e-8 and size < 1e-9:
            values = np.array([float(value) for value in logs])
            return Solution(values[:n], values[n:], extrema, error, end_slope)
    raise DivergedError(f"no equioscillation for N = {n}, R = {np.exp(extrema[-1]):.4g}")


def add_point(term: Term, old: Solution) -> Solution:
    """The solution with one more point on the same interval."""
    n = len(old.nodes)
    if n == 1:
        spread = np.array([-0.8, 0.8])
        nodes, weights = old.nodes + spread, old.weights + spread / 2 - 0.5
    else:
        before, after = (np.arange(n) + 0.5) / n, (np.arange(n + 1) + 0.5) / (n + 1)
        nodes = make_interp_spline(np.log(before), old.nodes, k=1)(np.log(after))
        weights = nodes + np.interp(after, before, old.weights - old.nodes) + np.log(n / (n + 1))
    extrema = np.interp(np.linspace(0, 1, 2 * n + 3), np.linspace(0, 1, 2 * n + 1), old.extrema)
    return solve(term, Solution(nodes, weights, extrema))


class Branch:
    """The solutions for one N, followed along ln R."""

    def __init__(self, term: Term, start: Solution) -> None:
        self.term = term
        self.known = {float(start.extrema[-1]): start}

    def at(self, log_range: float) -> Solution:
        while log_range not in self.known:
            near = sorted(self.known, key=lambda known: abs(known - log_range))
            target = float(np.clip(log_range, near[0] - 0.4, near[0] + 0.4))
            first = self.known[near[0]]
            guess = Solution(first.nodes, first.weights, first.extrema * target / near[0])
            others = [known for known in near[1:] if abs(known - near[0]) > 0.02]
            if others:
                second, t = self.known[others[0]], (target - near[0]) / (others[0] - near[0])
                guess = Solution(
                    first.nodes + t * (second.nodes - first.nodes),
                    first.weights + t * (second.weights - first.weights),
                    first.extrema + t * (second.extrema - first.extrema),
                )
            guess.extrema[-1] = target
            self.known[target] = solve(self.term, guess)
        return self.known[log_range]

    def limits(self) -> tuple[float, float]:
        """The ln R between which a grid makes sense: beyond the upper one it no longer changes."""
        low = high = next(iter(self.known))
        while low > np.log(2) and self.at(low).error > SMALLEST_ERROR:
            low = max(low - 0.3, float(np.log(2)))
        while high < np.log(LARGEST_RANGE):
            last, high = high, min(high + 0.1, float(np.log(LARGEST_RANGE)))
            if self.at(high).end_slope < 0:
                return low, brentq(lambda x: self.at(x).end_slope, last, high, xtol=1e-6)
        return low, high


def tabulate(kind: str, points: tuple[int, ...]) -> dict[str, Array]:
    """For each N: the limits of ln R, and ln(nodes), ln(weights) at Chebyshev nodes between."""
    ctx.prec = 256
    term = TERMS[kind]
    start = Solution(np.array([-0.4]), np.array([0.6]), np.log([1.0, 1.5, 2.7]))
    solution, table = solve(term, start), {}
    for n in range(2, max(points) + 1):
        branch = Branch(term, add_point(term, solution))
        solution = branch.at(float(np.log(2 * 1.35**n)))
        if n in points:
            limits = branch.limits()
            rows = [branch.at(float(x)) for x in chebyshev_nodes(*limits, NODES)]
            table[f"{kind}_{n}_limits"] = np.array(limits)
            table[f"{kind}_{n}"] = np.array([[row.nodes, row.weights] for row in rows])
            print(f"{kind} N = {n}: R from {np.exp(limits[0]):.4g} to {np.exp(limits[1]):.4g}")
    return table


if __name__ == "__main__":
    tables: dict = tabulate("time", POINTS) | tabulate("frequency", POINTS)
    np.savez_compressed(TABLE, version=TABLE_VERSION, **tables)
