"""Hedin's shift for 1s levels, against a diagonalised RPA."""

import numpy as np
import pytest
from pyscf import df, dft, scf
from support import molecule

from aiida_lowgw.engine.basis.core_shells import relativistic_shift
from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

SMALL = {"basis": "def2-SVP", "ri_basis": "def2-SVP-RIFIT", "levels": [1, 1]}


def shifted_levels(mol, count):
    """ε + Σx − v_xc + Σᶜ(ε) of the lowest orbitals, in eV."""
    mf = dft.RKS(mol, xc="blyp").run()
    c, energies, occupied, density = mf.mo_coeff, mf.mo_energy, mol.nelectron // 2, mf.make_rdm1()
    fit = df.incore.cholesky_eri(mol, auxbasis="def2-svp-ri", aosym="s1").reshape(-1, mol.nao, mol.nao)
    b = np.einsum("pmn,mi,nj->pij", fit, c, c, optimize=True)
    gaps = (energies[occupied:] - energies[:occupied, None]).ravel()
    coupling = b[:, :occupied, occupied:].reshape(len(b), -1) * np.sqrt(gaps)
    squares, vectors = np.linalg.eigh(np.diag(gaps**2) + 4 * coupling.T @ coupling)
    poles, signs = np.sqrt(squares), np.where(np.arange(mol.nao) < occupied, 1, -1)
    weights = 2 * np.einsum("pnm,ps->nms", b[:, :count], coupling @ vectors) ** 2 / poles
    correlation = (weights / ((energies[:count, None] - energies)[..., None] + signs[:, None] * poles)).sum(axis=(1, 2))
    static = np.diag(c.T @ (scf.RHF(mol).get_veff(mol, density) - mf.get_veff(mol, density)) @ c)
    return ((energies + static)[:count] + correlation) * HARTREE


@pytest.mark.parametrize("atoms", ["C 0 0 0; O 0 0 1.128", "N 0 0 0; N 0 0 1.098"])
def test_against_the_poles_of_the_rpa(engine, atoms):
    prepared = prepare(molecule(atoms), settings_from_protocol("xps", SMALL), {})
    levels = [level for level in engine(prepared).levels if level.atoms]
    assert [level.g0w0 for level in levels] == pytest.approx(shifted_levels(build_mole(prepared.system), 2), abs=5e-3)
    assert all(level.z > 0.6 and not level.warning for level in levels)


@pytest.mark.long
def test_chlorine_has_a_main_line_and_is_flagged(engine):
    result = engine(prepare(molecule("Cl 0 0 0; H 0 0 1.2746"), settings_from_protocol("xps", {"levels": [1, 1]}), {}))
    assert (result.levels[0].z > 0.7, result.levels[0].warning) == (True, "past neon")
    assert result.levels[0].g0w0 == pytest.approx(-2821.4, abs=3.5)
    assert any(warning.startswith("Cl1s(1): past neon") for warning in result.warnings)


def test_the_relativistic_shift_of_chlorine():
    """The measured 2829.8 eV of HCl, less the nonrelativistic 2821.4."""
    assert relativistic_shift(17) == pytest.approx(8.4, abs=1.5)
