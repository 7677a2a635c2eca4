"""The lowest poles of W, against the eigenvalues of a model's RPA matrix."""

import numpy as np
import pytest

from aiida_lowgw.engine.grids.minimax import Grid
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.self_energy.low_poles import BATCH, MARGIN, TRUSTED, LowTransitions


@pytest.mark.parametrize("count", [40, 2 * (BATCH + MARGIN)])
def test_each_pole_is_found_once_with_its_strength(count):
    random, size = np.random.default_rng(0), 60
    energies = np.concatenate([np.sort(random.uniform(0.1, 0.25, count)), np.geomspace(0.26, 5, 200)])
    columns = 0.05 * energies[:, None] * random.standard_normal((len(energies), size)) / size**0.5
    low, high, grid = columns[:count], columns[count:], Grid(20, energies[0], energies[-1])

    def dressed(k):
        rest = np.eye(size) + high.T / (energies[count:] ** 2 + grid.frequencies[k] ** 2) @ high
        return np.linalg.solve(rest, low.T).T - low

    poles = LowTransitions(energies[:count], low, 0.255).poles(Team(Resources(threads=1)), grid, dressed)
    squares, vectors = np.linalg.eigh(np.diag(energies**2) + columns @ columns.T)
    below = squares < (TRUSTED * 0.255) ** 2
    assert poles.energies == pytest.approx(np.sqrt(squares[below]), abs=1e-6)
    strengths = ((columns.T @ vectors) ** 2).sum(axis=0) / (2 * np.sqrt(squares))
    assert (poles.vectors**2).sum(axis=1) == pytest.approx(strengths[below], rel=1e-2)
