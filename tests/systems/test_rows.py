"""Every row of a list ends as its own molecule, or as a named failure."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import INPUTS
from test_lists import listed

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.systems.lists import read_list

WORDS = st.sampled_from(["CO", "N", "SMILES", "smiles", "name", "1,2-diol", '5"', "é;", "a#"])
NAMES = st.lists(WORDS, min_size=1, max_size=3).map(" ".join)
ROWS = st.lists(st.tuples(st.sampled_from(["O", "[C-]#[O+]", "C/C=C/C", "C1CC"]), NAMES), min_size=1, max_size=5)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.smi", "# SMILES and names\nO water\n[C-]#[O+] CO\n"),
        ("a.smi", "# name SMILES\nO water\n[C-]#[O+] CO\n"),
        ("a.smi", "O my SMILES\n[C-]#[O+] CO\n"),
        ("a.smi", "SMILES Name\nO heavy water\n[C-]#[O+] CO\n"),
        ("a.smi", "SMILES\nO heavy water\n[C-]#[O+] CO\n"),
        ("a.csv", "SMILES,,\nname,smiles,note\nwater,O,\nCO,[C-]#[O+],\n"),
    ],
)
def test_the_word_smiles_alone_makes_no_header(tmp_path, name, text):
    records = listed(tmp_path, name, text)
    assert ([record.content.text for record in records], records[1].name) == (["O", "[C-]#[O+]"], "CO")


def test_the_column_with_the_stereochemistry_counts(tmp_path):
    cis, trans = read_list(str(INPUTS / "two_smiles_columns.csv"))
    assert (cis.content.text, trans.content.text) == ("C/N=N\\C", "C/N=N/C")
    assert listed(tmp_path, "a.csv", "cid,isosmiles\n1,C/N=N/C\n")[0].content.text == "C/N=N/C"
    assert "different molecules" in str(listed(tmp_path, "a.csv", "smiles,iso_smiles\nC,O\n")[0].content)


@pytest.mark.parametrize(
    ("column", "cell", "state", "is_named"),
    [
        ("Charge (e)", "+1", (1, None), False),
        ("spin_state", "singlet", (None, 0), False),
        ("Multiplicity (2S+1)", "3", (None, 2), False),
        ("spin", "Triplet", (None, 2), False),
        ("spin", "2", (None, 2), False),
        ("Spin (S)", "1", (None, None), True),
        ("q", "-1", (None, None), True),
        ("ion charge", "1", (None, None), True),
        ("state", "triplet", (None, None), True),
        ("multipole", "1", (None, None), False),
    ],
)
def test_a_column_like_a_charge_or_a_spin_is_used_or_named(tmp_path, column, cell, state, is_named):
    smiles = listed(tmp_path, "a.csv", f"smiles,{column}\n[CH2],{cell}\n")[0].content
    assert (smiles.charge, smiles.spin) == state
    assert [column in note for note in smiles.notes] == [True] * is_named


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((INPUTS / "open_quote.csv").read_text(), "line 2: a quote is never closed"),
        ('name,smiles,note\nwater,O,"dry\nammonia,N,gas\nmethane,C,5"\n', "line 2: a quote takes in the rows"),
        ("name,smiles\nwater,O\nsmiles,name\n[C-]#[O+],CO\n", "line 3: a second header"),
        ("smiles,Charge (e)\nO,(1)\n", "line 2: Its charge is '(1)', which is no number"),
        ("name,smiles\ntotal,\n", "line 2: The row has no SMILES"),
    ],
)
def test_rows_that_would_vanish_or_be_misread_are_refused(tmp_path, text, message):
    (record,) = listed(tmp_path, "a.csv", text)
    assert message in str(record.content)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    rows=ROWS,
    form=st.sampled_from([",", ";", "\t", "smi", "smi with a header"]),
    title=st.sampled_from(["", "# SMILES", "# name, SMILES", "# my SMILES list", "SMILES", "List of SMILES"]),
    is_name_first=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_no_row_vanishes_and_no_name_becomes_a_molecule(tmp_path_factory, rows, form, title, is_name_first, encoding):
    if form.startswith("smi"):
        top = [title if title.startswith("#") else "", "SMILES Name" * (form != "smi")]
        name, text = "list.smi", "\n".join([*top, *map(" ".join, rows)])
    else:
        ordered = [row[:: -1 if is_name_first else 1] for row in [("smiles", "name"), *rows]]
        csv.writer(buffer := io.StringIO(), delimiter=form).writerows([(title, ""), *ordered])
        name, text = "list.csv", buffer.getvalue()
    records = listed(tmp_path_factory.getbasetemp(), name, text.encode(encoding))
    found = [("C1CC" if isinstance(one.content, InputError) else one.content.text, one.name) for one in records]
    assert found == rows
