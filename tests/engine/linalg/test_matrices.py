"""The matrix type against NumPy, on real ranks. `make test-openmpi` runs this on a second build of ScaLAPACK."""

import os
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import lapack
from support import BIN, TWO_NODES

from aiida_lowgw.engine.linalg.eigen import divide_and_conquer_fits, eigh_in_place

LAUNCHER = shlex.split(os.environ.get("LOWGW_TEST_LAUNCHER", str(BIN / "mpiexec")))


def on_ranks(ranks, *arguments, **variables):
    environment = os.environ | {"LOWGW_BLOCK": "4", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} | variables
    command = [*LAUNCHER, "-n", str(ranks), BIN / "python", "-m", "mpi4py", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("ranks", [1, 4])
def test_every_operation_gives_what_numpy_gives(tmp_path, ranks):
    ended = on_ranks(ranks, Path(__file__).with_name("on_ranks.py"), tmp_path)
    assert ended.returncode == 0, ended.stdout + ended.stderr


@pytest.mark.long
def test_an_order_at_which_openblas_writes_past_its_buffer():
    source = (
        "import numpy as np; from aiida_lowgw.engine.linalg.matrix import add_gram\n"
        "rows = np.random.default_rng(1).standard_normal((400, 20_000))\n"
        "total = add_gram(np.zeros((20_000, 20_000)), rows)\n"
        "np.testing.assert_allclose(total[::97, ::97], np.triu(rows[:, ::97].T @ rows[:, ::97]), atol=1e-9)"
    )
    ended = on_ranks(1, "-c", source, OPENBLAS_NUM_THREADS="2")
    assert ended.returncode == 0, ended.stdout + ended.stderr


def test_lapack_divides_and_conquers_only_while_it_can_count_its_workspace():
    largest = max(filter(divide_and_conquer_fits, range(32_000, 50_000)))
    assert 32_700 < largest < 32_767
    assert lapack.dsyevd_lwork(largest)[0] >= 2 * largest**2
    matrix = np.cos(np.add.outer(*[np.arange(50.0) ** 2] * 2)) + np.diag(np.arange(50.0))
    values, vectors = eigh_in_place(np.triu(matrix).astype(np.float32), driver="evr")
    assert vectors * values @ vectors.T == pytest.approx(matrix, abs=2e-3)


def test_scalapack_is_not_given_an_eigenproblem_whose_workspace_it_cannot_count():
    source = """
import numpy as np, pytest
from mpi4py import MPI
from aiida_lowgw.engine.errors import OverBudgetError
from aiida_lowgw.engine.linalg.block_cyclic import BlockCyclic, ProcessGrid
from aiida_lowgw.engine.linalg.eigen import distributed_eigh, divide_and_conquer_fits
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
grid = ProcessGrid(Team(Resources(threads=1), MPI.COMM_WORLD))
def hollow(order):
    local = np.broadcast_to(np.float32(0), [len(grid.owned(order, axis)) for axis in (0, 1)])
    return BlockCyclic(grid, local, (order, order), (range(order), range(order)))
matrix = hollow(max(order for order in range(46_000, 47_000) if divide_and_conquer_fits(order, 2, grid.block)))
asked, _ = matrix.workspaces("syevd", "V", "L", len(matrix), matrix, matrix.local, matrix, integers=True)
assert 2 * matrix.local.size <= asked[0] < 2**31 - 2 * grid.block * len(matrix), asked
with pytest.raises(OverBudgetError, match="46,500 on 2 ranks.*--ranks 3"):
    distributed_eigh(hollow(46_500))
"""
    ended = on_ranks(2, "-c", source, LOWGW_BLOCK="128")
    assert ended.returncode == 0, ended.stdout + ended.stderr


def test_threads_read_the_units_of_a_rank_that_does_not_call_mpi(tmp_path):
    """Over TCP, without RDMA. The second rank only waits for a file, which the first writes when it has read all."""
    source = """
import pathlib, sys, time
import numpy as np
from mpi4py import MPI
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.runtime.windows import in_memory
team, sizes, done = Team(Resources(threads=3), MPI.COMM_WORLD), np.full(6, 100_000), pathlib.Path(sys.argv[1])
def is_right(k):
    return np.array_equal(units.read(k % 6, np.empty(k**3), at=k), k % 6 + np.arange(k, k + k**3))
with team.working(), in_memory(team, sizes, lambda k, out: np.copyto(out, k + np.arange(len(out))), 0) as units:
    if team.rank == 0:
        assert all(team.map(is_right, range(45)))
        done.touch()
    while not done.exists():
        time.sleep(0.01)
"""
    ended = on_ranks(2, "-c", source, tmp_path / "done", MPIR_CVAR_CH4_NETMOD="ofi", **TWO_NODES)
    assert ended.returncode == 0, ended.stdout + ended.stderr
