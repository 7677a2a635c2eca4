"""Which blocks of integrals are dropped."""

import numpy as np

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.integrals.sizes import Sizes
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol


def test_dropped_pairs_of_diffuse_functions_overlap_far_less_than_the_filter():
    """Orbitals and U magnify what is dropped: without the pairs up to 4e-6, this G0W0 gap is 0.4 eV too small."""
    job = prepare(sheet(5), settings_from_protocol("phosphorene"), {}).job()
    pattern = Sizes(job).pattern
    order, starts = pattern.ao.shells.order, pattern.ao.offsets[:-1]
    overlap = np.abs(build_mole(job.system).intor("int1e_ovlp", hermi=1))[np.ix_(order, order)]
    of_tiles = np.tril(np.maximum.reduceat(np.maximum.reduceat(overlap, starts, axis=0), starts, axis=1))
    of_tiles[tuple(pattern.pairs.T)] = 0
    assert 0 < of_tiles.max() < job.settings.filter / 10
