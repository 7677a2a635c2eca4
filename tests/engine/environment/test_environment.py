"""Solvents and point charges, against an independent solver, exact limits and PySCF."""

import numpy as np
import pytest
from pyscf import qmmm
from support import EXTENSIONS, LARGE_SCF, case, long_except, molecule

from aiida_lowgw.engine.basis.environment import point_charges
from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.mean_field.geometry.forces import energy_and_gradient
from aiida_lowgw.engine.mean_field.geometry.stage import _at
from aiida_lowgw.engine.mean_field.scf import algebra_for, converge
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.system import BOHR, HARTREE
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.smiles import Smiles
from aiida_lowgw.workflows.protocols import relaxation_settings

WATER = "water-beside-charges"


@pytest.mark.parametrize("algorithm", long_except(["dense", "separable"], "dense"))
@pytest.mark.parametrize("name", EXTENSIONS)
def test_the_reference_cases(engine, name, algorithm):
    result, exact = engine(case(name, algorithm=algorithm)), EXTENSIONS[name]
    assert result.total_energy == pytest.approx(exact["total_energy"], abs=1e-3)
    for ours, theirs in zip(result.levels, exact["levels"], strict=True):
        assert {key: getattr(ours, key) for key in theirs} == pytest.approx(theirs, abs=0.01)
    for ours, theirs in zip(result.excitations, exact.get("excitations", ()), strict=True):
        assert ours.energy == pytest.approx(theirs["energy"], abs=0.01)
        assert ours.oscillator_strength == pytest.approx(theirs["oscillator_strength"], abs=0.002)


def test_no_solvent_and_no_charge_is_a_vacuum(engine):
    vacuum, empty = (
        engine(case(WATER, bse=2, **changes))
        for changes in ({"point_charges": None}, {"point_charges": [[0, 2, 2, 2]], "solvent": "1,1"})
    )
    numbers = [
        [run.total_energy, run.homo, run.lumo, *(one.energy for one in run.excitations)] for run in (vacuum, empty)
    ]
    assert numbers[0] == pytest.approx(numbers[1], abs=1e-5)


def test_a_core_hole_is_screened_as_born_says(engine):
    settings = {"xc": "hf", "core": "Ne", "basis": "cc-pCVDZ", "ri_basis": "auto", "points": 14}
    wet, dry = (engine(case("neon-in-water", solvent=name, **settings)).levels for name in ("water", None))
    wet, dry = (min(levels, key=lambda level: level.index) for levels in (wet, dry))
    born = (1 - 1 / 1.3328**2) / (2 * 1.2 * 1.54 / BOHR) * HARTREE
    assert wet.polarisation == pytest.approx(born, abs=0.02)
    assert wet.energy - dry.energy == pytest.approx(wet.z * born, abs=0.02)  # of a root of G0W0


@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [({"algorithm": "sparse"}, 1e-3), ({"numerics": LARGE_SCF}, 5e-3), ({"exchange": "ri", "ri_basis": "auto"}, 0.01)],
)
def test_the_paths_of_large_systems_in_a_solvent(engine, changes, tolerance):
    plain, other = (
        engine(case(WATER, solvent="water", xc="pbe", **own))
        for own in ({"ri_basis": changes.get("ri_basis")}, changes)
    )
    assert (other.homo, other.lumo) == pytest.approx((plain.homo, plain.lumo), abs=tolerance)


def test_the_forces_in_a_solvent_are_the_slope_of_the_energy(engine, tmp_path):
    settings = relaxation_settings(Settings(solvent="water"), "all")
    task, team = (
        engine.task(prepare(molecule(EXTENSIONS[WATER]["atoms"]), settings, {}), "relax"),
        Team(Resources(threads=1)),
    )
    step = np.zeros((3, 3))
    step[1] = [0.004, 0.002, 0.004]

    def at(move):
        own = _at(task, task.system.positions + move, stability=False)
        return energy_and_gradient(own, team, converge(own, algebra_for(own, team), tmp_path), [0, 1, 2])

    (forward, first), (backward, second) = at(step), at(-step)
    assert task.system.solvent.static > 78
    assert forward - backward == pytest.approx(np.vdot(first + second, step), abs=1e-6)


def test_many_charges_with_x2c_against_pyscf(engine):
    random = np.random.default_rng(0)
    rows = np.column_stack(
        [random.normal(0, 0.3, 500), random.uniform(3, 12, (500, 3)) * random.choice([-1, 1], (500, 3))]
    )
    prepared = case(WATER, xc="hf", relativity="x2c", point_charges=rows.tolist())
    theirs = qmmm.mm_charge(
        build_mole(prepared.system).RHF().sfx2c1e(), rows[:, 1:] / BOHR, rows[:, 0], unit="bohr"
    ).run()
    assert engine.stage(prepared, "dft")["total_energy"] == pytest.approx(theirs.e_tot * HARTREE, abs=1e-4)


def charges(text):
    return point_charges("my.pc", {"my.pc": text}, np.zeros((1, 3)))


@pytest.mark.parametrize(
    "text",
    [
        "2\n-0.8 2 0 1\n0.4 3 0 1",
        "# water\n\n-8D-1\t2. 0 1 ! O\n+.4, 3, 0, 1\n\n",
        '"q";"x";"y";"z"\n"-0.8";2;0;1\n0.4;3;0;1;\n;;;',
    ],
)
def test_files_of_charges_as_users_write_them(text):
    assert charges(text)[0] == pytest.approx(np.array([[-0.8, 2, 0, 1], [0.4, 3, 0, 1]]) / [1, BOHR, BOHR, BOHR])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2\n1 2 2 2\n\n0.5 0 0.01 0", "line 4: the charge is 0.01 Å from atom 1"),
        ("3\n1 2 2 2", "counts 3 charges, but 1 follow"),
        ("1 2 2", "line 1: '1 2 2' is not four numbers"),
        ("0,5 2,0 2,0 2,0", "not four numbers"),
        ("1 2 2 2\n#DIV/0!,2,2,3", "line 2: '#DIV/0' is not four numbers"),
        ("1 2 nan 2", "not four numbers"),
        ("35.2 2 2 0.4", "no atomic charge"),
        ("", "0 charges"),
        pytest.param("1 2 2 2\n" * 100_001, "100,001 charges", id="too many"),
    ],
)
def test_bad_charges_are_refused_by_their_line(text, message):
    with pytest.raises(InputError, match=message):
        charges(text)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solvent": "tolune"}, "Did you mean toluene"),
        ({"solvent": "78"}, "EPS,N"),
        ({"solvent": "1.33,78.4"}, "EPS,N"),
        ({"solvent": "water", "rpa": True}, "not defined in a solvent"),
        ({"point_charges": "nowhere.pc"}, "no file"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        case(WATER, **changes)


def test_charges_need_a_geometry_that_stays_in_place():
    settings = Settings(point_charges=[[1, 5, 5, 5]])
    with pytest.raises(InputError, match="among its point charges"):
        relaxation_settings(settings, "all")
    with pytest.raises(InputError, match="Give a 3D file"):
        prepare(Smiles.parse("O").molecule(), settings, {})
