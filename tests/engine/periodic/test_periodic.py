"""The periodic stage, in a minimal basis and on a coarse mesh."""

import numpy as np
import pytest

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.periodic.monolayer import Monolayer
from aiida_lowgw.engine.periodic.slab import Slab
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.system import BOHR
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.phosphorene import MONOLAYER
from aiida_lowgw.systems.preparation import prepare

LAYER = Monolayer(*np.divide(MONOLAYER, BOHR))


def test_bonds_and_angles_give_the_cell_back():
    assert Monolayer.from_valence(MONOLAYER.valence) == pytest.approx(MONOLAYER)
    first, second, third, _ = MONOLAYER.positions
    bonds = np.array([third - second, first - second])
    lengths = np.linalg.norm(bonds, axis=1)
    assert MONOLAYER.valence[:2] == pytest.approx(lengths)
    assert np.cos(MONOLAYER.valence[3]) == pytest.approx(bonds[0] @ bonds[1] / lengths.prod())


def test_another_cell_is_refused():
    with pytest.raises(InputError, match="phosphorene's cell"):
        Monolayer.from_atoms(MONOLAYER.vectors, MONOLAYER.positions[::-1])


@pytest.mark.long
def test_the_gradient_is_that_of_converged_energies():
    job = prepare(Molecule(["P"] * 4, MONOLAYER.positions), Settings(basis="STO-3G"), {}).job("periodic")
    sheet = Slab(job.task(), (3, 2), LAYER, 2000, valence_basis="gth-szv", plane_wave_cutoff=40.0, height=16.0)
    scf, step = sheet.valence_scf(LAYER, None), np.array([1, -2, 2, 3]) * 2e-3
    sides = [Monolayer.from_valence(LAYER.valence + sign * step) for sign in (1, -1)]
    above, below = (sheet.valence_scf(side, scf.make_rdm1()).e_tot + sheet.dispersion(side) for side in sides)
    assert abs(above - below) > 1e-4
    assert sheet.gradient(LAYER, scf) @ step == pytest.approx((above - below) / 2, abs=5e-6)
