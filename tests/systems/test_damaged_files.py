"""Seeded property tests: from a damaged file, the only error that comes out is ours."""

import io
from contextlib import suppress

import ase.io
import basis_set_exchange as bse
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import FCHK, gaussian, molden_file
from support import INPUTS, WATER, molecule, read

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.references import read_references
from aiida_lowgw.systems.sense import doubts

PIECES = [
    *(text.encode() for text in ("\n", "\r", " ", ",", ";", "-", "e999", "nan", "1+1", "\0", '"', "#", "=", "²", "*")),
    *(text.encode() for text in ("9" * 30, "$", ":", "0", "Lattice=", "charge=", "Properties=pos:R:3:Z:I:1")),
    b"\xff",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 2000), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=3)), max_size=4
)


def written(form):
    text = io.StringIO()
    ase.io.write(text, ase.io.read(WATER), format=form)
    return text.getvalue().encode()


SAMPLES = {
    ".com": [gaussian().encode(), gaussian("O\nH 1 r\nH 1 r 2 a\n\nr=0.96\na=104.5\n").encode()],
    ".fchk": [FCHK.format(charge=0, multiplicity=1, last=1).encode()],
    ".molden": [molden_file("H 0 0 0; H 0 0 0.74").encode()],
    ".gen": [written("gen")],
    ".in": [b"atom 0 0 0 O\ninitial_moment 2\natom 0 0 1.2 O\n"],
}
for path in sorted(INPUTS.iterdir()):
    SAMPLES.setdefault(path.suffix, []).append(path.read_bytes())
BASES = SAMPLES.pop(".basis") + [
    bse.get_basis("6-31G", [1], fmt=f, header=False).encode() for f in ("nwchem", "gaussian94")
]


def damaged(data, edits):
    for position, length, piece in edits:
        position %= len(data) + 1
        data = data[:position] + piece + data[position + length :]
    return data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@pytest.mark.parametrize("suffix", SAMPLES)
def test_structures(folder, suffix):
    @settings(max_examples=1500 if suffix == ".xyz" else 100)
    @given(st.sampled_from(SAMPLES[suffix]), EDITS)
    def check(data, edits):
        with suppress(InputError):
            structure = read(folder, damaged(data, edits), f"file{suffix}")
            assert structure.positions.shape == (len(structure.symbols), 3)
            assert np.isfinite(structure.positions).all()
            doubts(structure, 0, 0)

    check()


@settings(max_examples=200)
@given(EDITS)
def test_references(folder, edits):
    (folder / "values.csv").write_bytes(damaged(b'name,homo,lumo\nwater,-11.2,"4.5"\nneon,-20,\n', edits))
    with suppress(InputError):
        for values in read_references(folder / "values.csv", {}):
            assert np.isfinite([value for key in ("homo", "lumo") for _, value in values.get(key, [])]).all()


@settings(max_examples=150)
@given(st.sampled_from(BASES), EDITS)
def test_basis_sets(data, edits):
    with suppress(InputError):
        files = {"file": damaged(data, edits).decode(errors="replace")}
        assert prepare(molecule("H 0 0 0; H 0 0 0.74"), Settings(basis="file"), files).system.basis["H"]
