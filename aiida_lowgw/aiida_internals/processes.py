"""The same for processes: less work in the database, and our own submission of jobs."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Awaitable, Callable
from functools import cache
from typing import Any, TypeVar

import plumpy
from aiida import engine, orm
from aiida.common import LinkType, validate_link_label
from aiida.common.log import LOG_LEVEL_REPORT
from aiida.engine import ProcessState
from aiida.engine.processes.calcjobs import tasks
from aiida.engine.utils import exponential_backoff_retry, set_process_state_change_timestamp
from aiida.manage import get_config_option

ProcessClass = TypeVar("ProcessClass")


def _link_inputs(process: Any) -> None:
    """Labels of inputs are unique, and a new node closes no cycle. AiiDA would compare each input with all others, by
    value, so that the end of a study would take a time that is quadratic in its runs."""
    kind = LinkType.INPUT_CALC if isinstance(process.node, orm.CalculationNode) else LinkType.INPUT_WORK
    for label, node in process._flat_inputs().items():
        if node is not None:
            validate_link_label(label)
            process.node.base.links.incoming_cache.append(orm.LinkTriple(node, kind, label))


def _link_outputs(process: Any) -> None:
    """Likewise. AiiDA would also ask the database for the outputs at every change of state."""
    node, linked = process.node, vars(process).setdefault("linked_outputs", set())
    kind = LinkType.CREATE if isinstance(node, orm.CalculationNode) else LinkType.RETURN
    outputs = {label: output for label, output in process._flat_outputs().items() if label not in linked}
    is_usual = all(
        output.is_stored == (kind == LinkType.RETURN or label == "retrieved") for label, output in outputs.items()
    )
    if outputs and not (is_usual and node.is_stored):  # from AiiDA's cache, or a fault that AiiDA names
        engine.Process.update_outputs(process)
    for label, output in outputs.items() if is_usual and node.is_stored else ():
        validate_link_label(label)
        if output.is_stored:
            output.backend_entity.add_incoming(node.backend_entity, kind, label)
        else:
            output.base.links.incoming_cache.append(orm.LinkTriple(node, kind, label))
            output.store()
    linked.update(outputs)


def _enter_state(process: Any, before: Any) -> None:
    """AiiDA writes the state, a checkpoint and a time stamp at each of a job's nine steps. We write a state that has
    changed, and a checkpoint when a process is new or a WorkChain starts to wait. All else can be repeated."""
    if process.state == ProcessState.EXCEPTED:
        return engine.Process.on_entered(process, before)
    try:
        process.update_outputs()
    finally:
        if before is None or process.state != before.LABEL:
            process.node.set_process_state(process.state)
    if before is None or (process.state == ProcessState.WAITING and isinstance(process, engine.WorkChain)):
        process._save_checkpoint()
    if process.has_terminated() and isinstance(process, engine.WorkChain):
        set_process_state_change_timestamp(process.node)
    return plumpy.Process.on_entered(process, before)


def _trust_attributes(node: orm.Node) -> None:
    """AiiDA reads them from the database at every use. Those of data never change, and those of a process only here."""
    model: Any = node.backend_entity.model  # type: ignore[attr-defined]
    refresh = type(model)._ensure_model_uptodate
    vars(model)["_ensure_model_uptodate"] = lambda fields: fields == ("attributes",) or refresh(model, fields)


def _remember_links(process: Any) -> None:
    """A job asks for its own inputs and outputs a dozen times, and each query takes longer than a commit."""
    links, inputs = process.node.base.links, process._flat_inputs()
    ask = links.get_stored_link_triples

    def known(kind: Any, types: Any, label: str | None, direction: str, only_uuid: bool = False) -> list[Any]:
        types = (types if isinstance(types, tuple | list) else [types]) or list(LinkType)
        if only_uuid or process.has_terminated() or (direction == "incoming" and LinkType.CALL_CALC in types):
            return ask(kind, types, label, direction, only_uuid)
        outputs = {name: process.outputs[name] for name in vars(process).get("linked_outputs", ())}
        own, nodes = (LinkType.INPUT_CALC, inputs) if direction == "incoming" else (LinkType.CREATE, outputs)
        chosen = {name: node for name, node in nodes.items() if isinstance(node, kind or orm.Node)}
        return [
            orm.LinkTriple(node, own, name) for name, node in chosen.items() if own in types and label in (None, name)
        ]

    links.get_stored_link_triples = known


def _quieten_status(node: Any) -> None:
    """Those of a job's transport tasks last for a moment, and cost a dozen writes."""
    write = node.set_process_status

    def set_status(status: str | None) -> None:
        if status != node.process_status and not str(status).startswith("Waiting for transport task"):
            write(status)

    node.set_process_status = set_status


