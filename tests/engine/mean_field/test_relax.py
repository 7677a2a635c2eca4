"""A relaxation ends in a minimum, also from a start whose symmetry leads to a saddle point."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from support import INPUTS, WATER, molecule

from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.workflows.protocols import relaxation_settings, settings_from_protocol

FAST = settings_from_protocol("fast")
ECLIPSED = "C 0 0 0.77; C 0 0 -0.77;" + ";".join(
    f"H {1.02 * np.cos(angle)} {1.02 * np.sin(angle)} {z}" for z in (1.17, -1.17) for angle in np.radians([0, 120, 240])
)


def relaxed(engine, structure, basis):
    return engine.stage(prepare(structure, relaxation_settings(FAST, "all", basis), {}), "relax")


@pytest.mark.long
def test_planar_ammonia(engine):
    planar = read_structure(INPUTS / "ammonia_planar.xyz")
    report = relaxed(engine, planar, "def2-SVP")
    result = engine(prepare(replace(planar, positions=np.array(report["positions"])), FAST, {}))
    assert result.ionization_potential == pytest.approx(9.74, abs=0.03)
    assert "saddle point" in report["warnings"][0]


@pytest.mark.long
@pytest.mark.parametrize(
    ("atoms", "basis", "corner", "angles"),
    [
        ("O 0 0 0; H 0 0 0.95; H 0 0 -0.95", "STO-3G", (1, 0, 2), (95, 105)),
        (ECLIPSED, "STO-3G", (2, 0, 1, 5), (56, 64)),
        ("O 0 0.73 0; O 0 -0.73 0; H 0.96 0.9 0; H -0.96 -0.9 0", "def2-SVP", (2, 0, 1, 3), (105, 135)),
    ],
    ids=["linear water", "eclipsed ethane", "planar hydrogen peroxide"],
)
def test_other_saddle_points(engine, atoms, basis, corner, angles):
    found = Atoms(positions=relaxed(engine, molecule(atoms), basis)["positions"])
    angle = found.get_angle(*corner) if len(corner) == 3 else found.get_dihedral(*corner)
    assert angles[0] < min(angle, 360 - angle) < angles[1]


def test_a_minimum_keeps_its_symmetry_and_costs_few_more_forces(engine):
    report = relaxed(engine, read_structure(WATER), "STO-3G")
    found = Atoms(positions=report["positions"])
    assert found.get_distance(0, 1) == pytest.approx(found.get_distance(0, 2), abs=1e-5)
    assert report["warnings"] == []
    assert report["evaluations"] <= len(report["history"]) + 3
