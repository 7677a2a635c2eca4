"""`lowgw.lane`: works through a share of a study's runs, one at a time.

A WorkChain waits for all children of a step, so k lanes are what keeps k runs going.
"""

from __future__ import annotations

from typing import Any

from aiida import orm
from aiida.engine import WorkChain, while_

from aiida_lowgw.calculations.nodes import prepare_nodes
from aiida_lowgw.engine.errors import InputError

from . import reuse
from .gw import GwWorkChain, failure_message
from .placement import define_placement, placement_of

FAILURES = "lowgw_failures"  # the extra with the message of each member that failed


class LaneWorkChain(WorkChain):
    @classmethod
    def define(cls: Any, spec: Any) -> None:
        super().define(spec)
        define_placement(spec)
        spec.input("members", valid_type=orm.List, help="The fields of each `Member`.")
        spec.input_namespace("structures", valid_type=orm.StructureData, dynamic=True)
        spec.input_namespace("basis_files", valid_type=orm.SinglefileData, dynamic=True, required=False)
        spec.outline(cls.setup, while_(cls.has_members_left)(cls.launch_member, cls.inspect_member))
        spec.output_namespace("results", valid_type=orm.Dict, dynamic=True, required=False)

    def setup(self) -> None:
        self.ctx.position, self.ctx.uncleaned = 0, []

    def has_members_left(self) -> bool:
        return self.ctx.position < len(self.inputs.members)

    def _fail(self, member: dict[str, Any], message: str) -> None:
        self.node.base.extras.set(FAILURES, self.node.base.extras.get(FAILURES, {}) | {member["key"]: message})
        self.report(f"{member['title']}: FAILED. {message}")

    def launch_member(self) -> None:
        member, self.ctx.run = self.inputs.members[self.ctx.position], None
        structure, files = self.inputs.structures[member["structure"]], self.inputs.get("basis_files", {})
        try:
            relaxation = prepare_nodes(structure, member["relax"], files) if member["relax"] else None
            self.ctx.run = reuse.find_run(
                reuse.run_key(prepare_nodes(structure, member["settings"], files), relaxation), structure
            )
        except InputError as error:
            return self._fail(member, str(error))
        if self.ctx.run is None:
            inputs = placement_of(self.inputs) | {"structure": structure, "settings": orm.Dict(member["settings"])}
            inputs |= {port: orm.Dict(member[port]) for port in ("relax", "resources") if member[port]}
            inputs["metadata"] = {"label": member["title"][:255], "call_link_label": member["key"]}
            node = self.submit(GwWorkChain, inputs)
            self.ctx.uncleaned.append(node)
            self.to_context(run=node)
        return None

    def inspect_member(self) -> None:
        member, run = self.inputs.members[self.ctx.position], self.ctx.run
        if run is not None and run.is_finished_ok:
            self.out(f"results.{member['key']}", run.outputs.output_parameters)
            earlier = "" if any(run.pk == node.pk for node in self.ctx.uncleaned) else ", from an earlier run"
            result = run.outputs.output_parameters.get_dict()
            state = "{formula}, charge {settings[charge]}, spin {settings[spin]}, HOMO {homo:.3f} eV".format(**result)
            self.report(f"{member['title']}: {state}{earlier}")
        elif run is not None:
            self._fail(member, failure_message(run))
        self.ctx.position += 1
        if not self.has_members_left() or self.inputs.members[self.ctx.position]["group"] != member["group"]:
            if self.inputs.clean_workdir:  # a failed run keeps its files, to resume from
                reuse.clean(
                    child for node in self.ctx.uncleaned if node.is_finished_ok for child in node.called_descendants
                )
            self.ctx.uncleaned = []
