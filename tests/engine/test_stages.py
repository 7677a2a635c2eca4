"""Stage files, real MPI ranks, memory budgets and restarts, through `lowgw-engine`."""

import json
import os
import shutil
import subprocess
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from support import BIN, DATA, case

from aiida_lowgw import __version__
from aiida_lowgw.engine.direct import launch, run_stages
from aiida_lowgw.engine.errors import OutOfTimeError, OverBudgetError, StageFileError
from aiida_lowgw.engine.job import Job
from aiida_lowgw.engine.runner import run_stage
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.storage import WorkFile
from aiida_lowgw.engine.runtime.team import Team


def energies(levels):
    return [level[key] or 0 for level in levels for key in ("g0w0", "evgw0")]


@pytest.mark.parametrize(
    ("ranks", "algorithm", "memory"), [(2, "dense", None), (3, "sparse", 330), (3, "separable", 400), (5, "dense", 330)]
)
def test_ranks_and_budgets_agree(engine, tmp_path, ranks, algorithm, memory):
    prepared = case("two-waters-8A-apart", algorithm=algorithm, points=10, evgw0=ranks == 2, exchange="fitted")
    reports = run_stages(prepared.job(resources=Resources(ranks=ranks, threads=1, memory=memory)), tmp_path)
    assert {report["ranks"] for report in reports.values()} == {ranks}
    assert energies(prepared.result(reports).as_json()["levels"]) == pytest.approx(
        energies(engine(prepared).as_json()["levels"]), abs=1e-4
    )
    assert not list(tmp_path.rglob("*.part"))


def test_integrals_that_are_not_stored_are_recomputed(engine, tmp_path, monkeypatch):
    prepared = case("two-waters-8A-apart", algorithm="sparse", points=10)
    expected = engine(prepared)
    full = shutil.disk_usage(tmp_path)._replace(free=4 * 8 * expected.details["integrals"]["integrals"])
    monkeypatch.setattr("aiida_lowgw.engine.integrals.stage.shutil", SimpleNamespace(disk_usage=lambda _: full))
    result = prepared.result(run_stages(prepared.job(resources=Resources(threads=2)), tmp_path))
    assert (expected.details["integrals"]["stored"], result.details["integrals"]["stored"]) == (True, False)
    assert result.homo == pytest.approx(expected.homo, abs=1e-5)


@pytest.mark.parametrize("algorithm", ["dense", "sparse", "separable"])
def test_stages_resume_step_by_step(engine, tmp_path, algorithm):
    """With no time at all, each attempt does one step, so it ends only if none is repeated."""
    prepared, stops = case("water-cutoff-3.0", algorithm=algorithm, points=6, levels=[2, 1]), {}
    for stage in ("dft", "integrals", "screening", "self_energy"):
        job = prepared.job(
            stage,
            Resources(threads=1, walltime=1e-6),
            parents=dict.fromkeys(("dft", "integrals", "screening"), tmp_path),
        )
        for stops[stage] in range(60):  # noqa: B020
            try:
                report = run_stage(job, tmp_path)
                break
            except OutOfTimeError:
                assert not (tmp_path / f"{stage}.h5").exists()
    assert min(stops.values()) > 0
    assert max(stops.values()) < 59
    assert energies(report["levels"]) == pytest.approx(energies(engine(prepared).as_json()["levels"]), abs=5e-4)


@pytest.mark.parametrize("failed_launch", [False, True])
def test_another_number_of_ranks_takes_over(engine, tmp_path, failed_launch):
    prepared, (first, second) = case("water-cutoff-3.0", algorithm="sparse"), (tmp_path / "1", tmp_path / "2")
    expected = engine(prepared)
    first.mkdir(), second.mkdir()
    for _ in range(60):  # until some, but not all, of χ⁰ is there
        with pytest.raises(OutOfTimeError):
            run_stage(engine.job(prepared, "screening", Resources(threads=1, walltime=1e-6)), first)
        with h5py.File(first / "chi0.h5.part") as file:
            if file["chi0/marks"][()].any():
                break
    job = engine.job(prepared, "screening", Resources(ranks=2, threads=1)).model_copy(update={"restart": first})
    if failed_launch:
        (tmp_path / "input.json").write_text(job.model_dump_json())
        job = job.model_copy(update={"restart": tmp_path})
    resumed = launch(job, second)
    assert 0 < resumed["chi0_resumed"] < 1
    assert resumed["earlier_core_seconds"] > expected.details["screening"]["earlier_core_seconds"] == 0
    job = engine.job(prepared, "self_energy")
    report = run_stage(job.model_copy(update={"parents": job.parents | {"screening": second}}), second)
    assert report["levels"][0]["g0w0"] == pytest.approx(expected.homo, abs=1e-5)


