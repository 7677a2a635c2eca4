"""Running a process in the foreground, or handing it to the daemon."""

from __future__ import annotations

import signal
from typing import Any

import click

from ..engine.errors import InputError, LowgwError
from ..engine.runtime.machine import available_cores
from .options import Request
from .output import print_document, print_json, say
from .profile import exclusive, stop_if_disk_is_full
from .progress import showing_progress
from .stopping import uninterrupted

ON_A_CLUSTER = 20  # runs at once
RUNS_PER_CORE = 2  # and so many more for a core of an allocation, since each run waits between its stages


def run_process(builder: Any, classes: tuple[str, ...] = ()) -> Any:
    """Run to the end, and return the node."""
    from aiida.manage import get_manager

    with showing_progress(classes):
        process = get_manager().get_runner().instantiate_process(builder)
        try:
            process.execute()
        except Exception as error:
            stop_if_disk_is_full(error)
            raise LowgwError(
                f"AiiDA stopped the run ({error!r}). See verdi process report {process.node.pk}."
            ) from None
    return process.node


def _submit(builder: Any) -> Any:
    from aiida.engine import submit
    from aiida.engine.daemon.client import DaemonException
    from aiida.manage import get_manager

    from ..calculations.processes import running_command

    manager = get_manager()
    running_command.set(None)  # it is the daemon's
    if manager.get_profile().process_control_backend is None:  # type: ignore[union-attr]
        raise InputError(
            "This profile has no broker, and so no daemon. Leave out --submit, or run verdi profile configure-broker."
        )
    client = manager.get_daemon_client()
    with exclusive():
        if not client.is_daemon_running:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})  # or the daemon inherits that it is blocked
            try:
                client.start_daemon()
            except DaemonException as error:
                raise LowgwError(f"The AiiDA daemon did not start ({error}). Try verdi daemon start.") from None
            say("Started the AiiDA daemon; verdi daemon stop ends it.")
    manager.reset_runner()
    with uninterrupted:  # or a node could be stored that the daemon never hears of
        return submit(builder)


def _concurrent(computer: Any, request: Request, fills_computer: bool) -> int:
    """Enough runs for all cores, unless --concurrent says how many."""
    from ..calculations.schedulers import is_hyperqueue, is_this_machine, machines_of

    if request.concurrent or not (fills_computer or request.allocations):
        return request.concurrent or 1
    if is_this_machine(computer):
        return max(1, available_cores() // (request.resources.get("ranks", 1) * request.resources.get("threads", 1)))
    if request.allocations or is_hyperqueue(computer):
        machines = (request.allocations or 1) * request.resources.get("machines", 1)
        return RUNS_PER_CORE * machines * machines_of(computer).cores + ON_A_CLUSTER
    return ON_A_CLUSTER


def _hold_allocations(builder: Any, count: int) -> None:
    from aiida import orm

    from ..calculations.schedulers import is_hyperqueue
    from ..workflows.study import validate_allocations

    builder.allocations = orm.Int(count)
    if fault := validate_allocations(builder):
        raise InputError(fault)
    if is_hyperqueue(builder.code.computer):
        say(f"HyperQueue holds the allocations. To keep them to {count}, give hq alloc add --max-worker-count {count}.")


def launch(builder: Any, request: Request, classes: tuple[str, ...], fills_computer: bool = False) -> None:
    """Run or submit a run or a study, and print its outcome."""
    from aiida import orm

    from ..results import queries

    builder.clean_workdir = orm.Bool(request.clean)
    if "concurrent" in builder.process_class.spec().inputs:
        builder.concurrent = orm.Int(_concurrent(builder.code.computer, request, fills_computer))
    if request.allocations:
        _hold_allocations(builder, request.allocations)
    if request.submit:
        node = _submit(builder)
        print_json({"schema": 1, "id": node.pk, "uuid": node.uuid}) if request.as_json else click.echo(node.pk)
        say(f"Submitted. Follow it with: verdi process report {node.pk}. Then: lowgw results show {node.pk}")
        return
    node = run_process(builder, classes)
    if "output_parameters" in node.outputs and (document := queries.document(node)):
        print_document(document, request.as_json)
        say(f"Stored as {node.pk}. To see it again: lowgw results show {node.pk}")
        if request.plot:
            from ..results.study_plots import save_plot

            save_plot(document, request.plot)
    if not node.is_finished_ok:
        raise (InputError if node.exit_status == 200 else LowgwError)(
            node.exit_message or f"See verdi process report {node.pk}."
        )
