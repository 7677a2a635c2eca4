"""`lowgw.lane`: takes the runs of a study's queue, one at a time, until none is left.

A WorkChain waits for all children of a step, so k lanes are what keeps k runs going. What a lane has taken and
finished stands in its extras, where the other lanes and `lowgw results` see it at once.
"""

from __future__ import annotations

from functools import cached_property
from itertools import count
from typing import Any

from aiida import orm
from aiida.engine import while_

from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.results.queries import FAILURES, FINISHED, lane_extras
from aiida_lowgw.systems.smiles import Smiles

from . import reuse
from .base import failure_message
from .earlier import reusable_stages
from .gw import GwWorkChain
from .placement import define_placement, placement_of
from .revival import RevivingWorkChain
from .sources import embedded, record_node

TAKEN = "lowgw_taken"  # the extra with the round of a lane, and its places in that round's queue


class LaneWorkChain(RevivingWorkChain):
    @classmethod
    def define(cls: Any, spec: Any) -> None:
        super().define(spec)
        define_placement(spec)
        spec.input(
            "queue", valid_type=orm.List, help="Lists of runs that share stages, each with a `Planned`'s fields."
        )
        spec.input("group", valid_type=orm.Str, required=False, help="The label of the group that collects the runs.")
        spec.input_namespace("basis_files", valid_type=orm.SinglefileData, dynamic=True, required=False)
        spec.outline(cls.setup, while_(cls.has_next_member)(cls.launch_member, cls.inspect_member))

    def setup(self) -> None:
        self.ctx.turns, self.ctx.members, self.ctx.uncleaned = 0, [], []

    @cached_property
    def _queue(self) -> list[list[dict[str, Any]]]:
        return self.inputs.queue.get_list()

    def _take(self) -> int:
        """The first place in the queue that no lane has. A step that is repeated after a restart gets the same."""
        queue, own = self.inputs.queue.uuid, self.node.base.extras.get(TAKEN, {}).get("places", [])
        if len(own) == self.ctx.turns:
            lanes = [one for one in lane_extras(self.node.caller, TAKEN) if one["queue"] == queue]
            taken = {place for lane in lanes for place in lane["places"]}
            own.append(next(place for place in count() if place not in taken))
            self.node.base.extras.set(TAKEN, {"queue": queue, "places": own})
        return own[self.ctx.turns]

    def has_next_member(self) -> bool:
        if not self.ctx.members and (place := self._take()) < len(self._queue):
            self.ctx.members, self.ctx.turns = list(self._queue[place]), self.ctx.turns + 1
        return bool(self.ctx.members)

    def _note(self, extra: str, member: dict[str, Any], value: str) -> None:
        self.node.base.extras.set(extra, self.node.base.extras.get(extra, {}) | {member["key"]: value})

    def _fail(self, member: dict[str, Any], message: str) -> None:
        self._note(FAILURES, member, f"{member['place']}: {message}" if member["place"] else message)
        self.report(f"{member['title']}: FAILED. {message}")

    def launch_member(self) -> None:
        member, files, self.ctx.run = self.ctx.members[0], self.inputs.get("basis_files", {}), None
        try:
            structure: Any = (
                embedded(Smiles(**member["smiles"])) if member["smiles"] else orm.load_node(member["structure"])
            )
            equal = reuse.finished_runs(reuse.run_key(structure, member["settings"], member["relax"], files))
        except InputError as error:
            return self._fail(member, str(error))
        self.ctx.run = reuse.with_same_words(equal, structure, member["record"])
        if self.ctx.run is None:
            inputs = placement_of(self.inputs) | {
                "structure": structure,
                "reuse": orm.Str("results" if equal else "always"),
            }
            inputs |= {port: orm.Dict(member[port]) for port in ("settings", "relax", "resources") if member[port]}
            inputs["record"] = record_node(**(member["record"] or {"name": member["member"]["name"]}))
            inputs["reused"] = reusable_stages(inputs)
            inputs["metadata"] = {"label": member["title"][:255], "call_link_label": member["key"]}
            node = self.submit(GwWorkChain, inputs)
            self.ctx.uncleaned.append(node)
            self.to_context(run=node)
        return None

    def inspect_member(self) -> None:
        member, run = self.ctx.members.pop(0), self.ctx.run
        if run is not None and run.is_finished_ok:
            self._note(FINISHED, member, run.uuid)
            if "group" in self.inputs:
                orm.Group.collection.get_or_create(self.inputs.group.value)[0].add_nodes(run)
            earlier = "" if any(run.pk == node.pk for node in self.ctx.uncleaned) else ", from an earlier run"
            result = run.outputs.output_parameters.get_dict()
            state = "{formula}, charge {settings[charge]}, spin {settings[spin]}, HOMO {homo:.3f} eV".format(**result)
            self.report(f"{member['title']}: {state}{earlier}")
        elif run is not None:
            self._fail(member, failure_message(run))
        if not self.ctx.members:
            if self.inputs.clean_workdir:  # a failed run keeps its files, to resume from
                reuse.clean(
                    child for node in self.ctx.uncleaned if node.is_finished_ok for child in node.called_descendants
                )
            self.ctx.uncleaned = []
