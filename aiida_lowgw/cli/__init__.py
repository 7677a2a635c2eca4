"""The `lowgw` command, which is also `verdi data lowgw`. Commands import AiiDA only when they need it."""

from __future__ import annotations

import io
import sys
from importlib import import_module
from typing import Any

import click

from .. import __version__
from ..engine.errors import InputError, LowgwError
from ..engine.runtime.disk import full_disk_behind
from .stopping import FAILED, interrupt, stopping_at_signals

BAD_INPUT = 2  # the exit status
COMMANDS = {  # each is imported only when it is called, so that the help appears at once
    "run": "Compute the quasiparticle energies of one structure.",
    "batch": "Run a list of molecules: files, folders, SMILES or groups.",
    "plan": "Predict memory, disk and time, and compute nothing.",
    "converge": "Tighten settings until the results no longer move.",
    "gw100": "Run the GW100 benchmark, or a part of it.",
    "phosphorene": "Compute the gaps of L×L phosphorene sheets.",
    "results": "List, show, export and archive what is stored.",
    "setup": "Register a cluster, and check the engine on it.",
}


class _Group(click.Group):
    """Ends every expected failure with one plain message and its exit status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name) if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def main(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that is not UTF-8 lacks Σ, and the letters of names
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with stopping_at_signals():
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt:
                interrupt()
            except Exception as error:
                place = getattr(error, "filename", None) or ctx.meta.get("lowgw.folder", "the output or of $TMPDIR")
                if not isinstance(known := full_disk_behind(error, place) or error, LowgwError):
                    raise
                click.echo(f"Error: {known}", err=True)
                ctx.exit(BAD_INPUT if isinstance(known, InputError) else FAILED)


@click.group(
    cls=_Group,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__)
@click.option(
    "--profile",
    "-p",
    metavar="NAME",
    help="The AiiDA profile. Default: yours, or an embedded one that is made on first use.",
)
def lowgw(profile: str | None) -> None:
    """Low-scaling GW for molecules and nanostructures. Start with: lowgw run water.xyz"""
    click.get_current_context().meta["lowgw.profile"] = profile
