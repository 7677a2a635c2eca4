"""Which blocks of integrals are dropped."""

import numpy as np
import pytest
from support import molecule

from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.integrals.sizes import Sizes
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol


def test_dropped_pairs_of_diffuse_functions_overlap_far_less_than_the_filter():
    """Orbitals and U magnify what is dropped: without the pairs up to 4e-6, this G0W0 gap is 0.4 eV too small."""
    job = prepare(sheet(5), settings_from_protocol("phosphorene"), {}).job("integrals")
    pattern = Sizes(job.task()).pattern
    order, starts = pattern.ao.shells.order, pattern.ao.offsets[:-1]
    overlap = np.abs(build_mole(job.system).intor("int1e_ovlp", hermi=1))[np.ix_(order, order)]
    of_tiles = np.tril(np.maximum.reduceat(np.maximum.reduceat(overlap, starts, axis=0), starts, axis=1))
    of_tiles[tuple(pattern.pairs.T)] = 0
    assert 0 < of_tiles.max() < job.settings.filter / 10


def far_apart(**settings):
    """Molecules with diffuse functions, at distances at which their tails just touch."""
    atoms = "; ".join(f"H {3.1 * k} {k % 2} 0; H {3.1 * k} {k % 2} 0.74" for k in range(12))
    settings |= {"basis": "aug-cc-pVDZ", "points": 10, "levels": (2, 2), "grid_level": 1, "stability": False}
    return prepare(
        molecule(atoms), settings_from_protocol("fast", settings | {"algorithm": "dense", "subspace": 0}), {}
    )


@pytest.mark.parametrize(("threshold", "least", "most"), [(1e-6, 0, 1e-5), (1.0, 5e-5, 1.0)])
def test_the_filter_moves_levels_by_less_than_its_audit_says(engine, threshold, least, most):
    whole, filtered = (engine(far_apart(numerics={"filter": own})) for own in (0, threshold))
    moved = max(abs(one.g0w0 - other.g0w0) for one, other in zip(whole.levels, filtered.levels, strict=True))
    assert filtered.details["integrals"]["occupancy"] < whole.details["integrals"]["occupancy"]
    assert least <= moved < most
    assert moved < filtered.numerics["filter"].error + 1e-6
