"""The AiiDA profile, which is made on first use."""

from __future__ import annotations

import gc
import getpass
import hashlib
import io
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import click
from filelock import FileLock

from ..engine.errors import InputError, suggestion
from ..engine.runtime.disk import full_disk_behind
from ..engine.runtime.machine import find_program
from .output import say
from .stopping import FAILED, running_profiles, stop

EMBEDDED = "lowgw"
OPTIONS = {
    "runner.poll.interval": 1,
    "daemon.timeout": 60,  # a worker that is too busy to stop is killed after 30 s, and verdi must outwait that
    "transport.task_retry_initial_interval": 5,
    "transport.task_maximum_attempts": 10,
}


def _configuration_folder() -> str | Path:
    return os.environ.get("AIIDA_PATH") or Path.home()


@contextmanager
def exclusive() -> Iterator[None]:
    """Two commands at once must not both create the profile. Even importing AiiDA writes files."""
    key = hashlib.sha256(f"{os.getuid()} {_configuration_folder()}".encode()).hexdigest()[:16]
    with FileLock(Path(tempfile.gettempdir()) / f"lowgw-{key}.lock"):
        yield


def _create(config: Any) -> None:
    from aiida.manage.configuration import create_profile

    first, storage = not config.profiles, Path(config.dirpath) / "repository" / EMBEDDED
    while storage.exists():  # left by an interrupted attempt, or by a deleted profile
        storage = storage.with_name(storage.name + "_")
    with redirect_stdout(io.StringIO()):
        create_profile(
            config,
            name=EMBEDDED,
            email=f"{getpass.getuser()}@localhost",
            storage_backend="core.sqlite_dos",
            storage_config={"filepath": str(storage)},
            broker_backend="core.zeromq",
            broker_config={},
        )
    for name, value in OPTIONS.items():
        config.set_option(name, value, scope=EMBEDDED)
    if first:
        config.set_default_profile(EMBEDDED)
    config.store()
    say(f"Created the AiiDA profile '{EMBEDDED}' (SQLite, ZeroMQ) in {config.dirpath}.")


def stop_if_disk_is_full(error: BaseException | None) -> None:
    """At once: AiiDA would try again for an hour, or fail to store that it has failed, and wait for ever."""
    if full := full_disk_behind(error, _configuration_folder()):
        stop(FAILED, f"Error: {full}")


def load_profile() -> None:
    """Load it, with a runner that works whether or not the daemon is running."""
    name = open_profile()
    from aiida.manage import get_manager
    from sqlalchemy import Engine, event

    from ..calculations.runner import FamilyRunner
    from .abandoned import signing

    running_profiles.append(name)
    event.listen(Engine, "handle_error", lambda context: stop_if_disk_is_full(context.original_exception))
    click.get_current_context().with_resource(signing(name))
    get_manager().set_runner(runner := FamilyRunner())  # with no communicator, or even SSH would wait for a broker
    runner.when_excepted = stop_if_disk_is_full
    gc.freeze()  # or every collection walks through all that the imports made


def open_profile() -> str:
    """For commands that run nothing. It closes what a killed command has left open, and returns the profile's name."""
    meta = click.get_current_context().meta
    meta["lowgw.folder"] = _configuration_folder()
    name = _open(meta.get("lowgw.profile"))
    from .abandoned import close_abandoned

    if count := close_abandoned(name):
        say(f"Closed {count} process(es) that a killed command had left open. Their finished work is kept.")
    return name


def _open(name: str | None) -> str:
    warnings.filterwarnings("ignore", "Object of type <Db.* not in session")  # AiiDA's, with SQLAlchemy 2.1
    warnings.filterwarnings("ignore", module="asyncssh")
    if (verdi := find_program("verdi")) and not shutil.which("verdi"):  # AiiDA starts its daemon by that name
        os.environ["PATH"] = f"{os.environ.get('PATH', '')}{os.pathsep}{Path(verdi).parent}"
    with warnings.catch_warnings(record=True), exclusive():  # AiiDA warns that it makes its folder
        import aiida
        from aiida.common.exceptions import AiidaException
        from aiida.manage.configuration import get_config

        if (loaded := aiida.get_profile()) and not name:  # by verdi
            return loaded.name
        config = get_config(create=True)
        if name and name not in config.profile_names:
            raise InputError(
                f"There is no AiiDA profile {name!r}.{suggestion(name, config.profile_names)} verdi profile list "
                "shows them."
            )
        name = name or config.default_profile_name or EMBEDDED
        if name not in config.profile_names:
            _create(config)
        try:
            aiida.load_profile(name, allow_switch=True)
            aiida.manage.get_manager().get_profile_storage()
        except AiidaException as error:
            raise full_disk_behind(error, config.dirpath) or InputError(
                f"Cannot open the AiiDA profile {name!r}: "
                f"{' '.join(str(error).split())[:300]} Check it with verdi status."
            ) from None
        return name
