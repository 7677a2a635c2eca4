"""The periodic stage, in a minimal basis and on a coarse mesh."""

import numpy as np
import pytest
from pyscf.pbc.dft.multigrid import MultiGridNumInt

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.periodic import slab
from aiida_lowgw.engine.periodic.monolayer import Monolayer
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
def test_the_gradient_is_that_of_converged_energies(monkeypatch):
    for name, value in (("VALENCE_BASIS", "gth-szv"), ("PLANE_WAVE_CUTOFF", 40.0), ("HEIGHT", 16.0)):
        monkeypatch.setattr(slab, name, value)
    job = prepare(Molecule(["P"] * 4, MONOLAYER.positions), Settings(basis="STO-3G"), {}).job("periodic")
    sheet, step = slab.Slab(job.task(), (3, 2), LAYER, 2000), np.array([1, -2, 2, 3]) * 2e-3
    scf = sheet.valence_scf(LAYER, None)
    assert scf._numint.get_pp(scf.kpts) == pytest.approx(MultiGridNumInt(scf.cell).get_pp(scf.kpts), abs=1e-4)
    sides = [Monolayer.from_valence(LAYER.valence + sign * step) for sign in (1, -1)]
    above, below = (sheet.valence_scf(side, scf.make_rdm1()).e_tot + slab.dispersion(side) for side in sides)
    assert abs(above - below) > 1e-4
    assert sheet.gradient(LAYER, scf) @ step == pytest.approx((above - below) / 2, abs=5e-6)
