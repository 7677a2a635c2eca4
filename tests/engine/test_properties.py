"""Seeded property tests."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import CASES, molecule

from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import prepare


@settings(max_examples=5)
@given(st.integers(0, 2**32 - 1), st.permutations(range(3)), st.sampled_from(["dense", "sparse"]))
def test_energies_do_not_depend_on_the_frame_or_the_order(engine, seed, order, algorithm):
    def energies(structure):
        chosen = Settings(basis="def2-SVP", xc="hf", points=14, levels=(3, 2), algorithm=algorithm)
        return [level.g0w0 for level in engine(prepare(structure, chosen, {})).levels]

    water, random = molecule(CASES["water-hf"]["atoms"]), np.random.default_rng(seed)
    moved = Rotation.from_quat(random.normal(size=4)).apply(water.positions) + random.uniform(-50, 50, 3)
    assert energies(Molecule([water.symbols[k] for k in order], moved[order])) == pytest.approx(
        energies(water), abs=1e-4
    )
