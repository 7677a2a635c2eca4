"""Seeded property tests."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import CASES, INPUTS, molecule

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.runtime.text_files import decode
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.xyz import parse_xyz

SAMPLES = [path.read_bytes() for path in sorted(INPUTS.iterdir())]
PIECES = [
    b"\n",
    b"\r",
    b" ",
    b",",
    b";",
    b"-",
    b"e999",
    b"nan",
    b"1+1",
    b"\0",
    b"\xff",
    b'"',
    b"9" * 30,
    b"#",
    b"=",
    b"\xc2\xb2",
    b"Lattice=",
    b"charge=",
    b"Properties=pos:R:3:Z:I:1",
]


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


@settings(max_examples=1500)
@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(st.integers(0, 200), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=3)), max_size=4
    ),
)
def test_mangled_xyz_gives_a_structure_or_a_named_error(data, edits):
    for position, length, piece in edits:
        data = data[:position] + piece + data[position + length :]
    with suppress(InputError):
        structure = parse_xyz(decode(data))
        assert structure.positions.shape == (len(structure.symbols), 3)
        assert np.isfinite(structure.positions).all()
