"""Against an independent solver that is exact in frequency."""

import numpy as np
import pytest
from pyscf import df, lib
from support import CASE_NAMES, CASES, case

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.system import HARTREE

ROUNDING = 5e-4  # what the mean fields of the two codes may differ by; the error estimate leaves it out


def matched(result, name):
    ours = {(level.spin, level.index): level for level in result.levels}
    return [(ours[exact["spin"], exact["index"]], exact) for exact in CASES[name]["levels"]]


def is_near_gap(exact, name):
    levels = CASES[name]["levels"]
    homo = max(level["g0w0"] for level in levels if level["occupied"])
    return homo - 2 <= exact["g0w0"] <= min(level["g0w0"] for level in levels if not level["occupied"]) + 2


@pytest.mark.parametrize("algorithm", ["dense", "sparse"])
@pytest.mark.parametrize("name", CASE_NAMES)
def test_thirty_points(engine, name, algorithm):
    for level, exact in matched(engine(case(name, points=30, algorithm=algorithm)), name):
        assert level.occupied == exact["occupied"]
        for key, tolerance in (("sigma_x", 1e-3), ("ks", 2e-3), ("vxc", 2e-3)):
            assert getattr(level, key) == pytest.approx(exact[key], abs=tolerance), (level.label, key)
        if exact["z"] >= 0.5:
            tolerance = 2e-3 if is_near_gap(exact, name) else 0.05
            assert level.g0w0 == pytest.approx(exact["g0w0"], abs=tolerance), level.label
            assert level.evgw0 == pytest.approx(exact.get("evgw0"), abs=tolerance), level.label


@pytest.mark.parametrize("algorithm", ["dense", "sparse"])
def test_the_papers_continuation(engine, algorithm):
    result = engine(case("water-paper", points=30, continuation="pade", algorithm=algorithm))
    for level, exact in matched(result, "water-paper"):
        assert level.g0w0 == pytest.approx(exact["g0w0"], abs=0.01)


def test_evgw0_with_the_papers_continuation(engine):
    result = engine(case("water-evgw0", points=30, continuation="pade", algorithm="sparse"))
    assert (result.homo, result.lumo) == pytest.approx((-11.715, 4.5547), abs=0.01)


@pytest.mark.parametrize(
    ("points", "continuation"), [(6, "w"), (10, "w"), (14, "w"), (10, "pade"), (20, "pade"), (30, "pade")]
)
@pytest.mark.parametrize(
    "name",
    ["water-valence", "water-paper", "oxygen-triplet", "hydrogen-iodide-ecp", "hydroxide", "phosphorene-1x1-evgw0"],
)
def test_error_estimate_is_not_too_hopeful(engine, name, points, continuation):
    for level, exact in matched(engine(case(name, points=points, continuation=continuation, evgw0=False)), name):
        if exact["z"] >= 0.5:
            assert abs(level.g0w0 - exact["g0w0"]) <= level.error + ROUNDING, level.label


@pytest.mark.parametrize("name", ["helium-narrow-range", "hydrogen-stretched"])
@pytest.mark.parametrize("points", [14, 26, 34])
def test_narrow_ranges_are_no_worse_for_more_points(engine, name, points):
    for level, exact in matched(engine(case(name, points=points)), name):
        assert level.g0w0 == pytest.approx(exact["g0w0"], abs=3e-4)


def test_all_roots_of_ozone(engine):
    result = engine(case("ozone-two-solutions", points=30, algorithm="dense"))
    level, exact = matched(result, "ozone-two-solutions")[0]
    ours = np.array([[root.energy, root.z] for root in level.solutions])
    assert ours == pytest.approx(np.array([[root["energy"], root["z"]] for root in exact["solutions"]]), abs=3e-3)
    assert any("ambiguous" in warning for warning in result.warnings)


