"""The BSE against an independent solver, and its strengths against PySCF."""

from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import df, lib
from pyscf.gw.bse import BSE
from support import METHODS, case, long_except, molecule

from aiida_lowgw.engine import run_gw
from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.errors import InputError, OutOfTimeError
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

NAMES = [name for name in METHODS if "bse" in name]


@pytest.mark.parametrize("algorithm", ["dense", "separable"])
@pytest.mark.parametrize("name", long_except(NAMES, *NAMES[:3]))
def test_excitation_energies(engine, name, algorithm):
    excitations = engine(case(name, algorithm=algorithm)).excitations
    assert [one.energy for one in excitations] == pytest.approx(
        [e["energy"] for e in METHODS[name]["excitations"]], abs=5e-3
    )
    assert (excitations[0].transitions[0].occupied, excitations[0].transitions[0].unoccupied) == ("HOMO", "LUMO")
    assert any(one.oscillator_strength for one in excitations) == ("triplet" not in name)


@pytest.mark.parametrize("tda", [False, True])
def test_oscillator_strengths_against_pyscf(tda):
    """After evGW, since PySCF screens with the quasiparticle energies."""
    mf = build_mole(case("water-bse").system).RKS(xc="pbe0").run(conv_tol=1e-11)
    result = run_gw(mf, ri_basis="def2-SVP-RIFIT", cutoff="inf", levels=(2, 2), evgw=True, bse=8, tda=tda, threads=1)
    c = mf.mo_coeff
    integrals = c.T @ lib.unpack_tril(df.incore.cholesky_eri(mf.mol, "def2-svp-ri")) @ c
    gw = SimpleNamespace(
        verbose=0, mol=mf.mol, _scf=mf, nocc=5, nmo=24, mo_energy=result.mo_energy, mo_coeff=c, Lpq=integrals
    )
    (theirs := BSE(gw)).TDA = tda
    energies = theirs.full_diagonalization("s")[0]
    assert [one.energy for one in result.excitations] == pytest.approx(energies[:8] * 27.211386, abs=1e-3)
    strengths = np.array([one.oscillator_strength for one in result.excitations])
    assert strengths == pytest.approx(theirs.get_oscillator_strength()[1][:8], abs=5e-4)
    assert len(repr(result)) < 100


DIFFUSE = {
    "water": ("O 0 0 0; H 0.7571 0 0.5861; H -0.7571 0 0.5861", {}),
    "ammonia": ("N 0 0 0; H 0 -0.9377 -0.3816; H 0.8121 0.4689 -0.3816; H -0.8121 0.4689 -0.3816", {}),
    "nitrogen": ("N 0 0 0; N 0 0 1.0977", {}),
    "formaldehyde": (
        "C 0 0 -0.60298; O 0 0 0.60539; H 0 0.93467 -1.18217; H 0 -0.93467 -1.18217",
        {"basis": "aug-cc-pVTZ", "evgw": True},
    ),
}


def diffuse(name, **changes):
    atoms, settings = DIFFUSE[name]
    settings = {"xc": "pbe0", "basis": "aug-cc-pVDZ", "bse": 8} | settings | changes
    return prepare(molecule(atoms), settings_from_protocol(None, settings), {})


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [
        ("water", "auto"),
        *(pytest.param(*pair, marks=pytest.mark.long) for pair in (("ammonia", "separable"), ("nitrogen", "sparse"))),
        pytest.param("formaldehyde", "auto", marks=pytest.mark.long),
    ],
)
def test_the_truncated_metric_reaches_the_levels_and_no_rydberg_state(engine, name, algorithm):
    ours, complete = engine(diffuse(name, algorithm=algorithm)), engine(diffuse(name, cutoff="inf", ri_basis="auto"))
    assert [one.energy for one in ours.excitations] == pytest.approx([e.energy for e in complete.excitations], abs=0.01)
    assert ours.levels == engine(diffuse(name, algorithm=algorithm, bse=0, levels=(80, 80))).levels


def test_the_stages_in_the_coulomb_metric_resume_and_leave_nothing(engine, tmp_path):
    prepared = case("water-bse", cutoff=3.0, points=10)
    expected, folder = engine(prepared).excitations[0].energy, tmp_path / "second"
    with pytest.raises(OutOfTimeError):
        run_stage(engine.job(prepared, "bse", Resources(threads=1, walltime=1e-3)), tmp_path)
    folder.mkdir()
    report = run_stage(engine.job(prepared, "bse").model_copy(update={"restart": tmp_path}), folder)
    assert report["excitations"][0]["energy"] == pytest.approx(expected, abs=1e-6)
    assert [path.name for path in tmp_path.rglob("*.h5*")] == ["bse.h5"]


def test_degenerate_and_dark_roots_are_all_found(engine):
    few, many = (engine(case("nitrogen-hf-reordering", bse=count)).excitations for count in (5, 40))
    assert [one.energy for one in few] == pytest.approx([one.energy for one in many[:5]], abs=1e-3)


def test_a_triplet_instability_is_named(engine):
    with pytest.raises(InputError, match="triplet instability"):
        engine(case("hydrogen-stretched", bse=1, bse_spin="triplet"))


@pytest.mark.parametrize("algorithm", ["dense", "separable"])
def test_both_spins_are_those_of_two_runs(engine, algorithm):
    def states(spin):
        result = engine(case("water-hf", bse=2, bse_spin=spin, algorithm=algorithm, cutoff="inf", points=10))
        return [[state.energy, state.oscillator_strength, state.spin == "singlet"] for state in result.excitations]

    assert np.array(states("both")) == pytest.approx(np.array(sorted(states("singlet") + states("triplet"))), abs=1e-6)
