"""The tuned DFT stage against plain PySCF."""

import json
import subprocess

import numpy as np
import pytest
from pyscf import dft
from support import BIN, CASES, case, long_except, molecule

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.errors import ConvergenceError, InputError, ScfError
from aiida_lowgw.engine.job import OUTPUT
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.mean_field import scf
from aiida_lowgw.engine.mean_field.geometry import forces
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.system import HARTREE, System
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare

WATER, METHYL = CASES["water-hf"]["atoms"], CASES["methyl-radical"]["atoms"]


def stored(engine, atoms, **settings):
    prepared = prepare(molecule(atoms), Settings(**{"basis": "def2-SVP", **settings}), {})
    engine.stage(prepared, "dft")
    return prepared, engine.task(prepared, "screening").parent("dft")


@pytest.mark.parametrize(
    ("atoms", "basis", "xc"),
    [
        (WATER, "def2-SVP", "lda,vwn"),
        (WATER, "def2-SVP", "camb3lyp"),
        (WATER, "def2-SVP", "hse06"),
        (WATER, "6-31+G", "hf"),
        (METHYL, "def2-SVP", "tpss"),
        (METHYL, "def2-SVP", "pbe0"),
        ("He 0 0 0", "def2-QZVP", "pbe"),
        ("Kr 0 0 0", "def2-QZVP", "pbe"),
        ("I 0 0 0; I 0 0 2.666", "def2-SVP", "pbe"),
    ],
)
def test_fitted_coulomb_and_exchange_are_right_to_1_mev(engine, atoms, basis, xc):
    prepared, file = stored(engine, atoms, basis=basis, xc=xc, exchange="fitted")
    mol = build_mole(prepared.system)
    mf = dft.KS(mol, xc=xc).run(conv_tol=1e-11)
    c, count = np.reshape(mf.mo_coeff, (-1, mol.nao, mol.nao))[0], mol.nelec[0]
    sigma_x = -np.einsum("un,uv,vn->n", c, mf.get_k(mol, c[:, :count] @ c[:, :count].T), c)
    near = slice(count - 1, count + 2)
    assert file["energies"][0, near] == pytest.approx(np.ravel(mf.mo_energy)[near], abs=1e-3 / HARTREE)
    assert file["sigma_x"][0, near] == pytest.approx(sigma_x[near], abs=1e-3 / HARTREE)


@pytest.mark.parametrize(("atoms", "xc"), [(METHYL, "pbe"), (METHYL, "pbe0"), (WATER, "camb3lyp"), (WATER, "hf")])
def test_the_rough_potential_changes_nothing(engine, atoms, xc):
    plain = stored(engine, atoms, exchange="fitted", xc=xc)[1]
    numerics = {"rough_scf": True, "anchored_exchange": xc != "pbe"}
    helped = stored(engine, atoms, exchange="fitted", xc=xc, numerics=numerics)[1]
    assert helped["energies"][:, :8] == pytest.approx(plain["energies"][:, :8], abs=3e-4 / HARTREE)
    assert helped.meta["total_energy"] == pytest.approx(plain.meta["total_energy"], abs=1e-4)
    assert helped.meta["errors"].keys() == {"scf", *filter(numerics.get, numerics)}


@pytest.mark.long
def test_a_hybrid_makes_the_same_approximations_where_its_small_fit_has_no_room(tmp_path):
    def converged(memory):
        (folder := tmp_path / str(memory)).mkdir()
        (folder / "input.json").write_text(prepared.job(resources=Resources(threads=1, memory=memory)).as_text())
        log = subprocess.check_output([BIN / "lowgw-engine", "dft", "input.json"], cwd=folder, text=True)
        return json.loads((folder / OUTPUT).read_text())["report"] | {"has_room": "no room" not in log}

    settings = Settings(basis="def2-TZVPP", xc="pbe0", stability=False, grid_level=1)
    prepared = prepare(molecule("P 0 0 0; P 1.56 1.56 0; P 1.56 0 1.56; P 0 1.56 1.56"), settings, {})
    tight, ample = converged(165), converged(2000)
    assert (tight["has_room"], ample["has_room"]) == (False, True)
    assert tight["scf_cycles"] == ample["scf_cycles"]
    assert tight["total_energy"] == pytest.approx(ample["total_energy"], abs=1e-6)
    assert tight["errors"] == pytest.approx(ample["errors"], abs=1e-5)


def test_a_coarse_scf_stops_early_within_its_own_error(engine):
    def converged(**numerics):
        settings = Settings(basis="def2-SVP", exchange="ri", grid_level=1, stability=False, numerics=numerics)
        report = engine.stage(prepared := prepare(sheet(1), settings, {}), "dft")
        return report, engine.task(prepared, "screening").parent("dft")["energies"][0, 25:40] * HARTREE

    (few, early), (many, late) = converged(rough_scf=True), converged(rough_scf=True, scf_slack=0)
    assert few["scf_cycles"] < many["scf_cycles"]
    assert early == pytest.approx(late, abs=min(2e-3, few["errors"]["scf_slack"] + few["errors"]["rough_scf"]))


