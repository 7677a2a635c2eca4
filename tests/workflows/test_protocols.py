"""What a paper needs, through AiiDA: the basis-set limit, a run as a structure, the headline, and the figures."""

import csv
import json

import pytest
import yaml
from support import ROOT, WATER, write_xyz

from aiida_lowgw.systems.reading import read_structure

SMALL = ("--protocol", "fast", "--levels", "1,1", "--threads", "1", "--points", "10")
STATES = ("--bse", "1", "--bse-spin", "both")


@pytest.fixture(scope="module")
def limit(home):
    return home.json("run", "[H][H]", *SMALL, *STATES, "--basis-limit", "--relax")


def test_the_limit_is_one_run_with_two_parts(home, limit):
    smaller, larger = limit["basis_limit"]
    assert limit["homo"] == pytest.approx((27 * larger["homo"] - 8 * smaller["homo"]) / 19)
    listed, part, text = home.commands(
        ("results", "list", "--json"), ("results", "show", larger["uuid"], "--json"), ("results", "show", limit["uuid"])
    )
    assert [run["uuid"] for run in json.loads(listed)["runs"]] == [limit["uuid"]]
    assert json.loads(part)["homo"] == larger["homo"]
    assert all(words in text for words in ("def2-SVP → def2-TZVPP", "benchmark setting", "--protocol ionization"))
    assert [job[0] for job in home.jobs()].count("relax") == 1


def test_its_states_and_its_geometry_are_exported(home, limit):
    home.commands(
        ("results", "export", "states.csv", limit["uuid"], "--states"),
        ("results", "geometry", "relaxed.xyz", limit["uuid"]),
        ("results", "orbitals", "triplet.molden", limit["uuid"], "--level", "T1"),
        ("results", "report", "report", limit["uuid"]),
    )
    rows = list(csv.DictReader((home.path / "states.csv").read_text(encoding="utf-8").splitlines()))
    assert [(row["state"], float(row["energy_eV"])) for row in rows] == [
        (name, pytest.approx(state["energy"])) for name, state in zip(("T1", "S1"), limit["excitations"], strict=True)
    ]
    first, second = read_structure(home.path / "relaxed.xyz").positions
    assert ((first - second) ** 2).sum() ** 0.5 == pytest.approx(0.768, abs=3e-3)
    assert "Geometries were relaxed with PBE-D3" in (home.path / "report" / "index.html").read_text(encoding="utf-8")


def test_a_run_serves_as_a_structure(home, limit):
    before = len(home.jobs())
    again = home.json("run", limit["uuid"], *SMALL, *STATES)
    assert (again["homo"], again["name"]) == (limit["basis_limit"][0]["homo"], limit["name"])
    assert [job[0] for job in home.jobs()[before:]] == ["bse"]
    cation = home.json("run", limit["uuid"], *SMALL, "--charge", "1")
    assert (cation["settings"]["spin"], cation["geometry"]) == (1, limit["geometry"])
    assert home.json("plan", cation["uuid"][:13])["electrons"] == 1


@pytest.mark.long
def test_a_batch_of_limits_takes_what_is_there(home, limit):
    before = len(home.jobs())
    study = home.json("batch", "[H][H]", *SMALL, *STATES, "--basis-limit", "--relax", "--plot", "named.svg")
    assert (study["runs"][0]["homo"], len(home.jobs())) == (limit["homo"], before)
    assert "[H][H]" in (home.path / "named.svg").read_text(encoding="utf-8")


@pytest.mark.long
def test_xps_states_its_error_and_draws_its_spectrum(home):
    result = home.json("run", WATER, "--protocol", "xps", "--threads", "1")
    (level,) = result["core_levels"]
    assert level["binding_energy"] + level["relativistic_shift"] == pytest.approx(539.9, abs=0.4)
    assert result["accuracy"]["errors"].keys() == {"binding_energy", "shift"}
    home.lowgw("results", "spectrum", "xps.svg", result["uuid"], "--xps")
    assert all(words in (home.path / "xps.svg").read_text(encoding="utf-8") for words in ("O1", "Binding energy"))


@pytest.mark.long
def test_ionization_warns_of_a_multireference_molecule(home):
    path = write_xyz(home.path / "oxide.xyz", "Be 0 0 0; O 0 0 1.3621")
    result = home.json("run", path, "--protocol", "ionization", "--direct", "--threads", "1")
    assert result["ionization_potential"] == pytest.approx(10.05, abs=0.3)
    assert any("multireference" in warning for warning in result["warnings"])


def test_a_changed_protocol_claims_no_measured_error(home):
    result = home.json("run", "[H][H]", "--protocol", "optical", "--basis", "def2-SVP", "--direct", "--threads", "1")
    assert (result["accuracy"]["errors"], "--basis" in result["accuracy"]["note"]) == ({}, True)


def test_the_stated_errors_are_the_measured_ones():
    stated = yaml.safe_load((ROOT / "workflows" / "accuracy.yaml").read_text(encoding="utf-8"))
    measured = json.loads((ROOT / "benchmarks" / "results" / "nature.json").read_text())
    for protocol, figures in stated.items():
        expected = {name: measured[protocol][name]["mean_absolute"] for name in figures["errors"]}
        assert figures["errors"] == pytest.approx(expected, abs=5e-3)
