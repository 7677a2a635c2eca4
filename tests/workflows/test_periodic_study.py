"""`lowgw phosphorene --periodic`, with the real engine in a minimal basis and on a coarse mesh."""

import os

import pytest
from support import Home

from aiida_lowgw.systems.phosphorene import MONOLAYER

MINIMAL = """
import sys
if "periodic" in sys.orig_argv:
    from functools import partial
    from aiida_lowgw.engine.periodic import stage
    stage.Slab = partial(
        stage.Slab, valence_basis="gth-szv", plane_wave_cutoff=40.0, height=16.0,
        gap_precision=1e-5, gap_grid_level=0, coulomb_fit="def2-universal-jfit",
    )
"""
PROVENANCE = """
from aiida import orm
query = orm.QueryBuilder().append(orm.CalcJobNode, filters={"label": "periodic"}, tag="cell")
print(query.count(), query.append(orm.CalcJobNode, with_ancestors="cell", filters={"label": "dft"}).count() > 0)
"""


@pytest.mark.long
def test_sheets_descend_from_the_periodic_cell(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(MINIMAL)
    (tmp_path / "provenance.py").write_text(PROVENANCE)
    home = Home(tmp_path, PYTHONPATH=os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])))
    options = ("--periodic", "--kpoints", "3,2", "--gap-basis", "STO-3G", "--no-relax", "--threads", 1)
    first, again = (home.json("phosphorene", "--sizes", 1, *options, "--protocol", "fast") for _ in range(2))
    layer = first["periodic"]
    assert layer["a"] > MONOLAYER.a + 0.1  # without d functions the bonds are too long
    assert 0 < layer["gap"] < first["sheets"][0]["dft"]
    assert again["periodic"] == layer
    assert home.run("verdi", "run", "provenance.py").stdout.split() == ["1", "True"]
