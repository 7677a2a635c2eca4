"""evGW0 and evGW with all levels in the window, many of which are fragments."""

import numpy as np
import pytest
from support import INPUTS, long_except, molecule

from aiida_lowgw.engine.methods.evgw0.stage import broadened
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.workflows.protocols import settings_from_protocol

HARD = {
    "BeO": "Be 0 0 0; O 0 0 1.3308",
    "MgO": "Mg 0 0 0; O 0 0 1.749",
    "formaldehyde": "C 0 0 -0.60298; O 0 0 0.60539; H 0 0.93467 -1.18217; H 0 -0.93467 -1.18217",
}


def fast(structure, **settings):
    return prepare(structure, settings_from_protocol("fast", settings), {})


@pytest.mark.parametrize(("loop", "expected"), [("evgw0", 13.254), ("evgw", 13.582)])
def test_carbon_monoxide(engine, loop, expected):
    prepared = fast(read_structure(INPUTS / "carbon_monoxide.xyz"), **{loop: True})
    assert engine(prepared).ionization_potential == pytest.approx(expected, abs=0.02)
    levels = engine.stage(prepared, loop)["levels"]
    assert {level["warning"] for level in levels} == {None, "broadened"}
    assert all(level["error"] > level["loop_error"] > 0 for level in levels)
    assert all(level["loop_error"] < 0.02 for level in levels if level["label"] in ("HOMO", "LUMO"))


@pytest.mark.parametrize("loop", long_except(["evgw0", "evgw"]))
@pytest.mark.parametrize("name", HARD)
def test_the_loops_converge_to_what_a_finer_grid_gives(engine, name, loop):
    coarse, fine = (engine(fast(molecule(HARD[name]), points=points, **{loop: True})) for points in (14, 20))
    assert (coarse.homo, coarse.lumo) == pytest.approx((fine.homo, fine.lumo), abs=0.01)


def test_a_sharp_level_far_from_the_gap_is_not_broadened(engine):
    prepared = fast(read_structure(INPUTS / "hydroxyl.xyz"), xc="pbe0", cutoff="inf", levels=(2, 2), evgw0=True)
    (level,) = (level for level in engine(prepared).levels if (level.label, level.spin) == ("LUMO+1", 0))
    assert level.evgw0 == pytest.approx(20.189, abs=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_broadened_equation_has_one_root_which_is_the_dominant_one_if_there_is_one(seed):
    """Against the eigenvalues of a level that couples to some satellites."""
    random = np.random.default_rng(seed)
    poles, couplings = random.uniform(-1, 1, 12), random.uniform(0, 0.04, 12)

    def sigma(omega, eta):
        return (couplings**2 / (omega[:, None] + 1j * eta - poles)).sum(axis=1)

    omega = np.linspace(-0.5, 0.5, 200)
    statics = omega - [broadened(sigma, energy, 2.0)[0] for energy in omega]
    assert (np.diff(statics) > 0.499 * np.diff(omega)).all()
    weights = []
    for energy, static in zip(omega, statics, strict=True):
        roots, vectors = np.linalg.eigh(np.block([[static, couplings], [couplings[:, None], np.diag(poles)]]))
        weights.append((vectors[0] ** 2).max())
        assert weights[-1] < 2 / 3 or roots[(vectors[0] ** 2).argmax()] == pytest.approx(energy, abs=1e-8)
    assert min(weights) < 2 / 3 < max(weights)
