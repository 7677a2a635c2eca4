"""The analyses on results whose right answer is known, and GW100's loader."""

import hashlib
import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import INPUTS, ROOT, WATER, case, molecule

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.result import Result
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.results import benchmark, sheets, tables
from aiida_lowgw.results.analyses import analyse
from aiida_lowgw.results.convergence import Search, extrapolate
from aiida_lowgw.results.export import table_rows
from aiida_lowgw.results.filters import Condition
from aiida_lowgw.results.members import Member
from aiida_lowgw.results.study_tables import study_notes, study_tables
from aiida_lowgw.systems import gw100
from aiida_lowgw.systems.preparation import prepare

LADDERS = [["points", [14, 20, 26, 30, 34]], ["cutoff", [3.0, 4.5, 7.0, "inf"]]]


@pytest.fixture(scope="module")
def water(engine):
    return engine(case("water-cutoff-3.0"))


def search(water, homo):
    parameters, members, results = {"ladders": LADDERS, "tolerance": 0.01, "automatic": True}, [], {}
    while missing := Search(parameters, members, results).outcome().missing:
        for member in {one.key: one for one in (Member.of("", variant) for variant in missing)}.values():
            members.append(member)
            results[member.key] = water.model_copy(update={"homo": homo(**member.variant)})
    return Search(parameters, members, results).summary()


def test_a_false_plateau_is_not_taken_for_convergence(water):
    summary = search(water, lambda points, cutoff: {14: 0.05, 20: 0.052, 26: 0.002, 30: 0.001, 34: 0.0}[points])
    assert summary["converged"]["points"] == 26


def test_settings_that_matter_only_together_are_caught(water):
    summary = search(water, lambda points, cutoff: 0.03 * (points > 14 and cutoff != 3.0))
    assert summary["converged"]["points"] > 14
    assert summary["converged"]["cutoff"] != 3.0


def test_a_tolerance_out_of_reach_is_said_plainly(water):
    summary = search(water, lambda points, cutoff: 0.01 * points)
    assert summary["converged"] is None
    assert "cannot be reached or confirmed for points" in summary["message"]


def test_extrapolation_to_the_basis_set_limit(water):
    series = [
        water.model_copy(
            update={"homo": -12 + 5 / zeta**3, "settings": {"basis": name}, "details": {"dft": {"functions": size}}}
        )
        for zeta, name, size in ((2, "def2-SVP", 24), (3, "def2-TZVPP", 59), (4, "def2-QZVPP", 117))
    ]
    limit = extrapolate(series)
    assert (limit["homo"], limit["lumo"]) == pytest.approx((-12, water.lumo))


def with_spectra(water, **changes):
    """Two excitations and two oxygens; the second of each is at `s2` and at `second_oxygen`."""
    states = [
        {"energy": e, "spin": "singlet", "oscillator_strength": 0.1, "transitions": []}
        for e in (7.0, changes.pop("s2", 9.0))
    ]
    core = [
        {"element": "O", "atoms": [atom], "spin": 0, "binding_energy": energy, "relativistic_shift": 0.4}
        for atom, energy in ((1, 538.0), (3, changes.pop("second_oxygen", 540.0)))
    ]
    return Result(**water.as_json() | {"excitations": states, "core_levels": core} | changes)


def scan_summary(axis, results):
    members = [Member.of("", {axis: value}) for value in results]
    parameters = {"kind": "convergence", "ladders": [[axis, list(results)]], "tolerance": 0.01, "automatic": False}
    return analyse(parameters, members, dict(zip((m.key for m in members), results.values(), strict=True)), {})


@pytest.mark.parametrize("name", ["s2", "second_oxygen", "ionization_potential", "electron_affinity"])
def test_everything_that_was_asked_for_must_converge(water, name):
    offsets = {10: 0.05, 14: 0.002, 20: 0.0}
    summary = scan_summary("points", {n: with_spectra(water, **{name: 9 + off}) for n, off in offsets.items()})
    assert (summary["converged"], summary["errors"]["points"]) == ({"points": 14}, pytest.approx(0.002))


def test_a_condition_names_any_excitation_or_core_level(water):
    run = with_spectra(water).as_json()
    conditions = [Condition.parse(text) for text in ("S2=9", "O1s(3)_with_shift>540.3", "O_1s=538", "S1>7.1")]
    for condition in conditions:
        condition.check([run])
    assert [condition.holds(run) for condition in conditions] == [True, True, True, False]


def test_tables_and_exports_show_errors_and_approximations(water):
    run = with_spectra(water, numerics={"subspace": {"setting": 0.001, "error": 0.0042}}).as_json()
    run["excitations"][1]["error"] = 0.007
    assert "± is the numerical error alone" in tables.levels_table(run).note
    core, optical, approximations = tables.further_tables(run)
    assert (core.rows[1][-1], list(filter(None, optical.rows[1]))[:3]) == ("540.400", ["S2", "9.000", "0.007"])
    assert approximations.rows == [["subspace", "0.001", "4.20"]]
    header, (row,) = table_rows([run])
    expected = {"S2_eV": 9, "S2_error_eV": 0.007, "subspace_error_eV": 0.0042, "numerics": "default", "tda": False}
    assert dict(zip(header, row, strict=True)).items() >= expected.items()


