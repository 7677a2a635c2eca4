"""The installed `lowgw`, where it needs no profile."""

import pytest
from support import INPUTS, WATER, WATER_HOMO, WATER_LUMO, write_xyz

from aiida_lowgw.systems.phosphorene import sheet


def test_the_json_of_a_direct_run(home):
    result = home.json(
        "run", INPUTS / "water_in_box.xyz", "--direct", "--basis", "O=def2-svp,H=DEF2-SVP", "--levels", "9,2"
    )
    assert (result["schema"], result["uuid"], result["formula"]) == (1, None, "H2O")
    assert (result["homo"], result["lumo"]) == pytest.approx((WATER_HOMO, WATER_LUMO), abs=2e-4)
    assert (result["ionization_potential"], result["electron_affinity"]) == (-result["homo"], -result["lumo"])
    assert result["gap"] == pytest.approx(WATER_LUMO - WATER_HOMO, abs=2e-4)
    assert [level["index"] for level in result["levels"]] == list(range(7))
    assert set(result["levels"][4]) >= {
        "label",
        "spin",
        "occupied",
        "ks",
        "sigma_x",
        "vxc",
        "g0w0",
        "z",
        "solutions",
        "evgw0",
    }
    assert set(result["timings"]) == {"dft", "integrals", "screening", "chi0", "self_energy"}
    assert (
        result["settings"].items()
        >= {"ri_basis": "def2-SVP-RIFIT", "algorithm": "dense", "points": 20, "spin": 0}.items()
    )
    assert "cell was ignored" in result["warnings"][0]
    assert not (home.path / ".aiida").exists()


def test_the_table(home):
    output = home.lowgw("run", WATER, "--direct", "--protocol", "fast")
    assert "screening: started" in output.stderr
    assert "H2O: charge 0, spin 0" in output.stderr
    assert "-11.242" in next(line for line in output.stdout.splitlines() if line.startswith("HOMO "))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "nowhere.xyz"], "No such file"),
        (["run", INPUTS / "water_wrong_count.xyz"], "Line 1"),
        (["run", WATER, "--basis", "def2-tzvpq"], "Did you mean"),
        (["run", WATER, "--xc", "gga_x_lb"], "no exchange-correlation energy"),
        (["run", INPUTS / "formaldehyde_implicit_hydrogens.mol", "--spin", "1"], "16 electrons"),
        (["run", WATER, "--spin", "1"], "10 electrons"),
        (["run", WATER, "--levels", "3"], "two counts"),
        (["run", WATER, "--memory", "lots"], "4G"),
        (["run", WATER, "--direct", "--memory", "100M"], "needs"),
        (["run", WATER, "--direct", "--submit"], "without AiiDA"),
        (["converge", WATER, "--xc", "pbe00"], "pbe0"),
        (["phosphorene", "--sizes", "0"], "from 1 on"),
        (["setup", "--label", "x"], "--host"),
    ],
)
def test_bad_input_is_one_message_and_no_work(home, arguments, message):
    output = home.lowgw(*arguments, status=2)
    assert (output.stdout, len(output.stderr.splitlines())) == ("", 1)
    assert message in output.stderr
    assert not (home.path / ".aiida").exists()


def test_a_failed_calculation_has_status_1(home):
    output = home.lowgw("run", WATER, "--direct", "--protocol", "fast", "--scf-cycles", "1", "--json", status=1)
    assert not output.stdout
    assert "did not converge" in output.stderr


def test_plan(home):
    built = sheet(4)
    atoms = ";".join(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip(built.symbols, built.positions, strict=True))
    one, many = (
        home.json(
            "plan", write_xyz(home.path / "sheet.xyz", atoms), "--protocol", "phosphorene", "--threads", 1, "--ranks", n
        )
        for n in (1, 8)
    )
    assert (one["atoms"], one["functions"], list(one["stages"])[-1]) == (88, 1944, "evgw0")
    assert one["stages"]["screening"]["flops"] == pytest.approx(many["stages"]["screening"]["flops"])
    assert many["stages"]["screening"]["least_memory_mb"] < one["stages"]["screening"]["least_memory_mb"] / 2
    assert "screening" in home.lowgw("plan", WATER).stdout


def test_the_plan_of_a_list_adds_up_its_molecules(home):
    for name, copies in (("one.smi", 1), ("many.smi", 500)):
        (home.path / name).write_text("O\nc1ccccc1\nC1CC\n" * copies)
    one, many = (
        home.json("plan", name, "--protocol", "fast", "--relax", "--walltime", "1h") for name in ("one.smi", "many.smi")
    )
    assert (many["molecules"], many["stages"], many["largest"]["formula"]) == (1000, 5000, "C6H6")
    assert [many[key] / one[key] for key in ("core_hours", "disk_mb")] == pytest.approx([500, 500])
    assert 0 <= many["allocations"] - many["core_hours"] / many["allocation_cores"] < 1
    assert many["warnings"] == ["500 row(s) cannot run."]
    assert "core-hours" in home.lowgw("plan", "O", "N", "--protocol", "fast").stdout
