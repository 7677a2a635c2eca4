"""Writes docs/reference.md from the commands and the docstrings of the public Python functions."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from aiida.plugins import WorkflowFactory

from aiida_lowgw.cli import lowgw
from aiida_lowgw.cli.run import run
from aiida_lowgw.engine import run_gw
from aiida_lowgw.results import runs_table

WORKCHAINS = ("gw", "batch", "convergence", "gw100", "phosphorene")
HEAD = """# Reference

`make docs` generates this page from the code. [Inputs and settings](usage.md) explains the values.
"""


def option_rows(command: click.Command, context: click.Context) -> list[str]:
    records = (option.get_help_record(context) for option in command.params if isinstance(option, click.Option))
    return ["| `{}` | {} |".format(*(part.replace("|", "\\|") for part in record)) for record in records if record]


def command_sections(command: click.Command, name: str, common: list[str]) -> Iterator[str]:
    context = click.Context(command, info_name=name)
    rows = option_rows(command, context)
    own = rows if command is run else [row for row in rows if row not in common or "--json" in row]
    yield f"### {name}\n\n`{name} {' '.join(command.collect_usage_pieces(context))}`"
    yield inspect.cleandoc(command.help or "")
    if len(own) < len(rows):
        yield "It takes the settings and resources of `lowgw run`, and:"
    if own:
        yield "\n".join(["| Option | Meaning |", "|---|---|", *own])
    for child in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from command_sections(command.get_command(context, child), f"{name} {child}", common)


def function_section(title: str, function: Any) -> str:
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return f"### {title}\n\n`{function.__name__}{inspect.Signature(plain)}`\n\n{inspect.getdoc(function)}"


if __name__ == "__main__":
    sections = [HEAD.strip(), "## Commands", *command_sections(lowgw, "lowgw", option_rows(run, click.Context(run)))]
    sections += ["## Python", function_section("aiida_lowgw.engine.run_gw", run_gw)]
    sections += [function_section("aiida_lowgw.results.runs_table", runs_table)]
    for name in WORKCHAINS:
        sections.append(
            function_section(f"The WorkChain lowgw.{name}", WorkflowFactory(f"lowgw.{name}").get_builder_from_protocol)
        )
    Path(__file__).with_suffix(".md").write_text("\n\n".join(sections) + "\n")
