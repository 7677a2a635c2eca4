"""Finding ScaLAPACK as sites install it. The stand-ins call the real MPI, but like MKL's they do not name it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import BIN

STAND_IN = """
int MPI_Get_version(int *, int *);
void pdgemm_(void) {}
void blacs_gridinit_(int *version) { int minor; MPI_Get_version(version, &minor); }
"""
LOOK = """
import json
import numpy as np
from aiida_lowgw.engine.linalg.scalapack import library
version, found = np.zeros(1, np.int32), library()
found.call("blacs_gridinit", version)
print(json.dumps([found.name, int(version[0])]))
"""
MPICH = Path(sys.prefix, "lib", "libmpi.so.12")
pytestmark = pytest.mark.skipif("LOWGW_TEST_LAUNCHER" in os.environ, reason="the stand-ins are for the MPICH wheel")


def build(path, source=STAND_IN, *options):
    path.parent.mkdir(parents=True, exist_ok=True)
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", path, "-xc", "-", "-xnone", *options], input=source.encode(), check=True
    )
    return path


def look(**variables):
    """With no compiler or binutils on the path, as on a compute node."""
    environment = os.environ | {"PATH": ""} | {name: str(value) for name, value in variables.items()}
    return subprocess.run([BIN / "python", "-c", LOOK], env=environment, capture_output=True, text=True, timeout=120)


def found(**variables):
    ended = look(**variables)
    assert ended.returncode == 0, ended.stderr
    name, version = json.loads(ended.stdout)
    assert version >= 3
    return name


def test_a_cray_has_other_names_for_mpi_and_scalapack(tmp_path):
    mpi = shutil.copy(MPICH, tmp_path / "libmpi_gnu_91.so.12")
    (tmp_path / "mpich").symlink_to(MPICH.with_name("mpich"))  # its network libraries
    build(tmp_path / "libsci" / "libsci_gnu_82.so.5", "int of_blas;")
    build(tmp_path / "libsci" / "libsci_gnu_82_mpi.so.5", f"{STAND_IN} extern int of_blas; int *used = &of_blas;")
    assert found(MPI4PY_LIBMPI=mpi, CRAY_LD_LIBRARY_PATH=tmp_path / "libsci") == "libsci_gnu_82_mpi.so.5"


def test_an_older_mkl_has_32_bit_libraries_too(tmp_path):
    for name in ("rt.so", "blacs_intelmpi_lp64.so", "scalapack_lp64.so"):
        build(tmp_path / "lib" / "intel64" / f"libmkl_{name}")
    (tmp_path / "lib" / "ia32").mkdir()
    (tmp_path / "lib" / "ia32" / "libmkl_rt.so").write_bytes(b"\x7fELF\x01")
    assert found(MKLROOT=tmp_path) == "libmkl_scalapack_lp64.so"


def test_a_module_is_found_behind_one_for_another_mpi(tmp_path):
    mpi = build(tmp_path / "other" / "libmpi_cray.so", "void MPI_Init(void) {}")
    foreign = build(tmp_path / "other" / "libscalapack.so.1", STAND_IN, "-Wl,--no-as-needed", mpi)
    build(tmp_path / "right" / "libscalapack.so.2")
    assert found(LD_LIBRARY_PATH=f"/no/folder::{tmp_path}/other:{tmp_path}/right") == "libscalapack.so.2"
    assert f"it is built for another MPI library, {mpi}. Correct" in look(LOWGW_SCALAPACK=foreign).stderr


def test_a_named_library_that_does_not_load_is_an_error():
    assert "Cannot use LOWGW_SCALAPACK" in look(LOWGW_SCALAPACK="/no/libscalapack.so").stderr
