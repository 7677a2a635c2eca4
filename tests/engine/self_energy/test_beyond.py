"""evGW and core levels, against an independent solver that is exact in frequency."""

import pytest
from support import METHODS, case, long_except, molecule

from aiida_lowgw.engine.errors import ConvergenceError, InputError, OutOfTimeError
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

ALGORITHMS = pytest.mark.parametrize("algorithm", ["dense", "separable"])
CORES = long_except([name for name in METHODS if name.endswith("core")], "water-core")


def by_place(result):
    return {(level.spin, level.index): level for level in result.levels}


@ALGORITHMS
@pytest.mark.parametrize("name", long_except(["water-evgw", "water-evgw-cutoff-3", "hydroxyl-evgw"], "water-evgw"))
def test_evgw(engine, name, algorithm):
    result = engine(case(name, algorithm=algorithm))
    for exact in METHODS[name]["levels"]:
        assert by_place(result)[exact["spin"], exact["index"]].evgw == pytest.approx(exact["evgw"], abs=5e-3)
    assert result.homo == result.frontier()[0].evgw
    assert result.details["evgw"]["history"][0][-1][0] < 1e-3


def test_evgw_resumes_and_names_its_failure(engine, tmp_path):
    prepared = case("water-evgw", algorithm="dense")
    expected = engine(prepared).details["evgw"]["history"]
    with pytest.raises(ConvergenceError, match="evGW loop did not converge"):
        run_stage(engine.job(case("water-evgw", algorithm="dense", evgw0_cycles=2), "evgw"), tmp_path)
    with pytest.raises(OutOfTimeError):
        run_stage(engine.job(prepared, "evgw", Resources(threads=1, walltime=1e-3)), tmp_path)
    history = run_stage(engine.job(prepared, "evgw"), tmp_path)["history"]
    assert history[0][-1] == pytest.approx(expected[0][-1], abs=1e-6)
    assert len(history[0]) == len(expected[0])


@ALGORITHMS
@pytest.mark.parametrize("name", CORES)
def test_core_levels(engine, name, algorithm):
    result = engine(case(name, core="all", levels=[1, 1], algorithm=algorithm))
    deep = [exact for exact in METHODS[name]["levels"] if exact["ks"] < -100]
    assert [level.binding_energy for level in result.core_levels] == pytest.approx([-e["g0w0"] for e in deep], abs=0.01)
    for exact in deep:
        assert by_place(result)[0, exact["index"]].z == pytest.approx(exact["z"], abs=0.02)


@pytest.mark.parametrize("points", [14, 30])
@pytest.mark.parametrize("name", CORES)
def test_without_core_the_error_of_a_deep_level_covers_the_truth(engine, name, points):
    ours = by_place(engine(case(name, points=points)))
    for exact in (exact for exact in METHODS[name]["levels"] if exact["z"] > 0.5):
        assert abs(ours[0, exact["index"]].g0w0 - exact["g0w0"]) < ours[0, exact["index"]].error + 5e-4


def core_run(engine, atoms, **settings):
    prepared = prepare(molecule(atoms), settings_from_protocol("core", {"levels": [1, 1], **settings}), {})
    engine(prepared)
    return engine.stage(prepared, "core")


@pytest.mark.long
def test_a_core_level_that_is_a_fragment_is_flagged_and_its_remedy_works(engine):
    report = core_run(engine, "Cl 0 0 0; H 0 0 1.2746")
    (level,), (warning,) = report["levels"], report["warnings"]
    assert level["warning"] == "fragment"
    assert abs(level["g0w0"] + 2821.4) < level["error"]
    assert warning.startswith("Cl1s(1): only a fragment")
    mended = core_run(engine, "Cl 0 0 0; H 0 0 1.2746", xc=warning.split("'")[1])
    assert (mended["levels"][0]["g0w0"], mended["warnings"]) == (pytest.approx(-2821.4, abs=1.5), [])


@pytest.mark.long
def test_an_atom_without_a_root_is_named_and_the_others_are_given(engine):
    methanethiol = """C -0.0477 1.1502 0; S -0.0477 -0.6647 0; H 1.2834 -0.8254 0; H -1.0928 1.4616 0;
        H 0.4326 1.5522 0.8921; H 0.4326 1.5522 -0.8921"""
    report = core_run(engine, methanethiol)
    (carbon,), (warning,) = report["levels"], report["warnings"]
    assert (carbon["label"], carbon["g0w0"]) == ("C1s(1)", pytest.approx(-291.94, abs=0.02))
    assert warning.startswith("S1s(2): no root")
    assert "0.75*hf" in warning
    assert "--protocol core" not in warning


def test_with_no_core_level_at_all_the_run_fails_by_name(engine):
    with pytest.raises(ConvergenceError, match=r"O1s\(2\), C1s\(1\): no root .* --xc '0.45\*hf"):
        core_run(engine, "C 0 0 0; O 0 0 1.128", protocol="fast", xc="lda,vwn", core="all")


def test_the_core_protocol_has_a_basis_for_hydrogen():
    prepared = prepare(molecule(METHODS["water-core"]["atoms"]), settings_from_protocol("core"), {})
    assert (prepared.system.size(prepared.system.basis), prepared.warnings) == (43 + 2 * 14, [])


def test_equivalent_atoms_go_together(engine):
    result = engine(case("ozone-two-solutions", core="o", xc="hf", basis="6-31G", ri_basis="cc-pVDZ-RIFIT"))
    (centre, ends), shift = result.core_levels, result.core_levels[0].relativistic_shift
    assert (len(centre.atoms), len(ends.atoms), sum(bool(level.atoms) for level in result.levels)) == (1, 2, 3)
    assert centre.binding_energy > ends.binding_energy + 2
    assert shift == pytest.approx(7**4 / 137.036**2 / 8 * 27.2114, rel=0.01)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("water-core", {"core": "C"}, "no C with a 1s core"),
        ("hydrogen-iodide-ecp", {"core": "all"}, "no ECP"),
        ("water-core", {"core": "O", "evgw0": True}, "is G0W0"),
        ("methyl-radical", {"bse": 2, "bse_spin": "triplet"}, "open shell"),
        ("water-core", {"tda": True}, "Add --bse"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(name, settings, message):
    with pytest.raises(InputError, match=message):
        case(name, **settings)
