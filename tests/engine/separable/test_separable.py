"""The separable form, against the exact solver and against `dense`."""

from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pytest
from support import CASE_NAMES, CASES, case, water_chain

from aiida_lowgw.engine.basis.orbitals import read_channels
from aiida_lowgw.engine.errors import OutOfTimeError
from aiida_lowgw.engine.integrals import in_bohr
from aiida_lowgw.engine.integrals.half_transform import half_transform
from aiida_lowgw.engine.integrals.kernel import Metric
from aiida_lowgw.engine.integrals.stage import Integrals
from aiida_lowgw.engine.integrals.two_centre import screening_factor
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.plan import Plan
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.separable import factorised, interpolation, regions
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

ALONE = Algebra(Team(Resources(threads=1)), 1)
SHEET = "phosphorene-1x1-evgw0"
IN_REGIONS = {"regions": 4, "single_precision": 1e-5, "far_sum": 1}


def frontier(result):
    return np.array([[level.g0w0, level.evgw0 or 0] for level in result.frontier()])


@pytest.mark.parametrize("name", CASE_NAMES)
def test_homo_and_lumo_against_the_exact_solver(engine, name):
    exact = {(level["spin"], level["index"]): level for level in CASES[name]["levels"]}
    for level in engine(case(name, points=30, algorithm="separable")).frontier():
        expected = exact[level.spin, level.index]
        assert (level.g0w0, level.evgw0) == pytest.approx((expected["g0w0"], expected.get("evgw0")), abs=2e-3)


def test_more_points_give_a_smaller_error(engine):
    dense = frontier(engine(case(SHEET, points=14, algorithm="dense")))
    coarse, fine = (
        np.abs(frontier(engine(case(SHEET, points=14, algorithm="separable", separable_ratio=ratio))) - dense).max()
        for ratio in (1, 3)
    )
    assert fine < 2e-4
    assert coarse > 5 * fine


@pytest.mark.parametrize("continuation", ["w", "pade"])
def test_the_shortcuts_of_large_systems(engine, continuation):
    """Single precision, the fit of random combinations, and the sum over far orbitals in space."""
    settings = {"points": 14, "continuation": continuation, "evgw0": False, "levels": [1, 1], "separable_ratio": 3}
    numerics = {"single_precision": 1e-5, "far_sum": 1, "sketch": [3, 1]}
    dense = engine(case(SHEET, algorithm="dense", **settings))
    result = engine(case(SHEET, algorithm="separable", numerics=numerics, **settings))
    assert (result.homo, result.lumo) == pytest.approx((dense.homo, dense.lumo), abs=2e-3)
    assert all(result.numerics[name].error > 0 for name in numerics)


@pytest.mark.parametrize("subspace", [0, 5e-3])
def test_regions_with_and_without_a_subspace(engine, subspace):
    settings = {"points": 14, "evgw0": False, "levels": [1, 1], "continuation": "w", "separable_ratio": 3}
    dense = engine(case(SHEET, algorithm="dense", **settings))
    numerics = {"regions": 3, "far_sum": 1}
    result = engine(case(SHEET, algorithm="separable", subspace=subspace, numerics=numerics, **settings))
    for level, exact in zip(result.levels, dense.levels, strict=True):
        assert abs(level.g0w0 - exact.g0w0) < min(level.error, 3e-3)


def long_chain(algorithm, **changes):
    """Longer than a potential reaches."""
    settings = {"algorithm": algorithm, "points": 6, "levels": (1, 1), "grid_level": 1, "exchange": "ri"}
    return prepare(water_chain(14), settings_from_protocol("fast", settings | changes), {})


def on_two_ranks(engine, prepared, folder, groups):
    """HOMO and LUMO, from a screening stage under MPI."""
    engine.on_two_ranks(prepared, "screening", folder, groups)
    job = engine.job(prepared, "self_energy")
    report = run_stage(job.model_copy(update={"parents": job.parents | {"screening": folder}}), folder)
    return [level["g0w0"] for level in report["levels"]]


