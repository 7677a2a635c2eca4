"""The SCF ends in a minimum, and says where another state lies lower."""

import numpy as np
import pytest
from pyscf import dft
from support import INPUTS, METHODS, STATES, case, long_except, molecule

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.direct import launch
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.mean_field import scf
from aiida_lowgw.engine.mean_field.solvers.hessian import Hessian
from aiida_lowgw.engine.mean_field.solvers.stability import screened_curvature
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.workflows.protocols import settings_from_protocol

OXYGEN = "O 0 0 0; O 0 0 1.2075"
SPINS = {"Sc": 1, "Ti": 2, "V": 3, "Cr": 6, "Mn": 5, "Co": 3, "Ni": 2, "Cu": 1, "Zn": 0}  # Fe is a reference case


def prepared(atoms, **settings):
    return prepare(molecule(atoms), Settings(**{"basis": "def2-SVP", "xc": "pbe0", "levels": (1, 1), **settings}), {})


def assert_matches(result, known, tolerance):
    ours = {(level.spin, level.index): level for level in result.levels}
    assert result.total_energy == pytest.approx(known["total_energy"], abs=0.01)
    for level in (level for level in known["levels"] if level["z"] >= 0.5):
        assert ours[level["spin"], level["index"]].g0w0 == pytest.approx(level["g0w0"], abs=tolerance)


@pytest.mark.parametrize("name", STATES)
def test_the_lowest_stable_solution(engine, name):
    result = engine(case(name))
    assert_matches(result, STATES[name], 0.005)
    assert result.stability == "tested"


def test_iron(engine):
    result = engine(case("iron-quintet"))
    assert (result.ionization_potential, result.s_squared) == pytest.approx((7.01, 6.0), abs=0.01)
    assert result.details["dft"]["scf_remedied"]


def test_without_the_test_a_saddle_point_stays(engine):
    report = engine.stage(case("nitrogen-cation-hf", stability=False), "dft")
    assert report["stability"] == "untested"
    assert report["total_energy"] > STATES["nitrogen-cation-hf"]["total_energy"] + 0.1


def test_ranks_follow_an_instability_to_the_same_state(tmp_path):
    job = case("nitrogen-cation-hf", exchange="fitted").job(resources=Resources(ranks=2, threads=1))
    assert launch(job, tmp_path)["total_energy"] == pytest.approx(
        STATES["nitrogen-cation-hf"]["total_energy"], abs=5e-3
    )


@pytest.mark.parametrize("element", long_except(SPINS, "Cr", "Zn"))
def test_the_3d_atoms_converge_to_a_minimum(engine, element):
    report, spin = engine.stage(prepared(f"{element} 0 0 0", spin=SPINS[element]), "dft"), SPINS[element] / 2
    assert report["stability"] == ("tested" if spin else "screened")
    assert report["s_squared"] == pytest.approx(spin * (spin + 1), abs=0.12)


def test_stretched_hydrogen_stays_closed_and_is_warned_of(engine):
    closed, broken = (engine(case("hydrogen-broken-symmetry", broken_symmetry=on)) for on in (False, True))
    assert (closed.s_squared, {level.spin for level in closed.levels}) == (0, {0})
    assert any("--broken-symmetry" in warning for warning in closed.warnings)
    assert broken.s_squared > 0.9
    assert not any("--broken-symmetry" in warning for warning in broken.warnings)


@pytest.mark.parametrize("xc", ["pbe0", "hf"])
def test_closed_shell_oxygen_is_warned_of_the_triplet(engine, xc):
    closed, triplet = (engine.stage(prepared(OXYGEN, xc=xc, spin=spin), "dft") for spin in (None, 2))
    gain = closed["total_energy"] - triplet["total_energy"]
    assert any(f"by {gain:.2f} eV" in warning and "--spin 2" in warning for warning in closed["warnings"])


def test_a_wide_gap_is_only_screened_and_broken_symmetry_leaves_it_alone(engine):
    closed, free = (engine(case("water-cutoff-3.0", broken_symmetry=on)) for on in (False, True))
    assert (closed.stability, free.stability, closed.warnings) == ("screened", "tested", [])
    assert (free.homo, free.s_squared) == pytest.approx((closed.homo, 0), abs=1e-4)


@pytest.mark.parametrize(
    ("atoms", "xc"), [("Li 0 0 0; H 0 0 2.6", "pbe"), ("N 0 0 0; N 0 0 1.1", "hf"), ("H 0 0 0; H 0 0 1.5", "camb3lyp")]
)
def test_the_curvature_against_pyscfs_response_and_the_screen_below_it(tmp_path, atoms, xc):
    job, team = prepared(atoms, xc=xc, basis="6-31G", grid_level=1, stability=False).job(), Team(Resources(threads=1))
    with team.working():
        ours = scf.converge(job.task(), Algebra(team, 1), tmp_path)
        lowest = Hessian(ours.state, ours.potential, flips_spin=True).lowest_mode()[0]
        screened = screened_curvature(ours.state, ours.potential)
        mf = dft.RKS(build_mole(job.system), xc=xc)
        mf.grids.level = 1
        a, b = mf.run().to_uks().TDDFT().get_ab()
    size = a[0].shape[0] * a[0].shape[1]
    exact = np.linalg.eigvalsh((a[0] + b[0] - a[1] - b[1]).reshape(size, size))[0]
    assert lowest == pytest.approx(exact, abs=0.02 / HARTREE)
    assert screened < exact - 0.5 / HARTREE


def test_x2c(engine):
    result = engine(case("hydrogen-iodide-x2c", relativity=None))
    assert_matches(result, METHODS["hydrogen-iodide-x2c"], 0.005)
    assert result.settings["relativity"] == "x2c"
    assert "made for X2C" in result.warnings[0]


def test_a_lanthanide_gets_a_generated_ri_set(engine):
    result = engine(prepared("Yb 0 0 0", xc="pbe", points=14))
    assert "generated" in result.warnings[0]
    assert result.ionization_potential == pytest.approx(6.25, abs=0.8)  # the measured value


def test_ghost_atoms_lend_their_basis(engine):
    ours = prepare(read_structure(INPUTS / "water_with_ghosts.xyz"), settings_from_protocol("fast"), {})
    result, mol = engine(ours), build_mole(ours.system)
    assert (result.formula, mol.nao, mol.nelectron) == ("H2O", 48, 10)
    assert "ghost" in result.warnings[0]
    assert result.total_energy == pytest.approx(dft.RKS(mol, xc="pbe").kernel() * HARTREE, abs=1e-3)


def test_triplet_methylene_from_its_file(engine):
    result = engine(prepare(read_structure(INPUTS / "methylene_triplet.log"), settings_from_protocol("fast"), {}))
    assert result.ionization_potential == pytest.approx(9.574, abs=2e-3)


def test_the_papers_root_is_newtons(engine):
    result = engine(prepare(molecule("K 0 0 0; H 0 0 2.244"), settings_from_protocol("paper", {"levels": (1, 1)}), {}))
    assert result.homo == pytest.approx(-4.86, abs=0.03)
