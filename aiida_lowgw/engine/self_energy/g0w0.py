"""G0W0 energies of a channel's levels, with error estimates, spectra and warnings."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import dropwhile
from typing import Any

import numpy as np

from ..errors import ConvergenceError
from ..levels import SPLIT, Level, Solution, label
from ..runtime.arrays import Array
from ..system import HARTREE
from . import quasiparticle as qp
from .continuation import Continuation, Sigma
from .elements import Elements

SPECTRUM_POINTS = 300
LUMP_DISTANCE = 1.0 / HARTREE  # from the peak of the spectrum; a nearer root may be a fragment of that line
GRID_SHARE = 0.05  # of Σx, to which the relative error of the grid applies


def search_mesh(elements: Elements, level: int, step: float = qp.STEP) -> Array:
    ends = qp.search_range(elements.energies[elements.levels[level]], elements.static[level], elements.frontier.mean())
    return qp.mesh(float(ends[0]), float(ends[1]), step)


def grid_error(continuation: Continuation, level: int) -> float:
    """What the transforms' own error moves a level by."""
    return GRID_SHARE * continuation.grid.error * float(abs(continuation.elements.sigma_x[level]))


def _error(continuation: Continuation, level: int, sigma: Sigma, root: qp.Root) -> float:
    """What the poorer continuations move the root by, and the grid's share of the correlation energy."""
    elements, around = continuation.elements, root.energy + np.array([-0.1, 0.0, 0.1]) / HARTREE
    best = sigma(around, 0.05 / HARTREE)
    spread = max(
        np.abs(continuation.sigma(level, elements.energies, variant)(around, 0.05 / HARTREE) - best).max()
        for variant in (1, 2)
    )
    return float(2 * spread * max(root.z, 0.5) + grid_error(continuation, level) + continuation.bias(root.energy))


def _without_lumps(solutions: list[qp.Root], peak: float, error: Callable[[qp.Root], float]) -> list[qp.Root]:
    """A Padé approximant lumps the many poles of W that it cannot resolve into a strong one, with a root beside it.
    That root may outweigh every fragment of the main line. It is told by being far from the `peak` of the spectrum,
    and by an error that is larger still."""
    return list(dropwhile(lambda root: LUMP_DISTANCE < abs(root.energy - peak) < error(root), solutions))


def _newton_first(solutions: list[qp.Root], sigma: Sigma, static: float, kohn_sham: float) -> list[qp.Root]:
    """The root that Newton's method reaches from the Kohn-Sham energy, or else the nearest; then the others."""
    first = qp.newton_root(sigma, static, kohn_sham)
    if first is None or first.z < qp.MIN_WEIGHT:
        first = min(solutions, key=lambda root: abs(root.energy - kohn_sham), default=None)
    if first is None:
        return []
    return [first, *(root for root in solutions if abs(root.energy - first.energy) > qp.STEP / 2)]


def solve_level(continuation: Continuation, level: int, spin: int) -> tuple[Level, dict[str, Any]]:
    """A level, and its Σᶜ(ω) and spectral function for plots."""
    elements = continuation.elements
    index, static = int(elements.levels[level]), elements.static[level]
    sigma, name = continuation.sigma(level, elements.energies), label(index, int(elements.occupied.sum()))
    survey = search_mesh(elements, level, qp.SURVEY_STEP)
    if len(survey) < SPECTRUM_POINTS:
        survey = np.linspace(survey[0], survey[-1], SPECTRUM_POINTS)
    values = sigma(survey, qp.BROADENING)
    spectrum = qp.spectral_function(values, static, survey)
    meshes = qp.peak_meshes(spectrum, survey) if continuation.HAS_TRUE_POLES else [search_mesh(elements, level)]
    solutions = [root for omega in meshes for root in qp.roots(sigma, static, omega) if root.z >= qp.MIN_WEIGHT]
    solutions.sort(key=lambda root: -root.z)
    error, found = partial(_error, continuation, level, sigma), len(solutions)
    if continuation.HAS_TRUE_POLES:
        solutions = _without_lumps(solutions, survey[np.nanargmax(spectrum)], error)
    else:
        solutions = _newton_first(solutions, sigma, static, elements.energies[index])
    peaks = filter(None, (qp.spectral_peak(sigma, static, omega) for omega in meshes))
    best = solutions[0] if solutions else max(peaks, key=lambda peak: peak.z, default=None)
    if best is None:
        raise ConvergenceError(
            f"The quasiparticle equation of {name} has no root and no peak in reach. "
            "Ask for fewer --levels, or raise --points with --continuation w."
        )
    result = Level(
        label=name,
        index=index,
        spin=spin,
        occupied=bool(elements.occupied[index]),
        ks=elements.energies[index] * HARTREE,
        sigma_x=elements.sigma_x[level] * HARTREE + 0.0,
        vxc=elements.vxc[level] * HARTREE,
        polarisation=elements.polarisation[level] * HARTREE,
        g0w0=best.energy * HARTREE,
        z=best.z if solutions else min(best.z, qp.MIN_WEIGHT - 1e-3),
        solutions=[Solution(energy=root.energy * HARTREE, z=root.z) for root in solutions],
        error=error(best) * HARTREE,
        warning=SPLIT if continuation.HAS_TRUE_POLES and len(solutions) < found else None,
    )
    shown = np.linspace(survey[0], survey[-1], SPECTRUM_POINTS)
    sampled = (np.interp(shown, survey, y) for y in (values.real * HARTREE, spectrum / HARTREE))
    curves = np.array([shown * HARTREE, *sampled])
    return result, {"index": index, "spin": spin, "curves": curves.round(4).tolist()}
