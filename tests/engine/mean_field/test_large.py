"""The mean field of a large system, forced on a small one."""

import numpy as np
import pytest
from support import LARGE_SCF, long_except, water_chain

from aiida_lowgw.engine.basis.fitting import fitting_basis
from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.integrals.kernel import Metric
from aiida_lowgw.engine.integrals.tiling import aux_tiling
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.mean_field.guess import atomic_factors
from aiida_lowgw.engine.mean_field.terms.fit_metric import FitMetric, IterativeMetric
from aiida_lowgw.engine.mean_field.terms.term import Density, Setup
from aiida_lowgw.engine.plan import Plan
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

ALONE = Algebra(Team(Resources(threads=1)), 1)
CHAIN = {"basis": "6-31G", "grid_level": 1, "stability": False, "exchange": "fitted", "levels": (2, 2)}


def static_energies(engine, xc, numerics):
    """ε + Σx − v_xc of the levels of a chain in eV, and the stage's report."""
    prepared = prepare(water_chain(5), Settings(xc=xc, numerics=numerics, **CHAIN), {})
    report, file = engine.stage(prepared, "dft"), engine.task(prepared, "screening").parent("dft")
    return (file["energies"] + file["sigma_x"] - file["vxc"])[0, 23:27] * HARTREE, report


@pytest.mark.parametrize("xc", long_except(["pbe", "pbe0", "camb3lyp"], "pbe", "pbe0"))
def test_it_gives_the_levels_of_the_dense_one(engine, xc):
    (expected, dense), (found, large) = (static_energies(engine, xc, one) for one in ("exact", LARGE_SCF))
    assert found == pytest.approx(expected, abs=2e-3)
    assert large["total_energy"] == pytest.approx(dense["total_energy"], abs=5e-3)
    assert large["errors"].keys() >= {"iterative_fit", "local_exchange"}


def test_the_error_of_small_domains_covers_what_they_lose(engine):
    expected = static_energies(engine, "pbe", "exact")[0]
    found, report = static_energies(engine, "pbe", {"local_exchange": 3e-3})
    assert 1e-3 < np.abs(found - expected).max() < report["errors"]["local_exchange"]


def test_the_iterative_fit_misses_what_it_says():
    system = prepare(water_chain(5), Settings(**CHAIN), {}).system
    aux = aux_tiling(system, fitting_basis(system.basis))
    factor, solver = FitMetric(ALONE, aux, Metric()).factor, IterativeMetric(ALONE, aux, 1e-4)
    fit = np.random.default_rng(1).normal(size=aux.shells.size) / 100
    missing = np.linalg.norm(factor @ (solver.solve(factor.T @ factor @ fit) - fit))
    assert solver.error < 1e-4
    assert missing == pytest.approx(solver.error, rel=0.5)


def test_a_thousand_atoms_are_planned_within_a_workstation():
    water = water_chain(1)
    places = 3.1 * np.array(list(np.ndindex(7, 7, 7)))[:333]
    cube = Molecule(water.symbols * 333, (places[:, None] + water.positions).reshape(-1, 3)).check()
    plan = Plan(prepare(cube, settings_from_protocol("fast", {}), {}).job(resources=Resources(memory="16G")))
    assert max(cost.least_memory for cost in plan.stages.values()) < 16 * 2**30
    assert plan.disk() < 40 * 2**30


@pytest.mark.long
def test_nearly_dependent_aos_keep_their_repulsion():
    settings = settings_from_protocol("phosphorene", {"exchange": "ri"})
    task = prepare(sheet(3), settings, {}).job("dft").task()
    mol = build_mole(task.system)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    density, orthonormal = Density(atomic_factors(ALONE, mol, 1)).total, vectors / np.sqrt(values)
    coarse, used, exact = (
        orthonormal.T @ Setup(ALONE, task, mol, magnification).coulomb.coulomb(density) @ orthonormal
        for magnification in (1.0, np.sum(1 / values), 1e12)
    )
    assert np.linalg.norm(used - exact, 2) < min(2e-3, np.linalg.norm(coarse - exact, 2) / 2)
