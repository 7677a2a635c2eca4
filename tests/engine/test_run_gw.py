"""`run_gw` on users' own PySCF objects."""

import subprocess
import sys

import numpy as np
import pytest
from pyscf import dft, gto, scf
from support import CASES, ROOT, WATER_HOMO, WATER_LUMO, case

from aiida_lowgw.engine import InputError, run_gw
from aiida_lowgw.engine.system import HARTREE


def water(**options):
    return gto.M(atom=CASES["water-hf"]["atoms"], **{"basis": "def2-svp", "verbose": 0, **options})


def gw(mf, **settings):
    return run_gw(mf, **{"levels": (1, 1), "points": 14, "threads": 1, **settings})


@pytest.mark.parametrize(
    "make",
    [
        lambda: dft.RKS(water(), xc="pbe").run(level_shift=0.4, conv_check=False, conv_tol=1e-11),
        lambda: dft.RKS(water(symmetry=True), xc="pbe").run(),
        lambda: dft.RKS(water(), xc="pbe").newton().run(conv_tol=1e-11),
        lambda: dft.UKS(water(), xc="pbe").run(),
        lambda: dft.ROKS(water(), xc="pbe").run(),
        lambda: dft.RKS(water(basis={8: "def2-svp", 1: "def2-svp"}), xc="pbe").run(),
    ],
    ids=["level shift", "symmetry", "newton", "two spin channels", "closed ROKS", "atomic numbers"],
)
def test_the_way_to_the_mean_field_does_not_matter(make):
    mf = make()
    before, result = np.array(mf.mo_energy), gw(mf)
    assert [level.g0w0 for level in result.levels] == pytest.approx(
        [WATER_HOMO, WATER_LUMO] * (len(result.levels) // 2), abs=3e-4
    )
    assert np.array_equal(mf.mo_energy, before)


def test_the_ri_basis_asked_for_is_used_after_a_fitted_scf():
    mf = dft.RKS(water(), xc="pbe").density_fit("def2-universal-jkfit").run()
    small, large = gw(mf, ri_basis="def2-SVP-RIFIT"), gw(mf, ri_basis="def2-qzvpp-rifit")
    assert (small.details["integrals"]["ri_functions"], large.settings["ri_basis"]) == (76, "def2-QZVPP-RIFIT")
    assert small.homo == pytest.approx(WATER_HOMO, abs=3e-3)
    assert abs(small.homo - large.homo) > 2e-3


@pytest.mark.parametrize("method", [scf.HF, scf.UHF])
def test_one_electron(method):
    result = gw(method(gto.M(atom="H 0 0 0", basis="def2-svp", spin=1, verbose=0)).run())
    assert [level.g0w0 for level in result.levels] == pytest.approx(
        [level["g0w0"] for level in CASES["hydrogen-atom"]["levels"]], abs=1e-3
    )


def test_a_solvent_is_taken_and_the_mean_field_is_left_as_it_was(engine):
    mf = dft.RKS(water(), xc="pbe").PCM().run()

    def snapshot():
        return [
            {key: id(value) for key, value in vars(part).items()} for part in (mf, mf.mol, mf.grids, mf.with_solvent)
        ]

    mf.reset()
    before, result = snapshot(), gw(mf)
    assert snapshot() == before
    ours = engine(case("water-cutoff-3.0", solvent="water"))
    assert (result.homo, result.lumo) == pytest.approx((ours.homo, ours.lumo), abs=2e-3)
    assert not result.warnings
    assert result.frontier()[0].ks == pytest.approx(mf.mo_energy[4] * HARTREE, abs=1e-3)
    assert result.total_energy == pytest.approx(mf.e_tot * HARTREE)
    mf.with_solvent.eps, mf.with_solvent.method = 2.4, "IEF-PCM"
    assert [
        word in text for word, text in zip(("eps_optical", "C-PCM"), gw(mf.reset().run()).warnings, strict=True)
    ] == [True] * 2


def test_x2c_and_a_pseudopotential_that_is_there():
    assert gw(scf.RHF(water(basis="cc-pvdz-dk")).sfx2c1e().run()).settings["relativity"] == "x2c"
    mf = dft.RKS(water(basis="ccecp-cc-pvdz", ecp="ccecp"), xc="pbe").run()
    assert gw(mf).ionization_potential == pytest.approx(11.4, abs=0.1)


def test_labels_and_an_ecp():
    mol = gto.M(atom="I1 0 0 0; H1 0 0 1.609", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    result = gw(dft.RKS(mol, xc="pbe").run(), cutoff=float("inf"))
    assert result.homo == pytest.approx(CASES["hydrogen-iodide-ecp"]["levels"][0]["g0w0"], abs=2e-3)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda: scf.RHF(water()).run(max_cycle=1), {}, "not converged"),
        (lambda: scf.RHF(water()), {}, "not converged"),
        (lambda: scf.addons.smearing_(scf.RHF(water()), sigma=0.1).run(), {}, "fractional"),
        (lambda: scf.ROHF(water(charge=1, spin=1)).run(), {}, "UKS"),
        (lambda: scf.RHF(water(cart=True)).run(), {}, "Cartesian"),
        (water, {}, "mean field"),
        (lambda: dft.RKS(water(), xc="pbe").run().set(xc="pbe0"), {}, "not those of mf.xc"),
        (lambda: scf.RHF(water()).run().to_rks("pbe").set(converged=True), {}, "not those of mf.xc"),
        (lambda: scf.RHF(water(basis="ccecp-cc-pvdz")).run(), {}, "pseudopotential"),
        (lambda: scf.RHF(water(basis="cc-pvdz-dk")).run(), {}, "sfx2c1e"),
        (lambda: scf.RHF(water()).run(), {"point": 20}, "Did you mean points"),
        (lambda: scf.RHF(water()).run(), {"xc": "pbe"}, "mean field decides"),
    ],
)
def test_refusals(make, settings, message):
    with pytest.raises(InputError, match=message):
        gw(make(), **settings)


def test_the_example_runs_without_aiida_or_mpi():
    check = "import runpy, sys; runpy.run_path(sys.argv[1]); assert not {'aiida', 'mpi4py'} & set(sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", check, ROOT / "examples" / "with_pyscf.py"], capture_output=True, text=True, check=True
    )
    assert float(output.stdout.split()[-2]) == pytest.approx(WATER_HOMO, abs=3e-4)


def test_a_range_separated_mean_field():
    exact = CASES["water-camb3lyp"]["levels"]
    result = gw(dft.RKS(water(), xc="camb3lyp").run(), cutoff=CASES["water-camb3lyp"]["settings"]["cutoff"])
    assert [result.homo, result.lumo] == pytest.approx([level["g0w0"] for level in exact], abs=2e-3)
