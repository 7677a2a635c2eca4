"""Every algorithm and both spins, with matrices spread over real MPI ranks by ScaLAPACK."""

import json
import os
import signal
import subprocess
from pathlib import Path

import h5py
import psutil
import pytest
from support import BIN, LARGE_SCF, TWO_NODES, WATER, WATER_HOMO, Engine, Home, case, eventually, long_except

from aiida_lowgw.engine.direct import launch
from aiida_lowgw.engine.errors import OverBudgetError
from aiida_lowgw.engine.job import stages_of
from aiida_lowgw.engine.runtime.resources import Resources

SMALL = {"points": 6, "levels": [2, 1], "grid_level": 1, "exchange": "fitted", "evgw0": False, "stability": False}
SMALL["numerics"] = {"rough_scf": True, "far_sum": 1, "sketch": [2, 1]}  # the paths of large systems
SMALL_BLOCKS = {"LOWGW_BLOCK": "32", "LOWGW_ROUND": str(2**14)}
HYBRID = {"xc": "pbe0", "numerics": SMALL["numerics"] | {"anchored_exchange": True}}
RUNS = [
    case(name, algorithm=algorithm, **SMALL | changes)
    for name, changes in (("water-cutoff-3.0", HYBRID), ("methyl-radical", {"continuation": "pade"}))
    for algorithm in ("dense", "sparse", "separable")
] + [case("water-cutoff-3.0", algorithm=name, subspace=1e-2, **SMALL | HYBRID) for name in ("dense", "separable")]
RUNS += [case(name, **SMALL | {"xc": "pbe0", "numerics": LARGE_SCF}) for name in ("water-cutoff-3.0", "methyl-radical")]
EXTENDED = {"solvent": "water", "point_charges": [[0.3, 0, 0, 4]], "bse": 2, "spin_orbit": True, "cutoff": "inf"}
RUNS += [case("boron-dihydride-bse", algorithm=name, **SMALL | EXTENDED) for name in ("dense", "separable")]


def start(folder, runs, ranks, machines=1, **variables):
    resources = Resources(ranks=ranks, threads=1, memory=600, machines=machines)
    jobs = [Engine(folder).job(run, stage, resources) for run in runs for stage in stages_of(run.settings)]
    jobs = [
        job
        for job in {job.fingerprint(): job for job in jobs}.values()
        if not job.task().path(job.parents[job.stage]).exists()
    ]
    (folder / "jobs.json").write_text(json.dumps([job.model_dump(mode="json") for job in jobs]))
    script = [
        BIN / "python",
        "-m",
        "mpi4py",
        Path(__file__).with_name("small_blocks.py"),
        folder / "jobs.json",
    ]
    environment = os.environ | SMALL_BLOCKS | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(ranks > 1))} | variables
    return subprocess.Popen([BIN / "mpiexec", "-n", str(ranks), *script], env=environment)


def finish(process, folder):
    """The reports of the stages that have groups, and all that they give of levels, spinors and excitations."""
    try:
        assert process.wait(400) == 0
    finally:
        process.terminate()
    reports = json.loads((folder / "reports.json").read_text())
    keys = (
        ("levels", "g0w0"),
        ("spinors", "energy"),
        *(("excitations", key) for key in ("energy", "s_squared", "distance")),
    )
    return reports, [one[key] for report in reports for part, key in keys for one in report.get(part, ())]


@pytest.fixture(scope="module")
def one_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one rank")
    return finish(start(folder, RUNS, 1), folder)[1]


@pytest.mark.parametrize("ranks", long_except([2, 3, 4, 6], 2))
def test_any_number_of_ranks_agrees_with_one(one_rank, tmp_path, ranks):
    groups = 2 if ranks == 6 else 1
    reports, energies = finish(start(tmp_path, RUNS, ranks, LOWGW_GROUPS=str(groups)), tmp_path)
    assert {report["groups"] for report in reports} == {groups}
    assert energies == pytest.approx(one_rank, abs=1e-4)


@pytest.mark.long
def test_a_subspace_of_less_than_one_block_is_found_on_two_ranks(tmp_path):
    command = ["run", WATER, "--protocol", "fast", "--subspace", "0.001", "--levels", "1,1", "--ranks", "2", "--direct"]
    assert Home(tmp_path).json(*command)["homo"] == pytest.approx(WATER_HOMO, abs=5e-3)