def test_limits_add_up_and_warnings_are_kept_when_gw_reorders_the_levels(water):
    def result(zeta, warnings):
        off = 2.7 / zeta**3
        gap = {"homo": off - 11, "ionization_potential": 11 - off, "lumo": 1 + off, "electron_affinity": -0.5 - off / 2}
        run = with_spectra(water, **gap, gap=11.5 - off / 2, s2=9 - off, second_oxygen=540 - off, warnings=warnings)
        run.settings["basis"], run.details["dft"]["functions"] = f"aug-cc-pV{'  DT'[zeta]}Z", 16 * zeta**2
        return run

    summary = scan_summary("basis", {"D": result(2, ["Always.", "Reordered."]), "T": result(3, ["Always."])})
    expected = {"homo": -11, "lumo": 1, "ionization_potential": 11, "electron_affinity": -0.5, "gap": 11.5}
    expected |= {"S1": 7, "S2": 9, "O1s(1)_with_shift": 538.4, "O1s(3)_with_shift": 540.4}
    assert {name: summary["basis_limit"][name] for name in expected} == pytest.approx(expected)
    assert study_notes(summary)[1:] == ["Always.", "Reordered. (With basis=D.)"]
    at_gap, further, _, limits = study_tables(summary)
    assert at_gap.header[3:] == ["Ionization potential", "Electron affinity", "Gap"]
    assert dict(zip(further.header, further.rows[1], strict=True))["S2"] == "8.9000"
    assert [row[1] for row in limits.rows[2:7]] == ["11.000", "-0.500", "11.500", "538.400", "540.400"]


@pytest.mark.long
def test_an_export_has_each_core_level_of_formic_acid_with_its_shift(engine):
    atoms = "C 0 0.42 0; O -1.03 -0.44 0; O 1.16 0.11 0; H -0.38 1.45 0; H -0.65 -1.34 0"
    settings = Settings.parse({"basis": "6-31G", "xc": "hf", "core": "all", "points": 10, "levels": [1, 1]})
    result = engine(prepare(molecule(atoms), settings, {}))
    sums = {
        f"{one.element}1s({one.atoms[0]})": one.binding_energy + one.relativistic_shift for one in result.core_levels
    }
    assert sorted(sums) == ["C1s(1)", "O1s(2)", "O1s(3)"]
    assert 1 < sums["O1s(2)"] - sums["O1s(3)"] < 3  # the hydroxyl's oxygen is bound 1.7 eV more in experiment
    tables = (table_rows([result.as_json()], kind) for kind in ("run", "level"))
    (run,), levels = ([dict(zip(header, row, strict=True)) for row in rows] for header, rows in tables)
    assert {name: run[f"{name}_with_shift_eV"] for name in sums} == sums
    assert {row["level"]: row["binding_energy_with_shift_eV"] for row in levels[:3]} == pytest.approx(sums)


def test_the_fit_in_one_over_l():
    assert sheets.fit([2, 4, 8], [5.5, 3.5, 2.5]) == pytest.approx(
        {"limit": 1.5, "slope": 8, "limit_error": 0, "slope_error": 0}, abs=1e-6
    )
    assert sheets.fit([2, 4], [5.5, 3.5])["limit_error"] is None
    assert sheets.exponent([{"functions": n, "core_hours": n**2.5} for n in (100, 300)]) == pytest.approx(2.5)


def test_a_sheet_with_a_large_error_is_named(water):
    coarse = water.model_copy(update={"levels": [level.model_copy(update={"error": 1.5}) for level in water.levels]})
    fine, doubtful = (
        sheets.summary({"sizes": [8], "relax": False}, [Member("8", "8x8", {})], {"8": result})["warnings"]
        for result in (water, coarse)
    )
    assert doubtful[:-1] == fine
    assert "L = 8 has a numerical error of up to 3.00 eV" in doubtful[-1]


def test_ambiguous_levels_and_ecps_are_kept_apart(engine, water):
    results = {
        "10028-15-6": engine(case("ozone-two-solutions")),
        "water": water,
        "HI": engine(case("hydrogen-iodide-ecp")),
    }
    results["HI"].settings["ecp"] = {"I": 28}
    values = [["10028-15-6", -11.55], ["water", water.homo - 0.004], ["HI", -9.0]]
    references = [{"name": str(ecp), "ecp": ecp, "homo": values} for ecp in (False, True)]
    summary = benchmark.summary({}, [Member(name, name, {}) for name in results], results, references)
    plain, with_ecp = summary["comparisons"]
    assert (plain["homo"]["count"], plain["homo"]["mad"]) == (1, pytest.approx(0.004))
    ozone = plain["rows"][0]
    assert (ozone["nearest_root"], ozone["nearest_root_error"]) == (True, pytest.approx(0, abs=3e-3))
    assert ozone["value"] == results["10028-15-6"].homo
    assert [row["name"] for row in with_ecp["rows"]] == ["HI"]
    assert len(summary["ambiguous"][0]["solutions"]) == 3