def test_the_papers_exchange_formula_converges_to_the_exact_one(engine):
    result = engine(case("water-cutoff-3.0", exchange="ri", ri_basis="auto"))
    for level, exact in zip(result.levels, CASES["water-cutoff-3.0"]["levels"], strict=True):
        assert level.sigma_x == pytest.approx(exact["sigma_x"], abs=3e-3)


@pytest.mark.parametrize("name", long_except(["methyl-radical", "phosphorene-1x1-evgw0"], "methyl-radical"))
def test_the_audit_of_the_papers_exchange_formula_finds_its_error(engine, name):
    """The sheet is larger than a patch."""
    small = {"evgw0": False, "points": 6, "levels": [2, 2], "grid_level": 1, "stability": False}
    paper, accurate = (engine(case(name, exchange=one, numerics={"scf_slack": 0}, **small)) for one in ("ri", "fitted"))
    pairs = zip(paper.levels, accurate.levels, strict=True)
    largest = max(abs(a.ks - b.ks) + abs(a.sigma_x - b.sigma_x) for a, b in pairs)
    assert largest < paper.numerics["ri_exchange"].error < 3 * largest


def test_the_smaller_fit_of_j_keeps_the_levels_of_phosphorus(engine):
    """Its bent bonds need f functions."""
    tetrahedron = molecule("P 0 0 0; P 1.56 1.56 0; P 1.56 0 1.56; P 0 1.56 1.56")

    def levels(exchange):
        prepared = prepare(tetrahedron, Settings(basis="def2-SVP", exchange=exchange, grid_level=1), {})
        engine.stage(prepared, "dft")
        return engine.task(prepared, "screening").parent("dft")["energies"][0, 25:35] * HARTREE

    assert levels("ri") == pytest.approx(levels("exact"), abs=0.01)


def test_dependent_directions_are_dropped_and_counted(engine):
    def hydrogen(*exponents):
        text = "".join(f"H S\n {exponent} 1.0\n" for exponent in exponents)
        return engine(prepare(molecule("H 0 0 0; H 0 0 0.74"), Settings(basis="file"), {"file": text}))

    plain, doubled = hydrogen(3.0, 0.5, 0.12), hydrogen(3.0, 0.5, 0.120001, 0.12)
    assert doubled.details["dft"]["functions_dropped"] == 2
    assert any("2 of 8 directions" in warning for warning in doubled.warnings)
    assert doubled.homo == pytest.approx(plain.homo, abs=1e-3)


def test_unconverged_loops_give_no_number(engine):
    with pytest.raises(ScfError, match="second-order"):
        engine(case("water-cutoff-3.0", xc="blyp", scf_cycles=1))
    with pytest.raises(ConvergenceError, match="stronger damping"):
        engine(case("water-evgw0", levels=[1, 1], evgw0_cycles=2))


def test_closed_shell_oxygen_points_to_the_triplet(engine):
    try:
        messages = engine(case("oxygen-triplet", spin=None)).warnings
    except InputError as error:
        messages = [str(error)]
    assert any("gap" in message and "--spin 2" in message for message in messages)


def test_the_gradient_is_the_slope_of_the_energy(tmp_path):
    job = prepare(
        molecule("P 0 0 0; H 0 0.3 1.4; H 1.3 0 -0.4; H -0.5 -1.3 0"), Settings(basis="def2-SVP", exchange="ri"), {}
    ).job()
    team, direction = Team(Resources(threads=1)), np.zeros((4, 3))
    direction[1:] = np.random.default_rng(3).normal(size=(3, 3))

    def at(step):
        system = System(**job.system.model_dump() | {"coordinates": (job.system.positions + step * direction).tolist()})
        moved = job.model_copy(update={"system": system}).task()
        with team.working():
            return forces.energy_and_gradient(moved, team, scf.converge(moved, Algebra(team, 1), tmp_path), [1, 2, 3])

    assert np.vdot(at(0)[1], direction) == pytest.approx((at(2e-3)[0] - at(-2e-3)[0]) / 4e-3, abs=5e-5)


@pytest.mark.parametrize(("size", "atoms", "functions", "electrons"), [(4, 88, 1944, 492), (15, 990, 25110, 6795)])
def test_sheets_have_the_papers_sizes(size, atoms, functions, electrons):
    system = prepare(sheet(size), Settings(basis="aug-cc-pVDZ"), {}).system
    assert (len(system.kinds), system.size(system.basis), system.electrons[0]) == (atoms, functions, electrons)


def test_the_smallest_sheet_is_the_reference_one():
    expected = molecule(CASES["phosphorene-1x1-levels"]["atoms"]).positions
    assert np.linalg.norm(sheet(1).positions[:, None] - expected, axis=2).min(axis=0).max() < 1e-4