def test_the_scf_follows_an_instability_on_many_ranks(engine, tmp_path):
    run = case("hydrogen-broken-symmetry", broken_symmetry=True, points=6, levels=[1, 1])
    reports, energies = finish(start(tmp_path, [run], 2, LOWGW_GROUPS="1", LOWGW_BLOCK="2"), tmp_path)
    assert reports[0]["s_squared"] > 0.9
    assert energies == pytest.approx([level.g0w0 for level in engine(run).levels], abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(("ranks", "groups"), [(2, 1), (2, 2), (4, 2)])
def test_evgw_core_levels_and_the_bse_on_many_ranks(tmp_path, ranks, groups):
    def numbers(count, **variables):
        (folder := tmp_path / str(count)).mkdir()
        reports = finish(start(folder, runs, count, **variables), folder)[0]
        levels = [level["evgw"] or level["g0w0"] for report in reports for level in report.get("levels", ())]
        return levels + [one["energy"] for report in reports for one in report.get("excitations", ())]

    runs = [case("water-hf", **SMALL | {"core": "O"})]
    runs += [case("water-hf", algorithm=name, **SMALL | {"evgw": True, "bse": 2}) for name in ("dense", "separable")]
    assert numbers(ranks, LOWGW_GROUPS=str(groups)) == pytest.approx(numbers(1), abs=2e-4)


def test_two_nodes_that_share_no_memory(one_rank, tmp_path):
    """MPICH treats each clique as a node, and talks between them by its network code. With one group, they share one
    copy of the integrals too."""
    probe = "from mpi4py import MPI; assert MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size == 1"
    subprocess.run([BIN / "mpiexec", "-n", "2", BIN / "python", "-c", probe], env=os.environ | TWO_NODES, check=True)
    energies = finish(start(tmp_path, RUNS[:3], 2, machines=2, LOWGW_GROUPS="1", **TWO_NODES), tmp_path)[1]
    assert energies == pytest.approx(one_rank[: len(energies)], abs=1e-4)


def test_the_mpich_wheel_avoids_ucx_between_machines():
    """Over UCX, a receive from any source can miss its message, and then never ends."""
    script = """
import numpy as np
from aiida_lowgw.engine.main import Resources, communicator
comm, random = communicator(Resources(ranks=2, machines=2)), np.random.default_rng(5)
for tag in range(300):
    root, values = random.integers(2), np.zeros(random.integers(100) * random.integers(1, 33))
    comm.Send(values, 1 - root, tag) if comm.rank == root else comm.Recv(values, tag=tag)
"""
    command = [BIN / "mpiexec", "-n", "2", BIN / "python", "-c", script]
    assert subprocess.run(command, env=os.environ | TWO_NODES, timeout=120, check=False).returncode == 0


def test_a_killed_rank_is_resumed_on_another_count(one_rank, tmp_path):
    process, progress = start(tmp_path, RUNS[2:3], 3, LOWGW_GROUPS="1"), Engine(tmp_path).folder(RUNS[2], "screening")

    def has_progress():
        """The ranks run only between two looks, so that they cannot outrun the fault."""
        if not (progress / "chi0.h5.part").exists():
            return False
        ranks = [child for child in psutil.Process(process.pid).children(recursive=True) if "python" in child.name()]
        for rank in ranks:
            rank.suspend()
        try:
            with h5py.File(progress / "chi0.h5.part", locking=False) as file:
                if file["chi0/marks"][()].any():
                    ranks[1].send_signal(signal.SIGKILL)
                    return True
        except (OSError, KeyError):
            return False
        finally:
            for rank in ranks:
                rank.resume()

    eventually(has_progress)
    assert process.wait(100) != 0
    reports, energies = finish(start(tmp_path, RUNS[2:3], 2), tmp_path)
    assert reports[0]["chi0_resumed"] > 0
    assert energies == pytest.approx(one_rank[6:9], abs=1e-4)


def test_without_scalapack_whole_matrices_serve_as_far_as_they_fit(one_rank, tmp_path, monkeypatch):
    monkeypatch.setenv("LOWGW_SCALAPACK", "none")
    reports, energies = finish(start(tmp_path, RUNS[:1], 2, LOWGW_GROUPS="1"), tmp_path)
    assert {report["groups"] for report in reports} == {2}
    assert energies == pytest.approx(one_rank[:3], abs=1e-4)
    large = case("phosphorene-1x1-evgw0", ri_basis="aug-cc-pV5Z-RIFIT")
    with pytest.raises(OverBudgetError, match="ScaLAPACK would spread them"):
        launch(large.job("integrals", Resources(ranks=2, threads=1, memory=140)), tmp_path)
