"""What all studies share: a list of `lowgw.gw` runs, which a lane works through, and an analysis."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import plumpy
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_

from aiida_lowgw.calculations.allocations import Allocation, give_back
from aiida_lowgw.calculations.nodes import basis_file_nodes
from aiida_lowgw.calculations.processes import LowgwWorkChain, calcfunction
from aiida_lowgw.calculations.schedulers import SLURM, is_hyperqueue, is_this_machine, machines_for
from aiida_lowgw.engine.result import Result
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.settings import Settings
from aiida_lowgw.engine.sizing import LEAST_MEGABYTES
from aiida_lowgw.results import progress
from aiida_lowgw.results.analyses import analyse
from aiida_lowgw.results.members import Member
from aiida_lowgw.results.queries import MEMBERS, results_of

from . import reuse
from .base import failure_message
from .lane import LaneWorkChain
from .placement import at_least_one, define_concurrent, define_placement, fill_placement, placement_of


@dataclass(frozen=True)
class Planned:
    """A member, with what is needed to run it. Members of a `group` share stages, and so run in turn."""

    member: Member
    structure: str
    settings: dict[str, Any]
    group: str
    relax: dict[str, Any] | None = None
    resources: dict[str, Any] | None = None
    smiles: dict[str, Any] | None = None
    """In the place of a structure."""
    record: dict[str, Any] | None = None
    place: str = ""
    """Where it stands in the user's list."""
    weight: float = 0.0
    """The heaviest start first, so that the cores end together. By default it is the number of atoms."""


def validate_allocations(inputs: Mapping[str, Any], port: Any = None) -> str | None:
    """HyperQueue holds its allocations itself."""
    if "allocations" not in inputs or "code" not in inputs:
        return None
    if (computer := inputs["code"].computer).scheduler_type != SLURM and not is_hyperqueue(computer):
        return (
            f"--allocations needs SLURM, and {computer.label} has {computer.scheduler_type}. Leave it out, or give the "
            "--code of a computer with SLURM, or of one that is set up with aiida-hyperqueue."
        )
    if not (computer.get_default_mpiprocs_per_machine() or is_hyperqueue(computer)):
        return f"--allocations needs the cores of a machine of {computer.label}. Give them to lowgw setup."
    return None


@calcfunction
def summarise(parameters: orm.Dict, members: orm.List, **nodes: orm.Dict) -> orm.Dict:
    """A study's analysis, from its members' results and any reference values."""
    listed = [Member(**member) for member in members.get_list()]
    keys, is_read = nodes.keys() & {member.key for member in listed}, parameters["kind"] != "batch"
    results = {
        member.key: Result(**nodes[member.key].get_dict()) for member in listed if member.key in keys and is_read
    }
    references = {key: node.get_dict() for key, node in nodes.items() if key not in keys}
    return orm.Dict(analyse(parameters.get_dict(), listed, results, references))


