"""Two basis sets, the matching of their states, and the line through them."""

import numpy as np
import pytest
from support import CASES, molecule

from aiida_lowgw.engine.basis.families import family, partner
from aiida_lowgw.engine.basis_limit import match_states
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

WATER = CASES["water-hf"]["atoms"]


def limit_of(engine, atoms, **settings):
    prepared = prepare(molecule(atoms), settings_from_protocol("fast", {"basis_limit": True, **settings}), {})
    pair = list(map(engine, prepared.parts))
    return prepared.limit(pair, [engine.stage(part, "shapes")["shapes"] for part in prepared.parts]), *pair


def line(double, triple):
    return (27 * triple - 8 * double) / (27 - 8)


@pytest.mark.parametrize(
    ("basis", "other"),
    [
        ("def2-SVP", "def2-TZVPP"),
        ("def2-SV(P)", "def2-TZVPP"),
        ("def2-TZVP", "def2-QZVP"),
        ("def2-QZVPPD", "def2-TZVPPD"),
        ("aug-cc-pwCVDZ-PP", "aug-cc-pwCVTZ-PP"),
        ("cc-pV(T+d)Z", "cc-pV(Q+d)Z"),
        ("cc-pV5Z", "cc-pVQZ"),
        ({"O": "aug-cc-pVTZ", "H": "cc-pVTZ"}, {"O": "aug-cc-pVQZ", "H": "cc-pVQZ"}),
    ],
)
def test_the_second_set(basis, other):
    assert partner(basis) == other


@pytest.mark.parametrize("basis", ["6-31G", {"O": "cc-pVTZ", "H": "cc-pVDZ"}])
def test_a_set_without_a_family_is_refused(basis):
    with pytest.raises(InputError, match="def2 or a cc-pVnZ"):
        prepare(molecule(WATER), settings_from_protocol("fast", {"basis": basis, "basis_limit": True}), {})


def test_every_def2_set_has_the_family_of_a_scan():
    assert family("def2-mTZVP") == ["def2-SVP", "def2-TZVPP", "def2-QZVPP"]


def test_states_are_matched_by_overlap_within_their_kind():
    overlaps = np.array([[0.02, 0.97, 0.0, 0.0], [0.97, 0.02, 0.0, 0.0], [0.0, 0.0, 0.1, 0.9]])
    energies = np.array([1.0, 2.0, 3.0]), np.array([1.4, 1.6, 2.0, 3.0])
    matches = match_states(overlaps, energies, ["aab", "aaba"])
    assert [match.partner for match in matches] == [1, 0, None, None]
    assert [match.step for match in matches] == pytest.approx([-0.6, 0.6, 0, 0])
    assert [match.doubt for match in matches] == pytest.approx([0, 0, 1.0, 0.6])


def test_every_energy_is_extrapolated(engine):
    settings = {"xc": "hf", "core": "O", "bse": 2, "bse_spin": "both", "rpa": True, "levels": [3, 3], "cutoff": "inf"}
    limit, *pair = limit_of(engine, WATER, **settings)
    for value in (
        lambda run: run.homo,
        lambda run: run.gap,
        lambda run: run.total_energy,
        lambda run: run.rpa.correlation,
        lambda run: run.core_levels[0].binding_energy,
        lambda run: run.excitations[0].energy,
        lambda run: run.excitations[1].energy,
    ):
        assert value(limit) == pytest.approx(line(*map(value, pair)), abs=1e-9)
    assert [state.spin for state in limit.excitations] == ["triplet", "singlet", "triplet", "singlet"]
    assert all(one.error > one.basis_error > 0 for one in (*limit.levels, *limit.excitations))
    assert [run["settings"]["basis"] for run in limit.basis_limit] == ["def2-SVP", "def2-TZVPP"]


def test_levels_that_change_their_order_keep_their_partners(engine):
    """A diffuse σ level of N₂ comes down with the basis, past a pair of π levels."""
    limit, smaller, larger = limit_of(engine, "N 0 0 0; N 0 0 1.098", basis="aug-cc-pVDZ", xc="hf", levels=[1, 4])
    partners = [level.g0w0 for k in (7, 10, 8, 9) for level in smaller.levels if level.index == k]
    expected = map(line, partners, (level.g0w0 for level in larger.levels[1:]))
    assert [level.g0w0 for level in limit.levels[1:]] == pytest.approx(list(expected), abs=1e-4)
