"""One level among the poles of Σ, as in a large system with a small gap, against the sum over all those poles."""

import numpy as np
import pytest

from aiida_lowgw.engine.grids.minimax import Grid, lorentzian
from aiida_lowgw.engine.self_energy.continuation import ContourDeformation
from aiida_lowgw.engine.self_energy.elements import Elements
from aiida_lowgw.engine.self_energy.g0w0 import solve_level
from aiida_lowgw.engine.system import HARTREE

HOMO, LUMO, LINE = np.array([-3.6, -1.0, -7.2]) / HARTREE
BANDS = [(2.6, 4.2, 60, 6e-4), (4.2, 8.0, 300, 5e-3), (8.0, 40.0, 300, 0.15)]  # from and to (eV), poles, mean eV²
KNOWN = BANDS[0][2]
GRID = Grid(14, LUMO - HOMO, 600 / HARTREE)


def solved(seed):
    """Only the first band of poles is known exactly. The broadened quasiparticle equation has its root at LINE."""
    random = np.random.default_rng(seed)
    poles = np.concatenate([random.uniform(low, high, count) for low, high, count, _ in BANDS]) / HARTREE
    residues = np.concatenate([random.exponential(mean, count) for *_, count, mean in BANDS]) / HARTREE**2
    correlation = (residues / (LINE - HOMO + poles + 0.2j / HARTREE)).sum().real
    elements = Elements(
        levels=np.array([0]),
        energies=np.array([HOMO, LUMO]),
        occupied=np.array([True, False]),
        sigma_x=np.array([LINE - HOMO - correlation]),
        vxc=np.zeros(1),
        near=np.array([0]),
        w=(-lorentzian(GRID.frequencies, poles) @ residues)[None, None],
        poles=poles[:KNOWN],
        residues=residues[None, None, :KNOWN],
        far=np.zeros((2, 1, GRID.points)),
        edges=np.array([-np.inf, np.inf]),
        polarisation=np.zeros(1),
    )
    return solve_level(ContourDeformation(GRID, elements), 0, 0)[0]


def test_a_lump_of_poles_does_not_outweigh_the_fragments_of_the_main_line():
    levels = [solved(seed) for seed in range(30)]
    assert [level.g0w0 for level in levels] == pytest.approx([LINE * HARTREE] * len(levels), abs=0.2)
    assert 0 < sum("split" in level.doubts for level in levels) < len(levels) / 2
