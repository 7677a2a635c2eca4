"""The audit of `green_filter`, against the W that comes out with and without it."""

from contextlib import suppress

import numpy as np
import pytest
from support import ONE_THREAD, case

from aiida_lowgw.engine.errors import OutOfTimeError
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.self_energy.stage import open_screening, self_energy_elements
from aiida_lowgw.engine.system import HARTREE
from aiida_lowgw.systems.molecule import Molecule
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.workflows.protocols import settings_from_protocol

SETTINGS = {"algorithm": "separable", "separable_ratio": 4, "levels": (1, 1), "evgw0": False, "points": 10}
COARSE = 0.03


def hydrogen_chain(green_filter):
    positions = np.array([[0, 0, 1.2 * k - 0.3 * (k % 2)] for k in range(24)])
    settings = SETTINGS | {"basis": "cc-pVDZ", "numerics": {"regions": 2, "green_filter": green_filter}}
    return prepare(Molecule(["H"] * 24, positions).check(), settings_from_protocol("fast", settings), {})


def audited(engine, prepared, folder):
    """For HOMO and LUMO of the first spin, in eV: the share of `green_filter`, and W_nn at the lowest frequency.

    The norm of what was skipped is left out of it, since in so small a system that would hide the rest.
    """
    engine(prepared)
    screening, contraction = open_screening(engine.task(prepared, "self_energy"), Team(ONE_THREAD), folder)
    contraction.relative_errors.clear()
    windows = [np.array(channel.whole_window((1, 1))) for channel in contraction.channels]
    own = self_energy_elements(contraction, screening.w, windows)[0]
    return own.errors.get("green_filter"), HARTREE * own.w[np.arange(len(own.levels)), own.levels - own.near[0], 0]


@pytest.mark.parametrize("regions", [0, 2])
@pytest.mark.parametrize("subspace", [0, 0.01])
def test_it_finds_nothing_where_no_block_is_skipped(engine, tmp_path, regions, subspace):
    prepared = case("methyl-radical", subspace=subspace, numerics={"regions": regions}, **SETTINGS)
    assert audited(engine, prepared, tmp_path)[0].max() < 1e-6


def test_it_finds_the_change_of_w(engine, tmp_path):
    (share, w), (_, exact) = (audited(engine, hydrogen_chain(cut), tmp_path) for cut in (COARSE, 0))
    change = np.abs(w - exact)
    assert change.min() > 1e-3
    assert share == pytest.approx(np.maximum(change, change.mean()), rel=0.1)
    coarse, fine = (engine(hydrogen_chain(cut)).levels for cut in (COARSE, 0))
    assert all(abs(level.g0w0 - other.g0w0) < level.error for level, other in zip(coarse, fine, strict=True))


def test_a_resumed_screening_knows_what_was_skipped_before(engine, tmp_path):
    expected = engine(prepared := hydrogen_chain(COARSE)).details["screening"]["relative_errors"]["green_filter"]
    hurried = engine.job(prepared, "screening", Resources(threads=1, walltime=1e-6))
    for _ in range(60):  # each attempt does one step, and the last ones find χ⁰ complete
        with suppress(OutOfTimeError):
            report = run_stage(hurried, tmp_path)
            break
    assert report["chi0_resumed"] == 1
    assert expected > 0
    assert report["relative_errors"]["green_filter"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("groups", [1, 2])
def test_two_ranks_find_the_same(engine, tmp_path, groups):
    expected = engine(prepared := hydrogen_chain(COARSE)).numerics["green_filter"].error
    report = engine.on_two_ranks(prepared, "self_energy", tmp_path, groups)
    assert report["errors"]["green_filter"] == pytest.approx(expected, rel=1e-4)
