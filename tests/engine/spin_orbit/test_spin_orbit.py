"""Spin-orbit splittings against measured ones."""

import numpy as np
import pytest
from support import long_except, molecule

from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.preparation import prepare

MEASURED = {  # the atoms, the spinors of the highest level, and its splitting in eV
    "Xe": ("Xe 0 0 0", 4, 1.306),
    "HI": ("I 0 0 0; H 0.929 0.929 0.929", 2, 0.66),
    "CH3I": ("I 0 0 0; C 0 0 2.132; H 1.034 0 2.459; H -0.517 0.8955 2.459; H -0.517 -0.8955 2.459", 2, 0.62),
    "Ar": ("Ar 0 0 0", 4, 0.177),
    "Br2": ("Br 0 0 0; Br 0 0 2.281", 2, 0.35),
}


def run(engine, atoms, **settings):
    return engine(prepare(molecule(atoms), Settings(**{"basis": "def2-SVP", "points": 12} | settings), {}))


@pytest.mark.parametrize("basis", long_except(["def2-SVP", "x2c-TZVPall"], "def2-SVP"))
@pytest.mark.parametrize("name", long_except(MEASURED, "Xe", "HI", "Ar"))
def test_the_splitting_of_the_highest_level(engine, name, basis):
    atoms, count, measured = MEASURED[name]
    result = run(engine, atoms, basis=basis, spin_orbit=True)
    energies = [one.energy for one in result.spinors if one.occupied][::-1]
    assert np.ptp(energies[:count]) < 2e-3
    assert energies[0] - energies[count] == pytest.approx(measured, rel=0.15)
    assert result.ionization_potential == -energies[0] < -result.homo
    assert not any("Spin-orbit" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("atoms", "is_warned"), [(MEASURED["HI"][0], True), ("Ar 0 0 0", True), ("F 0 0 0; H 0 0 0.92", False)]
)
def test_a_large_splitting_is_warned_of(engine, atoms, is_warned):
    assert any("Add --spin-orbit" in text for text in run(engine, atoms).warnings) == is_warned


@pytest.mark.long
def test_spinors_follow_a_loop_and_the_basis_set_limit(engine):
    prepared = prepare(
        molecule("Ar 0 0 0"),
        Settings(basis="cc-pVDZ", points=12, evgw0=True, levels=(3, 3), spin_orbit=True, basis_limit=True),
        {},
    )
    parts = [engine(part) for part in prepared.parts]
    limit = prepared.limit(parts, [engine.stage(part, "shapes")["shapes"] for part in prepared.parts])
    for result in (parts[1], limit):
        assert np.mean([one.energy for one in result.spinors if one.occupied]) == pytest.approx(result.homo, abs=2e-3)
    assert limit.ionization_potential > parts[1].ionization_potential + 0.1
