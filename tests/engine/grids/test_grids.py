import numpy as np
import pytest

from aiida_lowgw.engine.grids import remez
from aiida_lowgw.engine.grids.minimax import POINTS, TABLE, Grid, lorentzian, quadrature

# N, R, and the largest errors of GreenX's time and frequency grids, to three digits.
PUBLISHED = [
    (10, 1000, 2.39e-6, 4.96e-6),
    (14, 1000, 2.41e-8, 5.94e-8),
    (14, 100000, 8.01e-7, 1.52e-6),
    (20, 10000, 1.18e-9, 3.12e-9),
    (26, 15564, 1.05e-11, 3.07e-11),
    (30, 64000, 3.13e-12, 9.31e-12),
    (34, 852991, 3.70e-12, 1.06e-11),
]


def errors(kind, points, high):
    x = np.geomspace(1, high, 20000, dtype=np.longdouble)
    nodes, weights = quadrature(kind, points, 1.0, high)
    terms = np.exp(-np.outer(nodes, x)) if kind == "time" else lorentzian(nodes.astype(x.dtype), x) ** 2 / np.pi
    return weights @ terms - 1 / x


@pytest.mark.parametrize(("points", "high", "time", "frequency"), PUBLISHED)
def test_errors_meet_the_published_ones(points, high, time, frequency):
    for kind, bound in (("time", time), ("frequency", frequency)):
        assert float(f"{np.abs(errors(kind, points, high)).max():.2e}") <= bound


@pytest.mark.parametrize("kind", ["time", "frequency"])
@pytest.mark.parametrize("points", POINTS)
def test_error_equioscillates_between_the_tabulated_ranges(kind, points):
    error = errors(kind, points, min(3.3 * 2.0 ** (0.6 * points), 9e6))
    extrema = [np.abs(part).max() for part in np.split(error, np.flatnonzero(np.diff(error > 0)) + 1)]
    assert len(extrema) == 2 * points + 1
    assert min(extrema) > 0.99 * max(extrema)


@pytest.mark.parametrize("kind", ["time", "frequency"])
def test_the_solver_gives_the_shipped_table(kind):
    with np.load(TABLE) as shipped:
        for name, values in remez.tabulate(kind, (6,)).items():
            assert values == pytest.approx(shipped[name], abs=1e-7)


@pytest.mark.parametrize("high", [0.6, 20.0, 3000.0])
def test_transforms_of_a_single_pole(high):
    grid, pole = Grid(30, 0.3, high), 0.47
    decay, denominator = np.exp(-pole * grid.times), pole**2 + grid.frequencies**2
    assert grid.cosine_transform() @ decay == pytest.approx(2 * pole / denominator, abs=1e-4)
    assert grid.sine_transform() @ decay == pytest.approx(2 * grid.frequencies / denominator, abs=1e-4)
    assert grid.inverse_cosine_transform(grid.times) @ (2 * pole / denominator) == pytest.approx(decay, abs=1e-4)
