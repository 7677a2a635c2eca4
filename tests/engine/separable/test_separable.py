"""The separable form, against the exact solver and against `dense`."""

import subprocess

import h5py
import numpy as np
import pytest
from support import BIN, CASES, case

from aiida_lowgw.engine import main
from aiida_lowgw.engine.basis.orbitals import read_channels
from aiida_lowgw.engine.errors import OutOfTimeError
from aiida_lowgw.engine.integrals.stage import Integrals
from aiida_lowgw.engine.plan import Model
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.screening import separable
from aiida_lowgw.engine.separable import factorised, orbital_products, regions
from aiida_lowgw.engine.stages import run_stage
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

SHEET = "phosphorene-1x1-evgw0"


def frontier(result):
    return np.array([[level.g0w0, level.evgw0 or 0] for level in result.frontier()])


@pytest.mark.parametrize("name", CASES)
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
def test_the_shortcuts_of_large_systems(engine, tmp_path, monkeypatch, continuation):
    """Single precision, the fit of random combinations, and the sum over far orbitals in space."""
    settings = {"points": 14, "continuation": continuation, "evgw0": False, "levels": [1, 1], "separable_ratio": 3}
    dense, prepared = engine(case(SHEET, algorithm="dense", **settings)), case(SHEET, algorithm="separable", **settings)
    monkeypatch.setattr(separable, "SINGLE_FROM", 0)
    monkeypatch.setattr(separable, "BREAK_EVEN", 0)
    monkeypatch.setattr(orbital_products, "UNSKETCHED", 0)
    monkeypatch.setattr(orbital_products, "OVERSAMPLING", 3)
    for stage in ("screening", "self_energy"):
        job = engine.job(prepared, stage)
        report = run_stage(job.model_copy(update={"parents": job.parents | {"screening": tmp_path}}), tmp_path)
    assert [level["g0w0"] for level in report["levels"]] == pytest.approx([dense.homo, dense.lumo], abs=2e-3)


def water_chain(algorithm):
    """Hydrogen-bonded, and longer than a potential reaches."""
    water = np.array([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]])
    positions = np.vstack([water * [1, (-1) ** k, 1] + [2.85 * k, 0, 0] for k in range(14)])
    settings = {"algorithm": algorithm, "points": 6, "levels": (1, 1), "grid_level": 1, "exchange": "ri"}
    return prepare(Molecule(["O", "H", "H"] * 14, positions).check(), settings_from_protocol("fast", settings), {})


def test_the_local_fit_when_two_ranks_take_it_over(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(regions, "LOCAL_MARGIN", 0.1)  # regions would pay only at twice this length
    dense, prepared = engine(water_chain("dense")), water_chain("separable")
    with pytest.raises(OutOfTimeError):
        run_stage(engine.job(prepared, "screening", Resources(threads=1, walltime=1e-6)), tmp_path)
    with h5py.File(tmp_path / "fit.h5.part") as file:
        assert 0 < np.count_nonzero(file["normal/marks"]) < len(file["normal/sizes"])
    job = engine.job(prepared, "screening", Resources(ranks=2, threads=1))
    (tmp_path / "input.json").write_text(job.model_dump_json())
    source = f"import {regions.__name__} as r; r.LOCAL_MARGIN = 0.1; import {main.__name__} as m; m.main()"
    subprocess.run([BIN / "mpiexec", "-n", "2", BIN / "python", "-c", source, "screening"], cwd=tmp_path, check=True)
    job = engine.job(prepared, "self_energy")
    report = run_stage(job.model_copy(update={"parents": job.parents | {"screening": tmp_path}}), tmp_path)
    assert [level["g0w0"] for level in report["levels"]] == pytest.approx([dense.homo, dense.lumo], abs=2e-3)


@pytest.mark.parametrize("dropped", [[], [5, 400, 401]])
def test_the_local_factors_make_up_u_and_magnify_little(engine, dropped):
    prepared = water_chain("dense")
    engine.stage(prepared, "integrals")
    integrals = Integrals.open(engine.job(prepared, "screening"))
    aux, u = integrals.tensor.aux, np.array(integrals.factor())
    u[dropped], u[:, dropped] = 0, 0
    parts = regions.split(aux, prepared.settings.cutoff_bohr, 4)
    (rows, b), a = regions.local_factors(aux, parts, u), np.zeros(u.shape)
    for region in parts:
        for tile in region.tiles:
            a[aux.slices[tile], region.functions] = rows[tile]
    assert np.abs(b @ a - u).max() < 1e-8 * np.abs(u).max()
    assert not np.tril(b, -1).any()
    assert np.linalg.norm(b, 2) < 0.1 * np.linalg.norm(u, 2)


def test_it_reproduces_the_integrals(engine):
    prepared = case("water-cutoff-3.0", points=30, algorithm="separable")
    engine(prepared)
    job = engine.job(prepared, "self_energy")
    integrals, (channel,) = Integrals.open(job), read_channels(job.parent("dft"))
    form, tensor = factorised.Factorised(job.parent("screening"), integrals), integrals.tensor
    homo = channel.coefficients[:, [channel.occupied - 1]]
    ordered = homo[tensor.ao.shells.order]
    exact = np.concatenate(
        [
            next(tensor.half_transform(tile, ordered.T)) @ ordered[tensor.near_functions(tile), 0]
            for tile in range(len(tensor.aux))
        ]
    )
    fitted = sum(form.orbitals(homo)[rows, 0] ** 2 @ form.z(b) for b, rows in enumerate(form.blocks))
    assert fitted == pytest.approx(np.triu(integrals.factor()) @ exact, abs=1e-4)


@pytest.mark.parametrize(
    ("size", "algorithm", "chosen"), [(1, "auto", "dense"), (4, "auto", "separable"), (4, "tensor", "dense")]
)
def test_the_choice_of_algorithm(size, algorithm, chosen):
    prepared = prepare(sheet(size), settings_from_protocol("phosphorene", {"algorithm": algorithm}), {})
    assert Model(prepared.job(resources=Resources(threads=1))).algorithm == chosen