def test_headline_statistics_are_of_the_reported_root(engine):
    ozone = engine(case("ozone-two-solutions"))
    other = ozone.frontier()[0].solutions[1].energy
    reference = {"name": "R", "ecp": False, "homo": [["x", other]], "settings": gw100.REFERENCE_SETTINGS}
    summary = benchmark.summary({}, [Member("x", "x", {})], {"x": ozone}, [reference])
    (comparison,) = summary["comparisons"]
    assert comparison["homo"]["max"] == pytest.approx(abs(ozone.homo - other))
    assert comparison["homo"]["max"] > 0.1 > comparison["homo_by_nearest_root"]["max"]
    assert "other settings (basis=def2-QZVP)" in summary["warnings"][0]


def test_a_study_takes_every_record_and_lists_unmatched_references(tmp_path, water):
    (tmp_path / "three.sdf").write_text((INPUTS / "three_molecules.sdf").read_text() + "broken\n$$$$\n")
    (tmp_path / "values.csv").write_text("name;homo\nWater;-11,2\nneon;-20\n")
    collection = gw100.load(tmp_path, reference=tmp_path / "values.csv")
    found = [(e.common_name, e.molecule.formula, e.molecule.charge, e.molecule.spin) for e in collection.entries]
    assert found == [("water", "H2O", None, None), ("hydroxide", "HO", -1, None), ("oxygen", "O2", None, 2)]
    assert "record 4" in collection.unreadable["three-4"]
    summary = benchmark.summary({}, [Member("x", "three-1", {})], {"x": water}, collection.references)
    assert summary["comparisons"][0]["homo"]["mad"] == pytest.approx(abs(water.homo + 11.2))
    assert summary["unmatched"] == ["neon"]


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A small repository in GW100's layout, served on loopback."""
    contents = {
        "structures/7732-18-5.xyz": WATER.read_text(),
        "data/names.json": json.dumps({"7732-18-5": "Water"}),
        "data/G0W0@PBE_CD-WAC_HOMO_FHI-aims_def2QZVP.json": json.dumps({"data": {"7732-18-5": 12.0}}),
        "data/G0W0@PBE_CD-WAC_LUMO_FHI-aims_def2QZVP.json": json.dumps({"data": {"7732-18-5": 2.0}}),
    }
    for name, text in contents.items():
        (tmp_path / "served" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "served" / name).write_text(text)
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(
        gw100, "checksums", lambda: {name: hashlib.sha256(text.encode()).hexdigest() for name, text in contents.items()}
    )
    for name, value in {
        "LOWGW_GW100_URL": f"http://127.0.0.1:{server.server_port}",
        "XDG_CACHE_HOME": tmp_path / "cache",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, str(value))
    yield server
    server.shutdown()
    server.server_close()


def test_the_download_is_checked_and_kept(mirror, tmp_path):
    collection = gw100.load(None, ["water"])
    assert (collection.entries[0].name, collection.entries[0].source["version"]) == ("7732-18-5", gw100.COMMIT)
    assert collection.references[0]["homo"] == [["7732-18-5", -12.0]]
    (tmp_path / "served" / "data" / "names.json").write_text("{}")
    assert gw100.load(None).entries[0].common_name == "Water"
    next((tmp_path / "cache").rglob("names.json")).unlink()
    with pytest.raises(InputError, match="wrong checksum"):
        gw100.load(None)


def test_with_no_network_the_error_names_the_way_out(mirror):
    mirror.shutdown()
    mirror.server_close()
    with pytest.raises(InputError, match="--from"):
        gw100.load(None)


def stand_in(folder):
    """Water under the name of each of GW100's files, whose checksums are all that we may ship."""
    for name in gw100.checksums():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(WATER.read_text() if name.endswith(".xyz") else "{}")
    return folder


REAL_SET = ROOT.parent / "shared" / "gw100"


@pytest.mark.parametrize("is_real", [False, *[True] * REAL_SET.exists()])
def test_the_whole_set_and_where_it_is_from(tmp_path, is_real):
    collection = gw100.load(REAL_SET if is_real else stand_in(tmp_path))
    assert (len(collection.entries), collection.unreadable, len(collection.references)) == (100, {}, 3)
    assert {entry.source.get("version") for entry in collection.entries} == {gw100.COMMIT if is_real else None}
    assert all(entry.molecule.charge is None for entry in collection.entries)
