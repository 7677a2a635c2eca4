"""`lowgw.lane`: works through the queue of a study, and keeps some of its runs going at once.

Each step starts one run, or notes one that has ended. It keeps no state of its own in a checkpoint: after a restart,
its notes in the database tell what is done, and its children what is under way.
"""

from __future__ import annotations

import asyncio
import time
from collections import deque
from functools import cached_property, partial
from typing import Any, cast

import plumpy
from aiida import orm
from aiida.engine import ExitCode, while_

from aiida_lowgw.calculations.processes import LowgwWorkChain
from aiida_lowgw.calculations.submission import ALL_REFUSED
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.results import progress
from aiida_lowgw.systems.smiles import Smiles

from . import reuse
from .base import failure_message
from .earlier import reusable_stages
from .gw import GwWorkChain
from .placement import define_concurrent, define_placement, placement_of
from .sources import embedded, record_node

BREATH = 0.02  # seconds after each start, in which the runs that are going can move on
CLEANING_PAUSE = 10.0  # seconds between cleanings, each of which opens a connection

Members = deque[dict[str, Any]]
"""Those that share stages, and so run one after the other. Each has the fields of a `Planned`."""


class LaneWorkChain(LowgwWorkChain):
    @classmethod
    def define(cls: Any, spec: Any) -> None:
        super().define(spec)
        define_placement(spec)
        define_concurrent(spec)
        spec.input(
            "queue", valid_type=orm.List, help="Lists of runs that share stages, each with a `Planned`'s fields."
        )
        for port in ("settings", "relax"):
            spec.input(port, valid_type=orm.Dict, required=False, help="For the runs of the queue that have none.")
        spec.input("group", valid_type=orm.Str, required=False, help="The label of the group that collects the runs.")
        spec.input_namespace("basis_files", valid_type=orm.SinglefileData, dynamic=True, required=False)
        spec.outline(while_(cls.has_work)(cls.advance), cls.finalize)
        spec.exit_code(401, "ERROR_REFUSED", message="{message}")

    def init(self) -> None:
        super().init()
        self._going, self._news, self._refusal, self._cleaned_at = 0, asyncio.Event(), "", time.monotonic()
        self._ended: deque[tuple[Members, Any]] = deque()
        self._uncleaned: list[orm.ProcessNode] = []
        self._runs: dict[str, Any] = {}
        """By member, its own runs whose files are still needed."""

    @cached_property
    def _queue(self) -> deque[Members]:
        """What is left. The runs that were under way go on at once."""
        done = {key for notes in progress.of_lanes([self.node.pk]) for key in notes}
        started = {link.link_label: link.node for link in self.node.base.links.get_outgoing(orm.WorkChainNode)}
        queue: deque[Members] = deque()
        for listed in self.inputs.queue.get_list():
            if members := deque(member for member in listed if member["key"] not in done):
                self._runs |= {member["key"]: started[member["key"]] for member in listed if member["key"] in started}
                run = started.get(members[0]["key"])
                self._follow(members, run) if run else queue.append(members)
        return queue

    def has_work(self) -> bool:
        return bool((self._queue and not self._refusal) or self._going)

    def advance(self) -> None:
        if self._ended:
            self._going -= 1
            self._move_on(*self._ended.popleft())
        elif self._queue and not self._refusal and self._going < self.inputs.concurrent.value:
            self.launch_member(self._queue.popleft())
        else:
            self._news.clear()
            plumpy.sync_await(self._news.wait())

    def kill(self, msg_text: str | None = None, force_kill: bool = False) -> Any:
        self._news.set()
        return super().kill(msg_text, force_kill)

    def pause(self, msg_text: str | None = None) -> Any:
        self._news.set()
        return super().pause(msg_text)

    def _follow(self, members: Members, run: Any) -> None:
        def ended(members: Members, run: Any) -> None:
            self._ended.append((members, run))
            self._news.set()

        self._going += 1
        self.runner.call_on_process_finish(run.pk, partial(ended, members, run))

    def launch_member(self, members: Members) -> None:
        shared = {
            port: self.inputs[port] for port in ("settings", "relax") if port in self.inputs and port not in members[0]
        }
        member = {port: node.get_dict() for port, node in shared.items()} | members[0]
        files = self.inputs.get("basis_files", {})
        try:
            structure: Any = (
                embedded(Smiles(**member["smiles"])) if member["smiles"] else orm.load_node(member["structure"])
            )
            equal = reuse.finished_runs(reuse.run_key(structure, member["settings"], member["relax"], files))
        except InputError as error:
            self._fail(member, str(error))
            return self._move_on(members, None)
        if (run := reuse.with_same_words(equal, structure, member["record"])) is None:
            inputs = placement_of(self.inputs) | {
                "structure": structure,
                "reuse": orm.Str("results" if equal else "always"),
            }
            inputs |= {port: orm.Dict(member[port]) for port in ("settings", "relax", "resources") if member[port]}
            inputs |= shared
            inputs["record"] = record_node(**(member["record"] or {"name": member["member"]["name"]}))
            inputs["reused"] = reusable_stages(inputs)
            inputs["metadata"] = {"label": member["title"][:255], "call_link_label": member["key"]}
            run = self._runs[member["key"]] = cast(orm.WorkChainNode, self.submit(GwWorkChain, inputs))
        self._follow(members, run)
        return plumpy.sync_await(asyncio.sleep(BREATH))

    def _fail(self, member: dict[str, Any], message: str) -> None:
        progress.note(self.node, member["key"], failure=f"{member['place']}: {message}" if member["place"] else message)
        self.report(f"{member['title']}: FAILED. {message}")

    def inspect_member(self, member: dict[str, Any], run: Any) -> None:
        if not run.is_finished_ok:
            if any(job.exit_status == ALL_REFUSED for job in run.called_descendants):
                self._refusal = failure_message(run)
            return self._fail(member, failure_message(run))
        if "group" in self.inputs:
            orm.Group.collection.get_or_create(self.inputs.group.value)[0].add_nodes(run)
        progress.note(self.node, member["key"], run=run.uuid)
        result = run.outputs.output_parameters.get_dict()
        state = "{formula}, charge {settings[charge]}, spin {settings[spin]}, HOMO {homo:.3f} eV".format(**result)
        return self.report(f"{member['title']}: {state}{', from an earlier run' * (member['key'] not in self._runs)}")

    def _move_on(self, members: Members, run: Any) -> None:
        member = members.popleft()
        if run is not None:
            self.inspect_member(member, run)
        own = [*member.get("before", ()), member["key"]]
        if members:
            members[0]["before"] = own
            return self._queue.appendleft(members)
        runs = [self._runs.pop(key) for key in own if key in self._runs]
        if self.inputs.clean_workdir:  # a failed run keeps its files, to resume from
            self._uncleaned += [run for run in runs if run.is_finished_ok]
        return self._clean() if time.monotonic() > self._cleaned_at + CLEANING_PAUSE else None

    def _clean(self) -> None:
        try:
            reuse.clean(child for run in self._uncleaned for child in run.called_descendants)
            self._uncleaned = []
        except Exception as error:  # each transport has its own; the next cleaning makes up for it
            self.report(f"Some work files are not removed yet ({error}). lowgw results clean removes what is left.")
        self._cleaned_at = time.monotonic()

    def finalize(self) -> ExitCode | None:
        if self.inputs.clean_workdir:
            self._uncleaned += [run for run in self._runs.values() if run.is_finished_ok]
            self._clean()
        return self.exit_codes.ERROR_REFUSED.format(message=self._refusal) if self._refusal else None