def test_a_unit_that_never_reached_the_disk_is_done_again(tmp_path):
    team = Team(Resources())
    units = WorkFile(team, tmp_path / "file.h5", "inputs", {"data": [3, 3, 3]}).units("data")
    for unit in (0, 1):
        units.write(unit, np.arange(3.0))
    units.data.write(units.starts[1] + 1, np.zeros(1))
    assert WorkFile(team, tmp_path / "file.h5", "inputs", {"data": [3, 3, 3]}).units("data").pending(team) == [1, 2]
    assert WorkFile(team, tmp_path / "file.h5", "others", {"data": [3, 3, 3]}).units("data").pending(team) == [0, 1, 2]


@pytest.mark.parametrize("fault", ["another structure", "truncated", "missing", "later release"])
def test_unfit_stage_files_are_refused(engine, tmp_path, fault):
    prepared = case("water-cutoff-3.0")
    source = case("water-cutoff-1.0") if fault == "another structure" else prepared
    engine(prepared), engine(source)
    path = shutil.copy(engine.folder(source, "integrals") / "integrals.h5", tmp_path / "integrals.h5")
    if fault == "truncated":
        path.write_bytes(path.read_bytes()[:-5000])
    elif fault == "missing":
        path.unlink()
    elif fault == "later release":
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99
    job = engine.job(prepared, "screening")
    with pytest.raises(StageFileError, match=fault):
        run_stage(job.model_copy(update={"parents": job.parents | {"integrals": tmp_path}}), tmp_path)


@pytest.mark.parametrize("stage", ["screening", "self_energy", "evgw0"])
def test_files_of_format_1_still_serve(tmp_path, stage):
    """data/format_1 was written by the first release, and must never be regenerated."""
    folder = DATA / "format_1"
    job = Job.model_validate_json((folder / "input.json").read_text())
    parents = dict.fromkeys(("dft", "integrals", "screening", "self_energy"), folder)
    report = run_stage(job.model_copy(update={"stage": stage, "parents": parents}), tmp_path)
    if stage == "screening":
        job = job.model_copy(update={"stage": "self_energy", "parents": parents | {"screening": tmp_path}})
        report = run_stage(job, tmp_path)
    assert job.version == "0.1.0"
    assert report["levels"][0]["g0w0"] == pytest.approx(
        json.loads((folder / "levels.json").read_text())[0]["g0w0"], abs=1e-4
    )


@pytest.mark.parametrize("stage", ["self_energy", "evgw0", "bse"])
def test_a_job_of_the_second_release_runs_on_its_files(tmp_path, stage):
    """data/format_2 was written by that release, and must never be regenerated."""
    folder = DATA / "format_2"
    job = Job.model_validate_json((folder / "input.json").read_text())
    parents = dict.fromkeys(("dft", "integrals", "screening", "self_energy", "evgw0"), folder)
    report = run_stage(job.model_copy(update={"stage": stage, "parents": parents}), tmp_path)
    key, values = ("excitations", "energy") if stage == "bse" else ("levels", "g0w0")
    expected = json.loads((folder / "result.json").read_text())[key]
    assert [one[values] for one in report[key]] == pytest.approx([one[values] for one in expected], abs=1e-4)


def test_a_damaged_file_of_format_1_is_refused(tmp_path):
    folder = shutil.copytree(DATA / "format_1", tmp_path / "old")
    with h5py.File(folder / "screening.h5", "r+") as file:
        file["w/data"][5] = 0
    job = Job.model_validate_json((folder / "input.json").read_text())
    parents = dict.fromkeys(("dft", "integrals", "screening"), folder)
    with pytest.raises(StageFileError, match="damaged"):
        run_stage(job.model_copy(update={"stage": "self_energy", "parents": parents}), tmp_path)


