"""Pulay's extrapolation of the Fock matrix: the fast way to self-consistency, where it works."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..determinant import Determinant
from ..field import FieldOf
from ..potential import Corrected
from .history import History

PATIENCE = 8  # cycles in which the gradient must halve, or the iteration counts as oscillating
ROUGH_GRADIENT = 0.2  # at which the rough potential is corrected for the first time
ROUGH_SLACK = 1000  # or at so many times the limit, if that is less
CORRECTED_GAIN = 0.03  # of the gradient; beyond that, cycles with one correction only converge to its error
ROUGH_CYCLES, CORRECTIONS, CORRECTED_CYCLES = 20, 8, 12

Observer = Callable[[Determinant], None]


def _is_stuck(gradients: Sequence[float]) -> bool:
    return len(gradients) > PATIENCE and min(gradients[-PATIENCE:]) > min(gradients[:-PATIENCE]) / 2


def extrapolate(
    state: Determinant, potential: FieldOf, limit: float, cycles: int, observe: Observer, history: History
) -> Determinant:
    """Iterate until the gradient is below `limit`. If it is not reached, the result is the lowest state on the way."""
    space, lowest, gradients = state.space, state, [state.gradient]
    for _ in range(cycles):
        if state.gradient < limit or _is_stuck(gradients):
            break
        state = space.determinant(history.next_orbitals(state), potential)
        lowest = state if state.energy < lowest.energy else lowest
        gradients.append(state.gradient)
        observe(state)
    return state if state.gradient < limit else lowest


def _in_other_potential(state: Determinant, potential: FieldOf, history: History) -> Determinant:
    """The same orbitals there. The history follows."""
    other = state.space.determinant(state.occupied, potential)
    history.shift(state, other)
    return other


def _next_gradient(gradient: float, last: float) -> float:
    """The true one after cycles with this correction, if it falls by the same factor as from the `last`."""
    return gradient**2 / max(last, gradient, np.finfo(float).tiny)


def extrapolate_roughly(
    state: Determinant,
    limit: float,
    cycles: int,
    observe: Observer,
    history: History,
    *,
    rough: FieldOf,
    better: Sequence[FieldOf],
    accurate: FieldOf,
) -> tuple[Determinant, float]:
    """Iterate the `rough` potential, in which `state` is, with corrections towards the `better` ones.

    Each of those is taken once, and the last as often as needed, so that one must be as good as the `accurate` one.
    Each correction cuts the true gradient by about the same factor, 10 to 20. If that stops paying, the result is a
    state in the accurate potential that is not yet converged. With it comes the gradient that the last correction
    leaves unseen: the last true one, times that factor as it was measured.
    """
    space, first_target = state.space, min(ROUGH_SLACK * limit, ROUGH_GRADIENT)
    state = extrapolate(state, rough, first_target, min(cycles, ROUGH_CYCLES), observe, history)
    rough_field, last_gradient = state.field, 0.0
    for count in range(min(cycles, CORRECTIONS)):
        is_accurate = count >= len(better) - 1
        state = _in_other_potential(state, better[-1 if is_accurate else count], history)
        gradient = state.gradient
        if last_gradient and gradient > max(last_gradient / 2, limit):
            break
        corrected = Corrected(rough, state.factors, state.field, rough_field)
        unseen = _next_gradient(gradient, last_gradient)
        is_final = is_accurate and unseen < limit
        target = limit / 2 if is_final else max(limit, CORRECTED_GAIN * gradient)
        state = extrapolate(state, corrected, target, min(cycles, CORRECTED_CYCLES), observe, history)
        if state.gradient >= target:
            break
        if is_final:
            return state, unseen
        rough_field, last_gradient = corrected.latest, gradient if is_accurate else 0.0
    return space.determinant(state.occupied, accurate), 0.0
