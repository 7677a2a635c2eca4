"""The matrix type against NumPy, on real ranks. `make test-openmpi` runs this on a second build of ScaLAPACK."""

import os
import shlex
import subprocess
from pathlib import Path

import pytest
from support import BIN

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


def test_a_named_library_that_does_not_load_is_an_error():
    source = "from aiida_lowgw.engine.linalg.scalapack import library; library()"
    assert "Cannot use LOWGW_SCALAPACK" in on_ranks(1, "-c", source, LOWGW_SCALAPACK="/no/libscalapack.so").stderr
