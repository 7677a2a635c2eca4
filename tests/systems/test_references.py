"""`--reference` as people and spreadsheets save it."""

import pytest

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.systems.references import read_references

TABLE = "name,homo,lumo\nwater,-11.25,4.5\nneon,-20.5,\n"


def values(tmp_path, content):
    (tmp_path / "mine.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    (only,) = read_references(tmp_path / "mine.csv", {"water": "water"})
    return only["homo"], only["lumo"]


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-16"),
        "\ufeff" + TABLE.replace("\n", "\r\n"),
        TABLE.replace(",", "\t"),
        "sep=;\n" + TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace("-11.25", '"-11,25"').replace("4.5", "45E-1"),
        "My values, in eV\n\n" + TABLE + ",,\n",
        TABLE.replace("-20.5,", "−20.5 eV,n/a").replace("water", " Water "),
        TABLE.replace("name,homo,lumo", "Name,HOMO (eV),lumo_eV"),
        TABLE.replace("lumo", "LUMO [meV]").replace("4.5", "4500"),
        "name homo  lumo\nwater -11.25 4.5\nneon -20.5 -\n",
    ],
    ids=range(10),
)
def test_the_same_values(tmp_path, content):
    assert values(tmp_path, content) == ([["water", -11.25], ["neon", -20.5]], [["water", 4.5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace(".", ","), "line 2.*more cells"),
        (TABLE.replace("4.5", "1+1"), "line 2.*not a number"),
        (TABLE + "water,-12,\n", "line 4.*another HOMO"),
        ("a,b\n1,2\n", "no header"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        values(tmp_path, content)