class StudyWorkChain(LowgwWorkChain):
    """Subclasses say which runs come next; they are asked again after each round."""

    KIND = ""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        super().define(spec)
        define_placement(spec)
        spec.input("settings", valid_type=orm.Dict, help="The settings that members start from.")
        spec.input("parameters", valid_type=orm.Dict, help="What the study does; get_builder_from_protocol fills it.")
        spec.input_namespace("basis_files", valid_type=orm.SinglefileData, dynamic=True, required=False)
        spec.input_namespace("references", valid_type=orm.Dict, dynamic=True, required=False)
        define_concurrent(spec)
        spec.input(
            "allocations",
            valid_type=orm.Int,
            required=False,
            validator=at_least_one,
            help="The most SLURM jobs at a time, each with the machines and the walltime of `resources`.",
        )
        spec.input("group", valid_type=orm.Str, required=False, help="The label of a group that collects the runs.")
        spec.inputs.validator = validate_allocations
        spec.outline(*cls._steps())
        spec.output("output_parameters", valid_type=orm.Dict, help="The analysis, and the list of members.")
        spec.output_namespace("results", valid_type=orm.Dict, dynamic=True, required=False)
        spec.default_output_node = "output_parameters"
        spec.exit_code(401, "ERROR_MEMBERS_FAILED", message="{count} of {total} runs failed: {names}. {first}")
        spec.exit_code(402, "ERROR_NOT_CONVERGED", message="{message}")

    @classmethod
    def _steps(cls: Any) -> tuple[Any, ...]:
        return cls.setup, while_(cls.plan_round)(cls.launch_round, cls.inspect_round), cls.finalize

    @classmethod
    def _builder(
        cls,
        code: orm.AbstractCode | str,
        settings: Settings,
        parameters: Mapping[str, Any],
        options: Mapping[str, Any] | None,
        variants: Sequence[Settings] = (),
    ) -> ProcessBuilder:
        builder: Any = cls.get_builder()
        builder.settings = orm.Dict(settings.as_json())
        builder.parameters = orm.Dict({"kind": cls.KIND, **parameters})
        builder.basis_files = basis_file_nodes(settings, *variants)
        fill_placement(builder, code, options)
        return builder

    @property
    def settings(self) -> Settings:
        return Settings.parse(self.inputs.settings.get_dict())

    @property
    def members(self) -> list[Member]:
        return [Member(**member) for member in self.ctx.members]

    def results(self) -> dict[str, Result]:
        return {key: Result(**node.get_dict()) for key, node in self.ctx.results.items()}

    def structures(self) -> dict[str, orm.StructureData]:
        raise NotImplementedError

    def next_runs(self) -> list[Planned]:
        """All runs that the results so far call for. Those already started are passed over."""
        raise NotImplementedError

    def references(self) -> Mapping[str, orm.Dict]:
        """What the analysis gets beside the results of the runs."""
        return self.inputs.get("references", {})

    def setup(self) -> None:
        self.ctx.members, self.ctx.results = [], {}
        self.ctx.structures = self.structures()

    def plan_round(self) -> bool:
        known = {member["key"] for member in self.ctx.members}
        fresh = {run.member.key: run for run in self.next_runs() if run.member.key not in known}
        self.ctx.members += [asdict(run.member) for run in fresh.values()]
        self.node.base.extras.set(MEMBERS, self.ctx.members)
        self.ctx.round = [
            vars(run) | {"key": key, "title": run.member.title, "member": {"name": run.member.name}}
            for key, run in fresh.items()
            if not run.member.failure
        ]
        return bool(self.ctx.round)

    @property
    def _allocation_name(self) -> str | None:
        is_slurm = "allocations" in self.inputs and self.inputs.code.computer.scheduler_type == SLURM
        return f"lowgw-{self.node.uuid}" if is_slurm else None

    def _lane_placement(self, concurrent: int) -> dict[str, Any]:
        """Runs on this machine share its cores and memory, since no scheduler does it for them."""
        inputs, computer = placement_of(self.inputs), self.inputs.code.computer
        resources = Resources.parse(inputs["resources"].get_dict() if "resources" in inputs else {})
        if concurrent > 1 and is_this_machine(computer):
            threads, memory = resources.on_this_machine(sharing=concurrent * resources.ranks)
            inputs["resources"] = orm.Dict(resources.replace(threads=threads, memory=memory).as_json())
        if name := self._allocation_name:
            asked = [resources, *(Resources.parse(run["resources"]) for run in self.ctx.round if run["resources"])]
            machines = max(machines_for(computer, one) for one in asked)
            allocation = Allocation(name, self.inputs.allocations.value, machines, resources.walltime)
            options = inputs["options"].get_dict() if "options" in inputs else {}
            inputs["options"] = orm.Dict(options | {"allocation": allocation._asdict()})
        return inputs

    def _give_back(self) -> None:
        if name := self._allocation_name:
            with suppress(Exception):  # each transport has its own; without work they soon end by themselves
                give_back(self.inputs.code.computer, name)

    def kill(self, msg_text: str | None = None, force_kill: bool = False) -> Any:
        outcome = super().kill(msg_text, force_kill)
        while asyncio.isfuture(outcome):
            outcome = plumpy.sync_await(outcome)
        self._give_back()
        return outcome

    def launch_round(self) -> None:
        groups: dict[str, list[dict[str, Any]]] = {}
        for run in self.ctx.round:
            if node := self.ctx.structures.get(run["structure"]):
                run |= {"structure": node.uuid, "weight": run["weight"] or len(node.base.attributes.get("sites"))}
            groups.setdefault(run["group"], []).append(run)
        listed, concurrent = list(groups.values()), min(self.inputs.concurrent.value, len(groups))
        if is_this_machine(self.inputs.code.computer):  # no scheduler holds back what its memory cannot take
            concurrent = min(concurrent, max(1, Resources().on_this_machine()[1] // LEAST_MEGABYTES))
        listed.sort(key=lambda group: -group[0]["weight"] * (concurrent > 1))
        self.report(f"{len(self.ctx.round)} runs, {concurrent} at a time")
        inputs = self._lane_placement(concurrent) | ({"group": self.inputs.group} if "group" in self.inputs else {})
        for port in ("settings", "relax"):  # those that most runs share are stored once
            if usual := self.ctx.round[0][port]:
                inputs[port] = orm.Dict(usual)
                for run in (run for run in self.ctx.round if run[port] == usual):
                    del run[port]
        inputs |= {"queue": orm.List(listed), "concurrent": orm.Int(concurrent)}
        inputs["clean_workdir"] = orm.Bool(self.inputs.clean_workdir.value and not self.shares_between_rounds)
        self.ctx.round = []  # it would make the checkpoint slow
        self.to_context(lane=self.submit(LaneWorkChain, inputs))

    shares_between_rounds = False
    """If so, files are cleaned at the end only."""

    def inspect_round(self) -> None:
        finished, failures = progress.of_study(self.node)
        self.ctx.results = results_of(finished)
        for member in self.ctx.members:
            if member["key"] not in finished and not member["failure"]:
                stopped = f"It did not run. {failure_message(self.ctx.lane)}"
                member["failure"] = failures.get(member["key"], stopped)

    def finalize(self) -> ExitCode | None:
        self._give_back()
        summary = summarise(self.inputs.parameters, orm.List(self.ctx.members), **self.ctx.results, **self.references())
        self.out("output_parameters", summary)
        for key, node in self.ctx.results.items():
            self.out(f"results.{key}", node)
        if self.inputs.clean_workdir and self.shares_between_rounds:
            reuse.clean(self.node.called_descendants)
        if failed := [member for member in self.members if member.failure]:
            names = ", ".join(member.title for member in failed[:10]) + (" and more" if len(failed) > 10 else "")
            return self.exit_codes.ERROR_MEMBERS_FAILED.format(
                count=len(failed), total=len(self.members), names=names, first=failed[0].failure
            )
        if summary.get("converged", True) is None:
            return self.exit_codes.ERROR_NOT_CONVERGED.format(message=summary["message"])
        return None
