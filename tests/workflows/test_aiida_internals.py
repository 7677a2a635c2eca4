"""What `aiida_internals` counts on. If one of these fails with a new AiiDA, it must follow.

`add_groups` is tested with the archives, in tests/results/test_releases.py.
"""

import ast
import re

from support import ROOT


def test_aiida_links_and_queries_as_our_shortcuts_do(home):
    home.lowgw("results", "list")
    (theirs, ours), has_hook, (plain, searched) = home.script("""
from aiida import engine
from aiida_lowgw import aiida_internals
from aiida_lowgw.calculations import processes
def total(first, **rest):
    return orm.Dict({"sum": [first.value + sum(rest["nested"].values()).value, {"deep": None}]})
first, nested = orm.Int(1).store(), {"a": orm.Int(2).store(), "b": orm.Int(2).store()}
nodes = [kind.calcfunction(total).run_get_node(first, nested=nested)[1] for kind in (engine, processes)]
links = [sorted((l.link_label, l.link_type.value, l.node.pk) for l in n.base.links.get_incoming()) for n in nodes]
has_hook = "self._setup_inputs()" in __import__("inspect").getsource(engine.Process)
query = orm.QueryBuilder().append(orm.Dict, project=["uuid", "attributes"])
print(json.dumps([links, has_hook, [aiida_internals.plain_rows(query), query.all()]]))
""")
    assert ours == theirs
    assert [label for label, *_ in ours] == ["first", "nested__a", "nested__b"]
    assert has_hook
    assert plain == searched
    assert [row[1] for row in plain] == [{"sum": [5, {"deep": None}]}] * 2


def test_a_job_has_the_links_and_the_hash_that_aiida_would_give_it(home):
    home.lowgw("run", "[He]", "--protocol", "fast", "--points", 6)
    jobs = home.script("""
jobs = orm.QueryBuilder().append(orm.CalcJobNode, filters={"label": "screening"}).all(flat=True)
labels = lambda links: [sorted(own.all_link_labels()) for own in (links.get_incoming(), links.get_outgoing())]
is_hashed = lambda caching: caching.get_hash() == caching.compute_hash()
print(json.dumps([[*labels(j.base.links), is_hashed(j.base.caching), j.is_sealed, j.checkpoint] for j in jobs]))
""")
    inputs = ["code", "parents__dft", "parents__integrals", "screening", "settings", "structure"]
    assert jobs == [[inputs, ["output_parameters", "remote_folder", "retrieved"], True, True, None]]


def test_no_other_file_uses_a_private_name_of_aiida():
    """Each private attribute that the plugin reads is one that it has defined."""
    folders = ("calculations", "workflows", "aiida_lowgw/cli", "aiida_lowgw/results")
    nodes = [
        node for one in folders for path in (ROOT / one).glob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))
    ]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)}
    defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    assert {node.attr for node in attributes} - defined <= {"_fields", "_asdict", "_replace"}  # of named tuples