def test_an_input_of_the_first_release_runs_on_its_files_which_no_new_run_takes(tmp_path):
    folder = DATA / "format_1"
    document = json.loads((folder / "input.json").read_text())
    document["parents"] = dict.fromkeys(("dft", "integrals", "screening"), str(folder))
    for version, status in (("0.1.0", 0), (__version__, 1)):
        (tmp_path / "input.json").write_text(json.dumps(document | {"version": version}))
        ended = subprocess.run([BIN / "lowgw-engine", "self_energy"], cwd=tmp_path, capture_output=True, text=True)
        assert ended.returncode == status
    assert "earlier release" in ended.stderr


@pytest.mark.parametrize("stage", ["dft", "integrals", "screening"])
def test_zeros_anywhere_in_a_finished_file_are_refused_or_harmless(engine, tmp_path, stage):
    prepared = case("water-cutoff-3.0", points=6)
    engine(prepared)
    job = engine.job(prepared, "self_energy")
    data, team = (job.parents[stage] / f"{stage}.h5").read_bytes(), Team(Resources())

    def contents(file):
        file.verify(team)
        large = {name: file.units(name) for name in file.unit_names()}
        values = [units.read(k, np.empty(size)) for units in large.values() for k, size in enumerate(units.sizes)]
        return file.meta, list(large), [array.tobytes() for array in values + [file[name] for name in small]]

    with h5py.File(job.task().parent(stage).path) as file:
        small = [name for name in file if isinstance(file[name], h5py.Dataset) and name != "checksums"]
    expected, refused = contents(job.task().parent(stage)), 0
    job = job.model_copy(update={"parents": job.parents | {stage: tmp_path}})
    for start in [*range(0, 9000, 750), *range(0, len(data), len(data) // 25), len(data) - 1500]:
        (tmp_path / f"{stage}.h5").write_bytes(data[:start] + bytes(len(data[start:][:1500])) + data[start + 1500 :])
        try:
            assert contents(job.task().parent(stage)) == expected
        except StageFileError:
            refused += 1
    assert refused > 15
    with pytest.raises(StageFileError, match="damaged"):
        run_stage(job, tmp_path)


def test_a_budget_that_is_too_small_is_named(engine, tmp_path):
    with pytest.raises(OverBudgetError, match="Raise --memory"):
        launch(engine.job(case("water-cutoff-3.0"), "dft", Resources(memory=100)), tmp_path)


@pytest.mark.parametrize(
    ("change", "message"), [({"resources": {"ranks": 2}}, "groups of 1"), ({"version": "0.0"}, __version__)]
)
def test_a_wrong_launch_is_named(tmp_path, change, message):
    (tmp_path / "input.json").write_text(json.dumps(case("water-hf").job().model_dump(mode="json") | change))
    assert (
        subprocess.run([BIN / "lowgw-engine", "dft", "input.json"], cwd=tmp_path, capture_output=True).returncode == 1
    )
    assert message in json.loads((tmp_path / "output.json").read_text())["error"]["message"]


def test_an_error_on_one_rank_ends_all(tmp_path):
    """Rank 1 alone has a job for which there is no DFT file; rank 0 would wait for it for ever."""
    (tmp_path / "input.json").write_text(case("water-hf").job(resources=Resources(ranks=2)).model_dump_json())
    engine = BIN / "lowgw-engine"
    command = [BIN / "mpiexec", "-n", "1", engine, "integrals", ":", "-n", "1", engine, "screening"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120).returncode != 0
    assert "missing" in json.loads((tmp_path / "output.json").read_text())["error"]["message"]


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="it needs two cores")
def test_a_rank_that_is_bound_to_fewer_cores_than_threads_says_so(tmp_path):
    job = case("helium-narrow-range").job(resources=Resources(ranks=2, threads=2))
    (tmp_path / "input.json").write_text(job.model_dump_json())
    command = [BIN / "mpiexec", "-n", "2", "-bind-to", "hwthread", BIN / "lowgw-engine", "integrals"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert "2 threads but only 1 core" in json.loads((tmp_path / "output.json").read_text())["report"]["warnings"][0]


def test_a_long_step_is_logged_only_after_a_silence():
    script = """
from aiida_lowgw.engine.runtime import log
log.show_log(quiet={})
log.log("started")
log.log_if_quiet("step")
"""
    for quiet, words in ((600, ["started"]), (0, ["started", "step"])):
        lines = subprocess.check_output([BIN / "python", "-c", script.format(quiet)], text=True)
        assert [line.split()[-1] for line in lines.splitlines()] == words
