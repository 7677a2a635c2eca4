"""Basis sets, functionals, charge and spin: all is settled before any work."""

import re
import shutil

import basis_set_exchange as bse
import pytest
from support import INPUTS, WATER, WATER_HOMO, case, molecule

from aiida_lowgw.engine.basis.files import read_files
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.plan import refuse_if_too_large
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.systems.phosphorene import sheet
from aiida_lowgw.systems.preparation import prepare
from aiida_lowgw.systems.reading import read_structure
from aiida_lowgw.workflows.protocols import settings_from_protocol


def prepared(name="water", files=None, **overrides):
    return prepare(read_structure(INPUTS / f"{name}.xyz"), settings_from_protocol("fast", overrides), files or {})


@pytest.mark.parametrize("basis", ["DEF2-svp", "def2svp", {"o": "def2-SVP", "default": "def2-svp"}])
def test_spellings_of_a_name(basis):
    assert prepared(basis=basis).system == prepared().system


def test_an_element_may_be_written_as_its_name():
    by_name, by_symbol = (prepared(ri_basis={key: "cc-pVTZ-RIFIT"}) for key in ("Oxygen", "O"))
    assert by_name.system == by_symbol.system != prepared().system


@pytest.mark.parametrize(
    ("written", "name"),
    [("6-31G(d)", "6-31G*"), ("6-311++g(d,p)", "6-311++G**"), ("Def2SVPP", "def2-SV(P)"), ("avdz", "aug-cc-pVDZ")],
)
def test_names_as_chemists_write_them(written, name):
    assert prepared(basis=written).resolved["basis"] == name


def test_a_file_with_two_sets_needs_a_choice():
    def size(choice):
        settings = settings_from_protocol("fast", {"basis": f"{INPUTS / 'two_sets.basis'}{choice}"})
        system = prepare(molecule("H 0 0 0; H 0 0 0.74"), settings, read_files(settings)).system
        return system.size(system.basis)

    assert (size("#small"), size("#LARGE")) == (2, 4)
    for choice in ("", "#medium"):
        with pytest.raises(InputError, match="SMALL, LARGE"):
            size(choice)


@pytest.mark.parametrize("form", ["nwchem", "gaussian94", "cp2k", "turbomole"])
def test_two_sets_in_any_format_are_never_mixed(form):
    small, large = (bse.get_basis(name, elements=["H", "O"], fmt=form) for name in ("STO-3G", "def2-SVP"))
    text = small.replace("$end", "") + large.replace("$basis", "")
    with pytest.raises(InputError, match="several sets for O"):
        prepared(files={"file": text}, basis="file")
    system = prepared(files={"file#2": text}, basis="file#2").system
    assert system.size(system.basis) == 24


def miscounted(name, element, change):
    """A set in CP2K's format, whose stated number of blocks is off."""
    text = bse.get_basis(name, elements=[element], fmt="cp2k", header=False)
    return re.sub(r"(?m)^ *(\d+) *$", lambda count: str(int(count[1]) + change), text, count=1)


def test_a_fault_in_the_set_of_another_element_does_not_matter():
    text = "".join(miscounted("def2-SVP", *case) for case in (("H", 0), ("C", 1), ("O", 0)))
    ours = prepared(files={"file": text}, basis="file", ri_basis="def2-SVP-RIFIT")
    assert (ours.system.size(ours.system.basis), ours.warnings) == (24, [])


@pytest.mark.parametrize(("option", "name"), [("basis", "def2-SVP"), ("ri_basis", "def2-SVP-RIFIT")])
def test_shells_beyond_the_stated_count_get_a_warning(option, name):
    files = {"file": miscounted(name, "H", 0) + miscounted(name, "O", -1)}
    warnings = [text for text in prepared(files=files, **{option: "file"}).warnings if "count" in text]
    assert len(warnings) == 1
    assert "1 more block(s) of shells for O" in warnings[0]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"basis": "x2c-SVPall", "relativity": "none"}, "contracted for X2C"),
        ({"basis": "ANO-RCC-VDZP"}, "Douglas-Kroll-Hess.*--relativity x2c"),
        ({"basis": "jorge-DZP-ZORA", "relativity": "x2c"}, "ZORA"),
        ({"basis": "def2-SVP", "relativity": "x2c"}, "ECP on I"),
        ({"basis": "unnamed"}, "relativistic Hamiltonian"),
        ({"basis": {"I": "valence", "H": "cc-pVDZ"}}, "pseudopotential"),
    ],
)
def test_a_basis_never_runs_without_its_hamiltonian(overrides, message):
    files = {
        "unnamed": bse.get_basis("x2c-SVPall", elements=["H", "I"], fmt="gaussian94", header=False),
        "valence": bse.get_basis("cc-pVQZ-PP", elements=["I"], fmt="nwchem").partition("\nECP")[0],
    }
    with pytest.raises(InputError, match=message):
        prepared("hydrogen_iodide_labels", files, **overrides)


def test_x2c_warns_of_a_nonrelativistic_contraction():
    assert (
        "without relativity on I" in prepared("hydrogen_iodide_labels", basis="6-311G**", relativity="x2c").warnings[0]
    )
    assert prepared("hydrogen_iodide_labels", basis="ANO-RCC-VDZP", relativity="x2c").settings.relativity == "x2c"