@pytest.mark.long
@pytest.mark.parametrize("most", [regions.MOST_MAGNIFICATION, 1.2], ids=["narrow regions", "widened regions"])
def test_the_local_fit_when_two_ranks_take_it_over(engine, tmp_path, monkeypatch, most):
    """Those ranks have the usual limit, so they must learn from the files how wide the regions are."""
    monkeypatch.setattr(regions, "MOST_MAGNIFICATION", most)
    dense, prepared = engine(long_chain("dense")), long_chain("separable", subspace=1e-3, numerics=IN_REGIONS)
    for _ in range(2):  # the factors, and one region
        with pytest.raises(OutOfTimeError):
            run_stage(engine.job(prepared, "screening", Resources(threads=1, walltime=1e-6)), tmp_path)
    with h5py.File(tmp_path / "screening.h5.part") as file:
        assert 0 < np.count_nonzero(file["y/marks"]) < len(file["y/sizes"])
    assert on_two_ranks(engine, prepared, tmp_path, groups=1) == pytest.approx([dense.homo, dense.lumo], abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("groups", [1, 2])
def test_the_local_fit_when_two_ranks_begin_it(engine, tmp_path, groups):
    dense, prepared = engine(long_chain("dense")), long_chain("separable", subspace=1e-3, numerics=IN_REGIONS)
    assert on_two_ranks(engine, prepared, tmp_path, groups) == pytest.approx([dense.homo, dense.lumo], abs=2e-3)


@pytest.mark.parametrize("dropped", [[], [5, 400, 401]])
def test_the_local_factor_is_local_and_makes_each_region_orthonormal(engine, dropped):
    prepared = long_chain("dense")
    engine.stage(prepared, "integrals")
    integrals = Integrals.open(engine.task(prepared, "screening"))
    aux, u = integrals.tensor.aux, integrals.factor(ALONE)
    u[dropped], u[:, dropped] = 0, 0
    parts = regions.split(aux, in_bohr(prepared.settings.cutoff), 4)
    a = regions.local_factor(ALONE, parts, u.copy())
    u[dropped, dropped] = 1
    for region in parts:
        assert not np.delete(a[region.own], region.functions, axis=1).any()
        in_terms_of_u = np.linalg.solve(u.T, a[region.own].T)
        assert in_terms_of_u.T @ in_terms_of_u == pytest.approx(np.eye(len(region.own)), abs=1e-8)
    assert len(parts) > 1
    assert not np.tril(a, -1).any()


@pytest.mark.long
def test_regions_of_a_sheet_in_a_diffuse_basis_take_more_neighbours():
    job = prepare(sheet(3), settings_from_protocol("phosphorene", {}), {}).job()
    aux, cutoff = Plan(job).sizes.pattern.aux, in_bohr(job.settings.cutoff)
    with ALONE.team.working():
        u, _ = screening_factor(ALONE, aux, Metric(cutoff))
    neighbourly, a, b = regions.harmless_factors(ALONE, partial(regions.split, aux, cutoff, 10), u.copy)
    assert neighbourly > regions.NEIGHBOURLY
    noise = np.random.default_rng(0).standard_normal(len(u))
    assert np.linalg.norm(b @ noise) < 1.5 * np.linalg.norm(noise)
    assert np.linalg.norm(b @ (a @ noise) - u @ noise) < 1e-8 * np.linalg.norm(u @ noise)
    assert np.count_nonzero(a) < 0.7 * np.count_nonzero(u)


def test_it_reproduces_the_integrals(engine):
    prepared = case("water-cutoff-3.0", points=30, algorithm="separable")
    engine(prepared)
    job = engine.task(prepared, "self_energy")
    integrals, (channel,) = Integrals.open(job), read_channels(job.parent("dft"), ALONE)
    form, tensor = factorised.Factorised(ALONE, job.parent("screening"), integrals), integrals.tensor
    homo = channel.coefficients[:, [channel.occupied - 1]]
    ordered = homo[tensor.ao.shells.order]
    exact = np.concatenate(
        [
            half_transform(tensor, tile, ordered[tensor.near_functions(tile)])[:, :, 0].T
            @ ordered[tensor.near_functions(tile), 0]
            for tile in range(len(tensor.aux))
        ]
    )
    fitted = sum(form.values(b, [homo])[0][:, 0] ** 2 @ form.y(b, ALONE)[1].T for b in range(len(form.blocks)))
    assert fitted == pytest.approx(integrals.factor(ALONE) @ exact, abs=1e-4)


@pytest.mark.parametrize(
    ("size", "algorithm", "chosen"), [(1, "auto", "dense"), (4, "auto", "separable"), (4, "tensor", "dense")]
)
def test_the_choice_of_algorithm(size, algorithm, chosen):
    prepared = prepare(sheet(size), settings_from_protocol("phosphorene", {"algorithm": algorithm}), {})
    assert prepared.job().resolved.algorithm == chosen


@pytest.mark.parametrize("name", ["boron-dihydride-bse", "methyl-radical"])
def test_rounding_does_not_choose_the_points_of_a_small_molecule(engine, name):
    prepared = case(name, points=6, algorithm="separable", cutoff=3.0, bse=0, evgw0=False)
    engine(prepared)
    job, random = engine.task(prepared, "self_energy"), np.random.default_rng(0)
    tensor, channels = Integrals.open(job).tensor, read_channels(job.parent("dft"), ALONE)
    quotas = regions.quotas(tensor.aux, factorised.point_count(tensor.aux.shells.size, 2.0))

    def points():
        noisy = [replace(c, coefficients=random.normal(c.coefficients, 1e-13)) for c in channels]
        products = interpolation.Products(ALONE, tensor.ao.shells, interpolation.every_orbital(ALONE, noisy))
        return frozenset(map(tuple, interpolation._best_points(ALONE.team, products, tensor.ao.shells, quotas)))

    assert len({points() for _ in range(12)}) == 1
