"""The `lowgw` command, which is also `verdi data lowgw`. Commands import AiiDA only when they need it."""

from __future__ import annotations

from typing import Any

import click

from .. import __version__
from ..engine.errors import InputError, LowgwError
from .converge import converge
from .gw100 import gw100
from .phosphorene import phosphorene
from .plan import plan
from .results import results
from .run import run
from .setup import setup

INTERRUPTED = 130


class _Group(click.Group):
    """Ends every expected failure with one plain message and its exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except LowgwError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt as interrupt:
            click.echo(
                "\nInterrupted. "
                f"{str(interrupt) or 'No result was written. Run the same command again to start over.'}",
                err=True,
            )
            ctx.exit(INTERRUPTED)


@click.group(
    cls=_Group,
    commands=[run, plan, converge, gw100, phosphorene, results, setup],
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
