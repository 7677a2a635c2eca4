"""Studies and the database of results, with the real engine in a real profile."""

import csv
import json
from pathlib import Path

import pytest
from support import CASES, WATER, WATER_HOMO, Home, write_xyz

FAST = ("--protocol", "fast", "--levels", "1,1")
TITLE = '=1+1 <b>x</b> a; b "c"'
HELIUM = CASES["helium-narrow-range"]["levels"][0]["g0w0"]


@pytest.fixture(scope="module")
def folder_study(home):
    folder = home.path / "my molecules"
    folder.mkdir()
    write_xyz(folder / "=water.xyz", CASES["water-hf"]["atoms"], TITLE)
    write_xyz(folder / "helium.xyz", "He 0 0 0")
    write_xyz(folder / "carbon.xyz", "C 0 0 0")  # the closed shell has no gap: it fails in the DFT stage
    (folder / "broken.xyz").write_text("2\n\nH 0 0 0\n")
    (home.path / "mine.csv").write_text(f"name,homo\n=water,{WATER_HOMO + 0.015}\nhelium,{HELIUM - 0.005}\n")
    arguments = (
        "gw100",
        "--from",
        folder,
        *FAST,
        "--xc",
        "pbe",
        "--scf-cycles",
        8,
        "--reference",
        "mine.csv",
        "--concurrent",
        2,
        "--clean",
    )
    return arguments, home.json(*arguments, status=1)


def test_a_study_goes_on_past_failed_members(folder_study):
    study = folder_study[1]
    assert sorted(one["name"] for one in study["failed"]) == ["broken", "carbon"]
    assert {run["name"]: run["homo"] for run in study["runs"]} == pytest.approx(
        {"=water": WATER_HOMO, "helium": HELIUM}, abs=2e-4
    )
    statistics = study["comparisons"][0]["homo"]
    assert (statistics["mad"], statistics["max"]) == pytest.approx((0.01, 0.015), abs=2e-4)
    assert (statistics["worst"], statistics["within_10_mev"], statistics["within_20_mev"]) == ("=water", 1, 2)


def test_running_again_computes_only_what_is_missing_though_folders_were_cleaned(home, folder_study):
    before = home.jobs()
    assert not any(Path(folder).exists() for stage, _, folder in before if stage in ("screening", "self_energy"))
    again = home.json(*folder_study[0], "--only", "helium,=water")
    assert home.jobs() == before
    assert sorted(run["uuid"] for run in again["runs"]) == sorted(run["uuid"] for run in folder_study[1]["runs"])


def test_the_same_molecule_from_another_file_keeps_its_own_title(home, folder_study):
    (home.path / "again").mkdir()
    write_xyz(home.path / "again" / "he.xyz", "He 0 0 0", "another title")
    (run,) = home.json("gw100", "--from", "again", *folder_study[0][3:])["runs"]
    assert (run["name"], run["title"]) == ("he", "another title")


