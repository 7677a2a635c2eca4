"""What follows from the stages' declarations."""

from importlib.metadata import entry_points

import pytest
from support import case

from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.engine.stages import STAGES

GW = {"screening", "self_energy", "evgw0", "bse"}


def fingerprints(**changes):
    job = case("water-cutoff-3.0", **{"evgw0": True, "bse": 2, "levels": [2, 2]} | changes).job()
    return {stage: job.fingerprint(stage) for stage in stages_of(job.settings)}


@pytest.mark.parametrize(
    ("change", "affected"),
    [
        ({"scf_cycles": 7, "evgw0_cycles": 7, "protocol": "fast"}, set()),
        ({"tda": True}, {"bse"}),
        ({"levels": [3, 3]}, GW - {"screening"}),
        ({"points": 8}, GW),
        ({"numerics": {"subspace": 0.01}}, GW),
        ({"ri_basis": "def2-TZVP-RIFIT"}, GW | {"integrals"}),
        ({"filter": 1e-5}, GW | {"integrals"}),
        ({"xc": "hf"}, GW | {"dft"}),
        ({"charge": 2}, GW | {"dft"}),
        ({"numerics": {"rough_scf": True}}, GW | {"dft"}),
    ],
)
def test_a_change_reaches_the_stages_that_see_it_and_no_others(change, affected):
    before = fingerprints()
    assert {stage for stage, value in fingerprints(**change).items() if value != before[stage]} == affected


def test_a_stage_cannot_read_what_it_does_not_declare():
    task = case("water-cutoff-3.0").job("integrals").task()
    for part, name in (
        (task.settings, "xc"),
        (task.system, "electrons"),
        (task.system, "ecp"),
        (task.numerics, "subspace"),
    ):
        with pytest.raises(AttributeError):
            getattr(part, name)
    with pytest.raises(KeyError):
        task.parent("dft")


def test_each_stage_has_an_entry_point_and_comes_after_its_parents():
    names, order = entry_points(group="aiida.calculations").names, list(STAGES.values())
    for place, stage in enumerate(order):
        assert f"lowgw.{stage.name}" in names
        assert set(stage.parents) <= set(order[:place])
