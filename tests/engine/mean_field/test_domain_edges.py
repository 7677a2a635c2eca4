"""How a local K responds to a change of an orbital, against one without cuts."""

import numpy as np
from pyscf import scf
from support import water_chain

from aiida_lowgw.engine.basis.fitting import small_basis
from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.integrals.kernel import Metric
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.mean_field.local.domains import Localised
from aiida_lowgw.engine.mean_field.local.exchange import LocalExchange
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import prepare

ALONE = Algebra(Team(Resources(threads=1)), 1)
STEP, DIRECTIONS = 1e-4, 6
SOFTEST = -0.2  # Ha; two thirds of a hybrid's gap
ICE = [  # the site of each oxygen in cubic ice, and the directions of its bonds
    ((0, 0, 0), (1, 1, 1), (1, -1, -1)),
    ((1, 1, 1), (1, 1, -1), (-1, 1, 1)),
    ((1, -1, -1), (-1, -1, -1), (1, -1, 1)),
    ((-1, 1, -1), (-1, -1, -1), (1, -1, 1)),
    ((-1, -1, 1), (1, 1, -1), (-1, 1, 1)),
    ((2, 2, 0), (1, 1, 1), (1, -1, -1)),
]


def test_the_edge_of_a_domain_makes_no_soft_mode_of_nearly_dependent_aos():
    sites, *bonds = np.array(ICE).transpose(1, 0, 2)
    positions = np.stack([1.59 * sites, *(1.59 * sites + 0.56 * bond for bond in bonds)], axis=1)
    cluster = Molecule(water_chain(1).symbols * len(ICE), positions.reshape(-1, 3)).check()
    system = prepare(cluster, Settings(basis="def2-SVP"), {}).system
    orbitals = scf.RHF(build_mole(system)).density_fit().run(conv_tol=1e-5, verbose=0).mo_coeff
    occupied, empty = np.hsplit(orbitals, [system.electrons[0]])
    local = Localised.of(ALONE, system, occupied).orbitals.T
    directions = np.linalg.svd(empty)[2][:DIRECTIONS] @ empty.T  # those with the largest coefficients
    first = np.eye(local.shape[1])[0]

    def response(threshold):
        exchange = LocalExchange(ALONE, system, small_basis(system.basis), Metric(), threshold).exchange
        before = exchange(local)
        changes = [exchange(local + STEP * np.outer(direction, first)) - before for direction in directions]
        return np.array([directions @ change @ local[:, 0] for change in changes]) / STEP

    uncut = response(1e-8)
    lowest = [np.linalg.eigvals(response(threshold) - uncut).real.min() for threshold in (1e-2, 3e-3, 1e-3)]
    assert min(lowest) > SOFTEST
