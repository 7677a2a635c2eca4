"""The names of states against the textbooks, in any orientation; and open shells against closed ones."""

import numpy as np
import pytest
from ase.build import molecule as ase_molecule
from scipy.spatial.transform import Rotation
from support import EXTENSIONS, case, long_except, molecule

from aiida_lowgw.engine.assignment.point_group import point_group
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.system import BOHR
from aiida_lowgw.results.spectra import projected_densities
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

SMALL = {"xc": "hf", "basis": "6-31G", "ri_basis": "def2-SVP-RIFIT", "points": 8, "cutoff": "inf", "stability": False}
TEXTBOOK = {  # the occupied levels from the HOMO down, the LUMO, and the lowest singlets
    "H2O": ("b1 a1 b2", "a1", "B1 A2 A1"),
    "H2CO": ("b2 b1 a1 b2", "b1", "A2"),
    "N2": ("pi_u pi_u sigma_g sigma_u", "pi_g", "Sigma_u- Delta_u Delta_u Pi_g Pi_g"),
    "C6H6": ("e1g e1g e2g e2g a2u e1u e1u b2u b1u", "e2u", "B2u B1u E1u E1u"),
    "C2H4": ("b3u b3g ag", "b2g", "B1u"),
    "NH3": ("a1 e e", "a1", "A1 E E"),
    "Ne": ("p p p s", "p", ""),
}


def placed(name, seed, noise=0.0):
    atoms, random = ase_molecule(name) if name != "Ne" else None, np.random.default_rng(seed)
    if atoms is None:
        return molecule("Ne 1 2 3")
    positions = Rotation.random(random_state=random).apply(atoms.positions) + random.normal(0, 5, 3)
    return Molecule(atoms.get_chemical_symbols(), positions + random.normal(0, noise, positions.shape))


@pytest.mark.parametrize("name", long_except(TEXTBOOK, "H2O", "H2CO", "N2", "Ne"))
def test_the_labels_of_turned_and_moved_molecules(engine, name):
    occupied, lumo, states = map(str.split, TEXTBOOK[name])
    result = engine(prepare(placed(name, 1), Settings(**SMALL, levels=(len(occupied), 4), bse=len(states)), {}))
    assert [level.symmetry for level in result.levels if level.occupied][::-1] == occupied
    assert [result.frontier()[1].symmetry] == lumo
    assert sorted(state.symmetry for state in result.excitations) == sorted(states)
    for level in result.levels:
        assert sum(level.elements.values()) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", ["HCN", "C2H2", "CO2", "H2O", "NH3", "CH4", "C3H4_D2d", "C6H6"])
def test_any_distortion_has_a_group(name):
    for seed, noise in enumerate(np.geomspace(1e-4, 0.1, 20)):
        shaken = placed(name, seed, noise)
        group = point_group(shaken.symbols, shaken.positions / BOHR)
        assert group.irrep_of(np.ones(len(group.operations))) in (
            "A",
            "A'",
            "A1",
            "A1'",
            "Ag",
            "A1g",
            "Sigma+",
            "Sigma_g+",
        )


def test_a_lone_pair_stays_on_its_atom_in_a_diffuse_basis(engine):
    for basis in ("def2-SVP", "aug-cc-pVTZ"):
        report = engine.stage(prepare(placed("H2O", 3), Settings(basis=basis, levels=(1, 1)), {}), "dft")
        assert next(one for one in report["assignments"] if one["index"] == 4)["elements"]["O"] > 0.8


@pytest.mark.parametrize(
    ("name", "group"),
    [
        ("CH4", "Td"),
        ("C6H6", "D6h"),
        ("C2H6", "D3d"),
        ("BF3", "D3h"),
        ("CO2", "Dinfh"),
        ("CH3OH", "Cs"),
        ("H2O2", "C2"),
    ],
)
def test_point_groups_hold_within_their_tolerance_and_no_further(name, group):
    def found(seed, noise):
        return point_group((one := placed(name, seed, noise)).symbols, one.positions / BOHR).name

    assert {found(seed, 5e-4) for seed in range(5)} == {group}
    assert found(0, 0.1) in ("C1", "Cs" * (name == "CO2"))