def test_reordering_in_nitrogen(engine):
    result = engine(case("nitrogen-hf-reordering", levels=None))
    assert result.ionization_potential == pytest.approx(16.046, abs=2e-3)
    assert result.homo < -16.1
    assert any("HOMO-2" in warning for warning in result.warnings)


def test_a_window_edge_inside_a_degenerate_set(engine):
    cut, whole = (engine(case("methane-degenerate", levels=levels, evgw0=True)) for levels in ([2, 2], [3, 4]))
    assert [level.index for level in cut.levels] == [3, 4, 5, 6]
    assert np.ptp([level.evgw0 for level in (*cut.levels[:2], *whole.levels[:3])]) < 1e-4


def test_the_default_evgw0_window_converges_and_fragmented_levels_are_flagged(engine):
    result = engine(case("water-evgw0", levels=None))
    assert len(result.levels) == 24
    assert result.details["evgw0"]["history"][0][-1][0] < 1e-4
    assert result.homo < result.frontier()[0].g0w0
    assert any(not level.solutions for level in result.levels) == any("spectral" in text for text in result.warnings)


def test_a_grid_that_is_too_coarse_is_flagged(engine):
    assert any("too wide" in warning for warning in engine(case("water-paper", points=6)).warnings)


@pytest.mark.parametrize("algorithm", ["dense", "separable"])
@pytest.mark.parametrize("name", ["water-paper", "methyl-radical"])
def test_the_static_subspace(engine, name, algorithm):
    whole, small, tiny = (engine(case(name, algorithm=algorithm, subspace=t)) for t in (0, 1e-3, 3e-2))
    sizes = [result.details["screening"]["subspace_functions"] for result in (whole, small, tiny)]
    assert sizes[0] > sizes[1] > sizes[2]
    for exact, level in zip(whole.frontier(), small.frontier(), strict=True):
        assert abs(level.g0w0 - exact.g0w0) < min(2e-3, level.error)


def exact_correlation(prepared, frozen, index, omega):
    """Σᶜ in eV, by diagonalising the RPA matrix of all orbitals but the `frozen` ones."""
    mf = build_mole(prepared.system).RKS(xc="pbe").run(conv_tol=1e-11)
    c, e, count = mf.mo_coeff[:, frozen:], mf.mo_energy[frozen:], prepared.system.electrons[0] - frozen
    b = c.T @ lib.unpack_tril(df.incore.cholesky_eri(mf.mol, "def2-svp-ri")) @ c
    gaps = (e[count:] - e[:count, None]).ravel()
    scaled = b[:, :count, count:].reshape(len(b), -1) * np.sqrt(gaps)
    squares, vectors = np.linalg.eigh(np.diag(gaps**2) + 4 * scaled.T @ scaled)
    residues = 2 * (b[:, index - frozen].T @ scaled @ vectors) ** 2 / np.sqrt(squares)
    poles = e[:, None] + np.where(np.arange(len(e)) < count, -1, 1)[:, None] * np.sqrt(squares)
    return (residues / (omega / HARTREE - poles)).sum() * HARTREE


@pytest.mark.parametrize("algorithm", ["dense", "sparse", "separable"])
def test_a_frozen_core(engine, algorithm):
    prepared = case("water-cutoff-inf", frozen_core=True, levels=[9, 1], algorithm=algorithm)
    result = engine(prepared)
    assert [level.index for level in result.levels] == [1, 2, 3, 4, 5]
    for level in result.frontier():
        correlation = level.g0w0 - (level.ks + level.sigma_x - level.vxc)
        assert correlation == pytest.approx(exact_correlation(prepared, 1, level.index, level.g0w0), abs=2e-4)


def test_deep_levels_of_the_default_window_are_marked_and_do_not_warn(engine):
    default, asked = (engine(case("water-cutoff-3.0", levels=levels)) for levels in (None, [5, 6]))
    assert any(level.warning for level in default.levels)
    assert not default.warnings
    assert any("HOMO-" in warning for warning in asked.warnings)