def _start(process: Any) -> None:
    """A commit need not make the session forget every node: AiiDA asks again for each field that can change."""
    engine.Process.init(process)
    node = process.node
    node.backend.get_session().expire_on_commit = False
    for one in (node, *process._flat_inputs().values()):
        if isinstance(one, orm.Node):
            _trust_attributes(one)
    _quieten_status(node)
    if isinstance(node, orm.CalcJobNode) and node.is_stored and not node.base.caching.is_created_from_cache:
        _remember_links(process)
        vars(node)["get_authinfo"] = cache(node.get_authinfo)


def lean(process_class: ProcessClass) -> ProcessClass:
    """With less work in the database, for the same graph."""
    methods = {
        "init": _start,
        "_setup_inputs": _link_inputs,
        "update_outputs": _link_outputs,
        "on_entered": _enter_state,
    }
    for name, method in methods.items():
        setattr(process_class, name, method)
    return process_class


@lean
class LeanProcess(engine.Process):
    @property
    def parent_pid(self) -> int | None:
        return self._parent_pid

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        """The outputs may be newer than the checkpoint."""
        super().load_instance_state(saved_state, load_context)
        links = self.node.base.links.get_outgoing(link_type=(LinkType.CREATE, LinkType.RETURN))
        self.linked_outputs = set(links.all_link_labels())
        self._outputs = links.nested() | self._outputs

    def on_output_emitted(self, output_port: str, value: Any, dynamic: bool) -> None:
        """AiiDA marks a job as uploaded before it links the folder, so a daemon that stops then would lose the link."""
        super().on_output_emitted(output_port, value, dynamic)
        if isinstance(self.node, orm.CalcJobNode) and output_port == "remote_folder":
            self.update_outputs()

    def report(self, msg: str, *args: Any, **kwargs: Any) -> None:
        """As AiiDA's, which reads the source of the whole stack to learn the name of one function."""
        step = sys._getframe(1).f_code.co_name
        self.logger.log(LOG_LEVEL_REPORT, f"[{self.pid}|{type(self).__name__}|{step}]: {msg}", *args, **kwargs)


class JobWaiting(tasks.Waiting):
    """A CalcJob's state, in which its `hand_over` takes the place of AiiDA's submission.

    That gives True if the scheduler has the job, False if the job has ended, or an exit code.
    """

    async def execute(self) -> Any:  # type: ignore[override]
        job: Any = self.process
        if self._command == tasks.UPLOAD_COMMAND and "remote_folder" in job.outputs:
            return self.submit()
        if self._command != tasks.SUBMIT_COMMAND:
            return await super().execute()
        task = asyncio.ensure_future(self._retrying(job.hand_over))
        try:
            outcome = await self._launch_task(lambda future: future.with_interrupt(task))
        finally:
            task.cancel()
        if isinstance(outcome, engine.ExitCode):
            return self.create_state(ProcessState.RUNNING, job.terminate, outcome)
        return self.update() if outcome else self.stash()

    async def _retrying(self, work: Callable[[], Awaitable[Any]]) -> Any:
        """As AiiDA treats a computer that does not answer."""
        limits = map(get_config_option, (tasks.RETRY_INTERVAL_OPTION, tasks.MAX_ATTEMPTS_OPTION))
        try:
            return await exponential_backoff_retry(work, *limits, logger=self.process.node.logger)  # type: ignore[misc]
        except Exception as error:
            raise plumpy.PauseInterruption(f"Pausing after failed transport task: {error}") from error
