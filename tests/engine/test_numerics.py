"""The approximations: how they are resolved and recorded, and that their audits cover what they do."""

import pytest
from support import ROOT, case, long_except

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.numerics import ALLOWANCE, Numerics
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

SHEET = {"points": 14, "evgw0": False, "levels": [3, 3]}
COARSE = {
    "few points": {"algorithm": "separable", "separable_ratio": 1},
    "small subspace": {"algorithm": "dense", "subspace": 0.1},
    "few products": {"algorithm": "separable", "numerics": {"sketch": [1.5, 1]}},
    "far sum": {"algorithm": "separable", "separable_ratio": 1.25, "numerics": {"far_sum": 1}},
}


def large(**settings):
    return prepare(sheet(3), settings_from_protocol("fast", settings), {})


def test_exact_turns_everything_off_and_says_what_it_overrules(engine):
    assert large().job().resolved.switched_on().keys() >= {"rough_scf", "filter", "separable", "subspace", "far_sum"}
    assert large(numerics="exact", algorithm="separable", exchange="ri").job().resolved.switched_on() == {}
    result = engine(case("water-cutoff-3.0", numerics="Exact", subspace=0.01))
    assert result.numerics == {}
    assert result.warnings == ["--numerics exact overrules --subspace 0.01."]


def test_they_do_not_depend_on_the_machine():
    prepared = large(xc="pbe0")
    small, big = (prepared.job("self_energy", Resources(ranks=n, memory=200 * n)) for n in (1, 64))
    assert small.resolved == big.resolved
    assert small.resolved.anchored_exchange
    assert small.fingerprint() == big.fingerprint()


def test_an_unknown_name_is_refused():
    with pytest.raises(InputError, match="Did you mean subspace"):
        case("water-cutoff-3.0", numerics={"subspce": 0.1}).job().fingerprint()


def test_the_manual_lists_each():
    manual = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    assert [name for name in Numerics.declared() if f"| `{name}` |" not in manual] == []


@pytest.mark.parametrize("name", long_except(COARSE, "few points", "small subspace"))
def test_the_error_covers_a_coarse_approximation(engine, name):
    exact = engine(case("phosphorene-1x1-evgw0", numerics="exact", **SHEET))
    coarse = engine(case("phosphorene-1x1-evgw0", **SHEET | COARSE[name]))
    pairs = [(level, other) for level, other in zip(coarse.levels, exact.levels, strict=True) if other.z >= 0.5]
    assert any(abs(level.g0w0 - other.g0w0) > other.error for level, other in pairs), "the audit has nothing to find"
    for level, other in pairs:
        assert abs(level.g0w0 - other.g0w0) < level.error
        assert ("coarse" in level.doubts) or level.error < other.error + ALLOWANCE + 1e-3


def test_a_coarse_level_is_flagged_with_the_remedy(engine):
    result = engine(case("phosphorene-1x1-evgw0", **SHEET | COARSE["small subspace"]))
    assert result.numerics["subspace"].setting == 0.1
    assert result.frontier()[0].warning.endswith("coarse")
    assert any("'subspace'" in text and "a lower --subspace" in text for text in result.warnings)


def test_a_large_system_without_regions_has_the_wider_cuts_on_a_coarse_grid_only():
    def resolved(points):
        return prepare(sheet(3), settings_from_protocol("fast", {"basis": "aug-cc-pVTZ", "points": points}), {})

    coarse, fine = (resolved(points).job().resolved for points in (14, 20))
    assert (coarse.algorithm, coarse.regions) == ("separable", 0)
    assert coarse.subspace > fine.subspace
    assert coarse.far_sum < fine.far_sum
