"""The separable form, against the exact solver and against `dense`."""

import numpy as np
import pytest
from support import CASES, case

from aiida_lowgw.engine.cost import Model
from aiida_lowgw.engine.integrals import factorised
from aiida_lowgw.engine.integrals.stage import Integrals
from aiida_lowgw.engine.mean_field.orbitals import read_channels
from aiida_lowgw.engine.screening import separable
from aiida_lowgw.engine.settings import Resources
from aiida_lowgw.engine.stages import run_stage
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
    monkeypatch.setattr(factorised, "UNSKETCHED", 0)
    monkeypatch.setattr(factorised, "OVERSAMPLING", 3)
    for stage in ("screening", "self_energy"):
        job = engine.job(prepared, stage)
        report = run_stage(job.model_copy(update={"parents": job.parents | {"screening": tmp_path}}), tmp_path)
    assert [level["g0w0"] for level in report["levels"]] == pytest.approx([dense.homo, dense.lumo], abs=2e-3)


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
    fitted = sum(form.orbitals(homo)[rows, 0] ** 2 @ form.z(b, rows) for b, rows in enumerate(form.blocks))
    assert fitted == pytest.approx(np.triu(integrals.factor()) @ exact, abs=1e-4)


@pytest.mark.parametrize(
    ("size", "algorithm", "chosen"), [(1, "auto", "dense"), (4, "auto", "separable"), (4, "tensor", "dense")]
)
def test_the_choice_of_algorithm(size, algorithm, chosen):
    prepared = prepare(sheet(size), settings_from_protocol("phosphorene", {"algorithm": algorithm}), {})
    assert Model(prepared.job(resources=Resources(threads=1))).algorithm == chosen