def test_the_transition_dipole_turns_with_the_molecule(engine):
    water = placed("H2O", 1)
    (state, *_) = engine(prepare(water, Settings(**SMALL, levels=(3, 4), bse=3), {})).excitations
    normal, dipole = np.cross(*(water.positions[1:] - water.positions[0])), np.array(state.transition_dipole)
    assert abs(dipole @ normal) == pytest.approx(np.linalg.norm(dipole) * np.linalg.norm(normal), rel=1e-4)
    assert state.oscillator_strength == pytest.approx(2 / 3 * state.energy / 27.211386 * dipole @ dipole / BOHR**2)


@pytest.mark.long
def test_formaldehyde_has_a_valence_and_then_a_rydberg_singlet(engine):
    structure = molecule(EXTENSIONS["formaldehyde-bse"]["atoms"])
    states = engine(prepare(structure, settings_from_protocol("optical"), {})).excitations
    singlets = [(one.symmetry, one.character) for one in states if one.spin == "singlet"]
    assert singlets[:2] == [("A2", "valence"), ("B2", "Rydberg")]


@pytest.mark.long
def test_charge_transfer_from_ethylene_to_tetrafluoroethylene(engine):
    carbons, outer = [[0, 0, 0.665], [0, 0, -0.665]], np.array([[0, 1, 1], [0, -1, 1], [0, 1, -1], [0, -1, -1]])
    positions = np.vstack(
        [carbons, outer * [0, 0.923, 1.232], np.vstack([carbons, outer * [0, 1.1, 1.385]]) + [8, 0, 0]]
    )
    settings = Settings(**SMALL, bse=40, tda=True)
    result = engine(prepare(Molecule([*"CCHHHHCCFFFF"], positions), settings, {}))
    assert [one.formula for one in result.molecules] == ["C2H4", "C2F4"]
    assert {max(level.molecules.values()) > 0.99 for level in result.levels if level.label in ("HOMO", "LUMO")} == {
        True
    }
    transferred = [one for one in result.excitations if one.character == "charge transfer"]
    assert result.excitations[0].character == "valence"
    assert transferred[0].distance == pytest.approx(8, abs=0.05)
    assert transferred[0].oscillator_strength < 1e-4
    energies, panels = projected_densities(result)
    assert panels[1][0] == ["1: C2H4", "2: C2F4"]
    assert panels[0][1].sum(axis=1) == pytest.approx(panels[1][1].sum(axis=1), abs=0.01)


@pytest.mark.parametrize("algorithm", ["dense", "separable"])
def test_a_closed_shell_in_two_channels_has_its_singlets_and_triplets(engine, algorithm):
    common = {"cutoff": "inf", "points": 10, "algorithm": algorithm}
    closed = engine(case("water-hf", bse=2, bse_spin="both", **common)).excitations[:2]
    opened = engine(case("water-hf", bse=2, broken_symmetry=True, **common)).excitations
    numbers = [
        [[one.energy, one.oscillator_strength, one.s_squared, one.distance] for one in own] for own in (closed, opened)
    ]
    assert np.array(numbers[1]) == pytest.approx(np.array(numbers[0]), abs=3e-3)
    assert [(one.spin, one.symmetry) for one in opened] == [(None, "B1")] * 2


def test_the_symmetry_of_a_radicals_state_includes_that_of_its_ground_state(engine):
    """NH₂ is ²B₁, and its first excited state is ²A₁. The hydrogen atom has no β electron."""
    (state,) = engine(prepare(placed("NH2", 2), Settings(**SMALL, bse=1), {})).excitations
    assert (state.symmetry, state.transitions[0].spin) == ("A1", 1)
    assert 0.75 <= state.s_squared < 0.8  # a doublet, with a trace of a quartet
    (state,) = engine(case("hydrogen-atom", bse=1, cutoff="inf")).excitations
    assert (state.symmetry, state.s_squared) == ("S", pytest.approx(0.75))