@pytest.mark.parametrize("form", ["nwchem", "gaussian94", "cp2k", "turbomole"])
def test_basis_files(engine, form):
    files = {
        name: bse.get_basis(name[2:], elements=["H", "O"], fmt=form) for name in ("./def2-SVP", "./def2-SVP-RIFIT")
    }
    result = engine(prepared(files=files, basis="./def2-SVP", ri_basis="./def2-SVP-RIFIT", levels=[1, 1]))
    assert result.homo == pytest.approx(WATER_HOMO, abs=2e-4)


@pytest.mark.parametrize("form", [None, "nwchem", "gaussian94", "turbomole"])
def test_the_ecp_is_on_iodine_only(form):
    files = {"file": bse.get_basis("def2-SVP", elements=["H", "I"], fmt=form)} if form else {}
    ours = prepared("hydrogen_iodide_labels", files, basis="file" if form else "def2-SVP")
    assert (ours.resolved["electrons"], ours.resolved["ecp"]) == (26, {"I": 28})
    assert sorted(ours.system.ecp["I"].terms) == sorted(prepared("hydrogen_iodide_labels").system.ecp["I"].terms)


def test_another_basis_takes_its_own_ri_set_or_a_generated_one(engine):
    assert prepared(basis="cc-pVTZ").resolved["ri_basis"] == "cc-pVTZ-RIFIT"
    generated, large = (
        engine(prepared(basis="6-31+G", cutoff="inf", **ri)) for ri in ({}, {"ri_basis": "aug-cc-pV5Z-RIFIT"})
    )
    assert "generated" in generated.warnings[0]
    assert (generated.homo, generated.lumo) == pytest.approx((large.homo, large.lumo), abs=2e-3)


def test_warnings():
    assert "too small" in prepared(basis="def2-QZVP", ri_basis="def2-SVP-RIFIT").warnings[0]
    assert "set for N" in prepared(basis={"N": "def2-TZVP", "default": "def2-SVP"}).warnings[0]
    assert "doublet" in prepared("hydroxyl").warnings[0]
    assert not prepare(read_structure(WATER), settings_from_protocol("paper"), {}).warnings


def test_scaling_raises_only_the_most_diffuse_exponents():
    plain, scaled = (prepared(ri_diffuse_scale=factor).system.ri_basis["O"] for factor in (1, 1.3))
    changed = [(old, new) for old, new in zip(plain, scaled, strict=True) if old != new]
    assert [old.l for old, _ in changed] == [0, 1, 2]
    assert all(new.exponents[0] == pytest.approx(1.3 * old.exponents[0]) for old, new in changed)


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("water", {"basis": "def2-tzvpq"}, "Did you mean def2-TZVP"),
        ("water", {"xc": "pbe00"}, "Did you mean pbe0"),
        ("water", {"xc": ""}, "no functional"),
        ("water", {"xc": "__import__('os')"}, "no functional"),
        ("water", {"cutof": 3}, "Did you mean cutoff"),
        ("water", {"protocol": "strigent"}, "Did you mean stringent"),
        ("water", {"points": 15}, "even number from 6 to 34"),
        ("water", {"cutoff": "nan"}, "cutoff"),
        ("water", {"charge": 10}, "no electrons"),
        ("water", {"basis": {"O": "def2-SVP"}}, "no set for H"),
        ("water", {"basis": {"Oh": "def2-SVP"}}, "not an element"),
        ("water", {"basis": {"O": "def2-SVP", "oxygen": "cc-pVDZ"}}, "two sets for O"),
        ("water", {"basis": "def2-SVP-RIFIT"}, "fitting set"),
        ("water", {"basis": "cc-pV6Z"}, "limit is 5"),
        ("water", {"basis": "file"}, r"'1\+1 1.0' is not a row of numbers"),
        ("water", {"basis": "valence"}, "pseudopotential"),
        ("hydroxyl", {"spin": 0}, "9 electrons"),
        ("potassium_hydride", {"ri_basis": "cc-pVDZ-RIFIT"}, "for K.*def2-SVP-RIFIT"),
    ],
)
def test_refusals(name, overrides, message):
    files = {"file": "H S\n1+1 1.0\nO S\n1.0 1.0\n", "valence": "H S\n1.0 1.0\nO S\n8.0 1.0\n"}
    with pytest.raises(InputError, match=message):
        prepared(name, files, **overrides)


def test_a_job_too_large_is_refused_with_what_it_needs(tmp_path):
    job = prepare(sheet(6), settings_from_protocol("phosphorene"), {}).job(resources=Resources(memory=1000))
    with pytest.raises(InputError, match=r"needs [\d,]+ MB of memory"):
        refuse_if_too_large(job, tmp_path)


def test_a_radical_runs_as_a_doublet_and_an_unbound_anion_is_flagged(engine):
    radical, anion = (engine(prepared("hydroxyl", charge=charge, levels=[1, 1])) for charge in (0, -1))
    assert {level.spin for level in radical.levels} == {0, 1}
    assert 11 < radical.ionization_potential < 13.02  # the measured value is above G0W0@PBE in a small basis
    assert "needs diffuse functions" in anion.warnings[0]
    assert "unbound" in anion.warnings[1]


def test_a_run_that_would_fill_the_disk_is_refused_at_once(tmp_path, monkeypatch):
    job, usage = case("water-stringent").job(), shutil.disk_usage(tmp_path)
    refuse_if_too_large(job, tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=2**20))
    with pytest.raises(InputError, match="has 1 MB free"):
        refuse_if_too_large(job, tmp_path)
