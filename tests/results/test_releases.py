"""What earlier releases stored. The files in data/ were written by them, and must never be regenerated."""

import csv
import json
import zipfile

import pytest
from support import DATA, Home

RELEASES = sorted(DATA.glob("release_*"))
DOCUMENTS = [path for release in RELEASES for path in sorted(release.glob("*.json"))]


def holds(now, then):
    """Whether a document still has all that it had."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.fixture(scope="module")
def shown(home):
    """What this release prints of each document, as JSON and as text."""
    home.lowgw("results", "list")
    home.run("verdi", "archive", "import", *(release / "database.aiida" for release in RELEASES))
    uuids = [json.loads(path.read_text())["uuid"] for path in DOCUMENTS]
    printed = home.commands(*(("results", "show", uuid, *form) for uuid in uuids for form in (["--json"], [])))
    return dict(zip(DOCUMENTS, zip(map(json.loads, printed[::2]), printed[1::2], strict=True), strict=True))


@pytest.mark.parametrize("path", DOCUMENTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_its_documents_are_whole(shown, path):
    (document, text), stored = shown[path], json.loads(path.read_text())
    assert holds(document, stored)
    homo = stored.get("runs", [stored])[0]["homo"]
    assert f"{homo:.3f}" in text or f"{homo:.4f}" in text


def test_they_are_exported_and_reported(home, shown):
    home.commands(("results", "export", "all.csv"), ("results", "report", "report"))
    rows = rows_of(home.path / "all.csv")
    assert [(float(row["total_energy_eV"]) < 0, row["stability"]) for row in rows[:4]] == [(True, "untested")] * 4
    assert holds(rows[4:], rows_of(DATA / "release_0.2.0" / "export.csv"))
    page = (home.path / "report" / "index.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("as version 0.1.0 stored them", "Basis-set limit", "Singlet excitations"))


def test_a_filtered_archive_holds_only_what_was_chosen(home, shown, tmp_path):
    """Of a batch of helium, hydrogen and a row named bad, each with a price."""
    batch = shown[DATA / "release_0.2.0" / "batch.json"][0]
    helium, hydrogen = (run["uuid"] for run in batch["runs"])
    home.script(f"orm.Group('screen').store().add_nodes([*map(orm.load_node, {[helium, hydrogen]})])\nprint(0)")
    home.lowgw("results", "archive", "best.aiida", "--group", "screen", "--where", "ionization_potential>20")
    with zipfile.ZipFile(home.path / "best.aiida") as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert all(word in content for word in (b"helium", b"[He]", b'["price", "3"]', b"SCF cycle"))
    for word in ('"hydrogen"', "[H][H]", "C1C", "list.csv", '["price", "1"]', hydrogen, batch["uuid"]):
        assert word.encode() not in content
    other = Home(tmp_path)
    other.lowgw("results", "list")
    other.run("verdi", "archive", "import", home.path / "best.aiida")
    listed, text = other.commands(("results", "list", "--group", "screen", "--json"), ("results", "show", helium))
    assert [(run["uuid"], run["homo"]) for run in json.loads(listed)["runs"]] == [(helium, batch["runs"][0]["homo"])]
    assert all(stage in text.partition("Jobs: ")[2] for stage in ("dft", "integrals", "screening", "self_energy"))
