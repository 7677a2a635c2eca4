"""The AiiDA code that a command runs: a registered one, or this machine's, which is made on first use."""

from __future__ import annotations

import hashlib
import socket
from pathlib import Path
from typing import Any

from ..engine.direct import require_launcher
from ..engine.errors import InputError
from ..engine.runtime.machine import available_cores, find_program
from .options import Request
from .profile import exclusive, load_profile

LOCALHOST = "lowgw-localhost"


def work_directory() -> Path:
    from aiida.manage import get_manager

    manager = get_manager()
    return Path(manager.get_config().dirpath) / "scratch" / f"lowgw-{manager.get_profile().name}"  # type: ignore[union-attr]


def local_code() -> Any:
    """The engine of this Python environment. Another environment, or an imported archive's, is another computer."""
    from aiida import orm

    engine = find_program("lowgw-engine")
    launcher = find_program("mpiexec") or "mpiexec"
    folder = work_directory()
    if engine is None:
        raise InputError("The program lowgw-engine is missing from this environment. Install aiida-lowgw again.")
    identity = hashlib.sha256(f"{socket.gethostname()} {engine} {launcher} {folder}".encode()).hexdigest()
    folder.mkdir(parents=True, exist_ok=True)
    with exclusive():
        computers = orm.Computer.collection.all()
        computer = next((one for one in computers if one.get_property("lowgw_environment", "") == identity), None)
        if computer is None:
            label = f"{LOCALHOST}-{identity[:6]}" if any(one.label == LOCALHOST for one in computers) else LOCALHOST
            computer = orm.Computer(
                label, "localhost", "This machine, for aiida-lowgw", "core.local", "core.direct", str(folder)
            )
            computer.set_property("lowgw_environment", identity)
            computer.set_mpirun_command([launcher, "-n", "{tot_num_mpiprocs}"])
            computer.set_default_mpiprocs_per_machine(available_cores())
            computer.set_minimum_job_poll_interval(0.5)  # every look costs a few commits
            computer.store()
        if not computer.is_configured:
            computer.configure(safe_interval=0.0, use_login_shell=False)
        code = (
            orm.QueryBuilder()
            .append(orm.InstalledCode, filters={"dbcomputer_id": computer.pk, "label": "lowgw"})
            .first(flat=True)
        )
        return code or orm.InstalledCode(computer=computer, filepath_executable=engine, label="lowgw").store()


def code_for(request: Request) -> Any:
    """It loads the profile too."""
    if (label := request.code) is None and request.resources.get("ranks", 1) > 1:
        require_launcher()
    load_profile()
    from aiida import orm
    from aiida.common import MultipleObjectsError, NotExistent

    if label is None:
        return local_code()
    for candidate in (label, f"lowgw@{label}"):
        try:
            return orm.load_code(candidate)
        except (NotExistent, MultipleObjectsError, ValueError):
            continue
    known = [code.full_label for code in orm.QueryBuilder().append(orm.InstalledCode).all(flat=True)]
    raise InputError(
        f"{label!r} names no code, or several. Known: {', '.join(known) or 'none'}. lowgw setup registers one."
    )
