"""Two checks that AiiDA makes for every process, and that ours need not pay for."""

from __future__ import annotations

from aiida import orm
from aiida.common import LinkType
from aiida.common.links import validate_link_label
from aiida.engine import Process
from aiida.orm.utils.links import LinkTriple


def link_inputs(process: Process) -> None:
    """Labels of inputs are unique, and a new node closes no cycle. AiiDA would compare each input with all others, by
    value, so that the end of a study would take a time that is quadratic in its runs."""
    kind = LinkType.INPUT_CALC if isinstance(process.node, orm.CalculationNode) else LinkType.INPUT_WORK
    for label, node in process._flat_inputs().items():
        if node is not None:
            validate_link_label(label)
            process.node.base.links.incoming_cache.append(LinkTriple(node, kind, label))


class Thrifty(Process):
    _linked: frozenset[str] = frozenset()

    def _setup_inputs(self) -> None:
        link_inputs(self)

    def update_outputs(self) -> None:
        """AiiDA looks for new outputs in the database at every change of state, which takes a fifth of its time."""
        if (labels := frozenset(self._flat_outputs())) != self._linked:
            super().update_outputs()
            self._linked = labels