def test_a_scan_shares_its_stages(home, folder_study):
    before = len(home.jobs())
    study = home.json(
        "converge", WATER, *FAST, "--values", "points=18,6,12", "--tolerance", 0.001, "--plot", "scan.png"
    )
    assert sorted(stage for stage, *_ in home.jobs()[before:]) == [
        "integrals",
        *["screening"] * 3,
        *["self_energy"] * 3,
    ]
    assert study["converged"] == {"points": 12}
    assert study["errors"]["points"] == pytest.approx(
        max(abs(study["runs"][1][k] - study["runs"][2][k]) for k in ("homo", "lumo"))
    )
    assert (home.path / "scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_an_automatic_search_and_one_that_cannot_succeed(home, folder_study):
    helium = home.path / "my molecules" / "helium.xyz"
    assert home.json("converge", helium, *FAST, "--over", "cutoff", "--cutoff", 7)["converged"] == {"cutoff": 7.0}
    output = home.lowgw("converge", helium, *FAST, "--values", "cutoff=0,7", "--tolerance", 1e-6, "--json", status=1)
    assert json.loads(output.stdout)["converged"] is None
    assert "Not converged" in output.stderr


@pytest.mark.long
def test_a_scan_of_the_separable_points(home, folder_study):
    study = home.json("converge", WATER, *FAST, "--values", "separable-ratio=1,2", "--tolerance", 0.05)
    assert {run["settings"]["algorithm"] for run in study["runs"]} == {"separable"}
    assert study["runs"][-1]["homo"] == pytest.approx(WATER_HOMO, abs=2e-3)
    assert (
        "no separable-ratio"
        in home.lowgw("converge", WATER, "--over", "separable-ratio", "--algorithm", "dense", status=2).stderr
    )


@pytest.mark.long
def test_a_relaxed_sheet_from_a_users_cell(home):
    """One carbon in a square cell gives planar methane, whose bonds start too long."""
    write_xyz(home.path / "cell.xyz", "C 0 0 0", 'Lattice="1.5 0 0 0 1.5 0 0 0 20"')
    study = home.json(
        "phosphorene",
        "--sizes",
        1,
        "--cell",
        "cell.xyz",
        "--basis",
        "def2-SVP",
        "--relax-basis",
        "6-31G",
        "--levels",
        "2,2",
        "--plot",
        "gaps.svg",
    )
    (row,), history = study["sheets"], study["runs"][0]["details"]["relax"]["history"]
    assert row["formula"] == "CH4"
    assert row["dft"] < row["g0w0"] < row["evgw0"]
    assert history[-1][0] < history[0][0]
    assert history[-1][1] < 0.031
    assert "too small to extrapolate" in study["warnings"][0]


def test_exports_keep_text_as_text(home, folder_study):
    home.lowgw("results", "export", "out.csv", "--study", folder_study[1]["uuid"], "--formula", "H2O")
    (row,) = csv.DictReader((home.path / "out.csv").read_text().splitlines())
    assert (row["name"], row["title"]) == ("'=water", f"'{TITLE}")
    assert float(row["homo_eV"]) == pytest.approx(WATER_HOMO, abs=2e-4)
    assert row["uuid"] in [run["uuid"] for run in folder_study[1]["runs"]]


def test_an_imported_archive_gives_the_same_tables_and_report(home, folder_study, tmp_path):
    other, study = Home(tmp_path), folder_study[1]["uuid"]
    home.lowgw("results", "archive", "all.aiida", study)
    other.lowgw("results", "list")
    other.run("verdi", "archive", "import", home.path / "all.aiida")
    for one in (home, other):
        one.lowgw("results", "report", "report", study)
        one.lowgw("results", "export", "runs.json", study)
    for name in ("report/index.html", "runs.json"):
        assert (other.path / name).read_text() == (home.path / name).read_text()
    page = (other.path / "report" / "index.html").read_text()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>x" not in page
    assert 'src="http' not in page
    assert "pyscf 2." in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--kpoints", "4,3"), "belong to --periodic"),
        (("--periodic", "--kpoints", "8"), "two whole numbers"),
        (("--periodic", "--kpoints", "0,6"), "two numbers of k-points"),
    ],
)
def test_bad_periodic_options_are_refused(home, options, message):
    assert message in home.lowgw("phosphorene", "--sizes", 1, *options, status=2).stderr


def test_a_periodic_cell_is_never_dropped_silently(home):
    home.lowgw("results", "list")  # it makes the profile
    messages = home.script("""
from aiida.engine import run
from aiida.plugins import WorkflowFactory
from aiida_lowgw.calculations.nodes import cell_node
from aiida_lowgw.cli.codes import local_code
from aiida_lowgw.systems.phosphorene import Cell
build, found = WorkflowFactory("lowgw.phosphorene").get_builder_from_protocol, []
both, no_mesh = (build(local_code(), [1], "fast", periodic=True, gap_basis="STO-3G") for _ in range(2))
both.cell = cell_node(Cell.phosphorene())
del no_mesh.periodic.kpoints
for builder in (both, no_mesh):
    try:
        run(builder)
    except ValueError as error:
        found.append(str(error))
print(json.dumps(found))
""")
    assert "not both" in messages[0]
    assert "needs kpoints" in messages[1]
