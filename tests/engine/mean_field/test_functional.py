"""Functionals under the names that chemists write."""

import pytest
from pyscf import dft
from pyscf.dft import libxc
from support import WATER, case

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.mean_field.functional import functional
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.workflows.protocols import settings_from_protocol


@pytest.mark.parametrize(
    ("written", "name", "has_vv10"),
    [
        ("wB97X-D", "hyb_gga_xc_wb97x_d", False),
        ("ωB97X-D3", "hyb_gga_xc_wb97x_d3", False),
        ("wb97x-d3(bj)", "wb97x_v", False),
        ("wB97M-D4", "wb97m_v", False),
        ("wB97M-V", "wb97m_v", True),
        ("B97-D3", "gga_xc_b97_d", False),
        ("B3LYP-D3(BJ)", "b3lyp", False),
        ("CAM-B3LYP-D3", "cam_b3lyp", False),
        ("M06-2X", "m06_2x", False),
        ("BH-LYP", "bhandhlyp", False),
        ("PBE1PBE", "pbe0", False),
    ],
)
def test_names(written, name, has_vv10):
    assert (functional(written).name, functional(written).has_vv10) == (name, has_vv10)


@pytest.mark.parametrize(
    ("written", "formula"),
    [
        ("M11", "hyb_mgga_x_m11,mgga_c_m11"),
        ("M08-HX", "hyb_mgga_x_m08_hx,mgga_c_m08_hx"),
        ("SVWN5", "lda_x,lda_c_vwn"),
        ("oPBE-D", "gga_xc_opbe_d"),
        ("0.25*HF + 0.75*PBE-sol, PBE-sol", "0.25*hf+0.75*gga_x_pbe_sol,gga_c_pbe_sol"),
        ("b88-0.2*b88+2e-1*hf,lyp", "0.8*b88+0.2*hf,lyp"),
        ("hf-lr_hf(0.3),lyp", "sr_hf(0.3),lyp"),
    ],
)
def test_a_name_means_its_functional_and_a_formula_its_terms(written, formula):
    assert libxc.parse_xc(functional(written).name) == libxc.parse_xc(formula)


@pytest.mark.parametrize("name", ["pbe0-2", "scan0-2", "pbe0-45", "b88-pw91", "b88-pw91,lyp", "0.5*pbe0-2", "pbe0-2,"])
def test_a_hyphen_is_no_minus(name):
    with pytest.raises(InputError, match="has no functional"):
        functional(name)


@pytest.mark.long
def test_every_known_name_is_itself_with_hyphens_or_is_refused_with_its_cause():
    for name in (*libxc.XC_ALIAS, *(name for name in libxc.XC_CODES if "_" in name)):
        try:
            assert libxc.parse_xc(functional(name.replace("_", "-")).name) == libxc.parse_xc(name), name
        except InputError as error:
            assert "has no functional" not in str(error)  # noqa: PT017


@pytest.mark.parametrize("name", ["lda", "slater", "b88", "pbe,", "0.5*hf", "0.2*hf+0.8*b88", "vwn5"])
def test_half_a_functional_warns(name):
    (warning,) = functional(name).warnings
    assert "lda,vwn" in warning


@pytest.mark.parametrize("name", ["hf", "lda,vwn", "hf,lyp", "pbe0", "b3lyp", "M11", "0.45*hf+0.55*pbe,pbe"])
def test_a_whole_functional_does_not_warn(name):
    assert functional(name).warnings == ()


def test_water_with_m11(engine):
    result = engine(prepare(read_structure(WATER), settings_from_protocol("fast", {"xc": "M11", "cutoff": "inf"}), {}))
    assert result.ionization_potential == pytest.approx(11.973, abs=2e-3)


@pytest.mark.parametrize("name", ["gga_x_lb", "mgga_x_tb09", "lda_k_tf", "lda_x_2d", "lcy_pbe", "pbe-hf", "1e999*pbe"])
def test_what_libxc_or_the_integrals_cannot_give_is_refused(name):
    with pytest.raises(InputError):
        functional(name)


@pytest.mark.parametrize(("written", "name"), [("b97m-d3bj", "b97m_v"), ("wb97x-d", "hyb_gga_xc_wb97x_d")])
def test_the_energy_is_that_of_the_functional_without_vv10(engine, written, name):
    prepared = case("water-hf", xc=written, basis="6-31G", grid_level=1)
    mf = dft.RKS(build_mole(prepared.system), xc=name).set(nlc=False)
    mf.grids.level = 1
    assert engine.stage(prepared, "dft")["total_energy"] == pytest.approx(mf.kernel() * HARTREE, abs=1e-3)
