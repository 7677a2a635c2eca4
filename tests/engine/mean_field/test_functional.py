"""Functionals under the names that chemists write."""

import pytest
from pyscf import dft
from support import case

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.mean_field.functional import functional
from aiida_lowgw.engine.system import HARTREE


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
