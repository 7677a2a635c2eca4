"""The RPA energy, against a solver that diagonalises the RPA matrix."""

import json

import pytest
from support import DATA, long_except, molecule

from aiida_lowgw.engine.direct import launch
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

EXACT = json.loads((DATA / "rpa.json").read_text())


def prepared(name, **changes):
    return prepare(molecule(EXACT[name]["atoms"]), Settings.parse(EXACT[name]["settings"] | changes), {})


@pytest.mark.parametrize("algorithm", ["dense", "sparse", "separable"])
@pytest.mark.parametrize("name", EXACT)
def test_the_energy(engine, name, algorithm):
    energy = engine(prepared(name, algorithm=algorithm)).as_json()["rpa"]
    assert energy.pop("error") < 0.02
    assert energy == pytest.approx(EXACT[name]["rpa"], abs=2e-3)


@pytest.mark.parametrize("groups", long_except(["1", "2"], "1"))
def test_two_ranks(engine, tmp_path, monkeypatch, groups):
    engine(run := prepared("methyl-radical-rpa", algorithm="separable"))
    monkeypatch.setenv("LOWGW_GROUPS", groups)
    monkeypatch.setenv("LOWGW_BLOCK", "16")
    report = launch(engine.job(run, "rpa", Resources(ranks=2, threads=1)), tmp_path)
    assert report["groups"] == int(groups)
    assert report["rpa"]["total"] == pytest.approx(EXACT["methyl-radical-rpa"]["rpa"]["total"], abs=2e-3)
    assert report["rpa"] == pytest.approx(engine(run).rpa.model_dump(), abs=1e-5)


COARSE = {
    "small subspace": {"subspace": 0.05},
    "few products": {"algorithm": "separable", "separable_ratio": 1, "numerics": {"sketch": [1, 1]}},
    "few times": {"points": 6},
}


@pytest.mark.parametrize("name", COARSE)
def test_the_error_covers_a_coarse_setting(engine, name):
    exact, result = engine(prepared("water-rpa", algorithm="dense")).rpa, engine(prepared("water-rpa", **COARSE[name]))
    assert 10 * exact.error < abs(result.rpa.correlation - exact.correlation) < result.rpa.error
    assert any("RPA correlation energy may be off" in text for text in result.warnings) == (result.rpa.error > 0.02)


def test_it_takes_the_whole_ri_space_and_is_absent_unless_asked_for(engine):
    large = [prepare(sheet(2), settings_from_protocol("fast", {"rpa": rpa}), {}) for rpa in (False, True)]
    assert [run.job().resolved.subspace for run in large] == [1e-3, 0]
    assert engine(prepared("water-rpa", rpa=False)).as_json()["rpa"] is None
