"""What earlier releases stored. The files in data/ were written by them, and must never be regenerated."""

import csv
import json

import pytest
from support import DATA

FIRST = DATA / "release_0.1.0"


def holds(now, then):
    """Whether a document still has all that it had."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.fixture(scope="module")
def imported(home):
    home.lowgw("results", "list")
    home.run("verdi", "archive", "import", FIRST / "database.aiida")
    return home


@pytest.mark.parametrize("name", ["run", "gw100", "convergence"])
def test_its_documents_are_whole(imported, name):
    printed = json.loads((FIRST / f"{name}.json").read_text())
    assert holds(imported.json("results", "show", printed["uuid"]), printed)


def test_it_is_exported_and_reported(imported):
    imported.lowgw("results", "export", "all.csv")
    rows = list(csv.DictReader((imported.path / "all.csv").read_text().splitlines()))
    assert [(float(row["total_energy_eV"]) < 0, row["stability"]) for row in rows] == [(True, "untested")] * 4
    imported.lowgw("results", "report", "report")
    assert "as version 0.1.0 stored them" in (imported.path / "report" / "index.html").read_text()
