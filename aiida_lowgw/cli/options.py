"""The options of every command that calculates, and what they turn into."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, get_args

import click

from ..engine.basis import Count
from ..engine.errors import InputError
from ..engine.runtime.resources import Resources
from ..engine.settings import Settings
from ..results.files import plot_format
from ..workflows.protocols import DEFAULT, protocols, settings_from_protocol

Command = Callable[..., Any]


def _option(name: str) -> Command:
    """Of a setting, from its declaration. None stands for what was not given."""
    about, annotation = Settings.declared()[name], Settings.model_fields[name].annotation
    flag, kinds = name.replace("_", "-"), {annotation, *get_args(annotation)}
    if annotation is bool:
        return click.option(f"--{flag}/--no-{flag}", default=None, help=about["help"])
    kind = int if Count in kinds or int in kinds else float if float in kinds else str
    return click.option(f"--{flag}", type=kind, metavar=about["metavar"] or None, help=about["help"])


PHYSICS = (
    click.option(
        "--protocol", metavar="NAME", help=f"Defaults for all below: {', '.join(protocols())}. Default: {DEFAULT}."
    ),
    *(_option(name) for name, about in Settings.declared().items() if about["help"]),
)
RESOURCES = (
    click.option("--ranks", type=int, help="MPI ranks. Default: 1; with a scheduler, what each stage needs."),
    click.option("--threads", type=int, help="Threads per rank. Default: the cores that are there."),
    click.option("--memory", metavar="4G", help="Memory per rank. Default: 70 % of what is there."),
    click.option("--machines", type=int, help="Machines that the ranks are spread over. Default: as few as hold them."),
    click.option(
        "--walltime",
        metavar="2h",
        help="Per job, as 90s, 30m, 2h or 1:30:00. A stage that needs longer resumes in a new job.",
    ),
)
JSON = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document, and nothing else, on standard output."
)
LAUNCH = (
    click.option("--code", metavar="LABEL", help="Run on a computer registered by lowgw setup."),
    click.option("--submit", is_flag=True, help="Hand the work to the daemon, and print its id."),
    click.option("--clean", is_flag=True, help="Remove large work files once they are no longer needed."),
)
RELAX = click.option("--relax", is_flag=True, help="Optimise the geometry first, with PBE-D3 in def2-SVP.")
ALLOCATIONS = click.option(
    "--allocations",
    type=click.IntRange(1),
    metavar="N",
    help="Hold at most N SLURM jobs, each of --machines for --walltime, and run many stages in each.",
)
STUDY = (
    ALLOCATIONS,
    click.option(
        "--concurrent",
        type=click.IntRange(1),
        help="How many runs go on at once. Default: 1; for a batch or with --allocations, enough for all cores.",
    ),
    click.option(
        "--plot",
        type=click.Path(dir_okay=False, path_type=Path),
        help="Write the study's plot to this PNG, SVG or PDF file.",
    ),
)


@dataclass(frozen=True)
class Request:
    """The common options. `overrides` and `resources` hold only what was given."""

    protocol: str | None
    overrides: dict[str, Any]
    resources: dict[str, Any]
    as_json: bool
    code: str | None = None
    submit: bool = False
    clean: bool = False
    concurrent: int | None = None
    allocations: int | None = None
    plot: Path | None = None

    def settings(self) -> Settings:
        return settings_from_protocol(self.protocol, self.overrides)


def split_list(text: str) -> list[str]:
    """At commas, but not those within the brackets of a name such as 6-31G(d,p)."""
    return [part.strip() for part in re.split(r",(?![^()]*\))", text) if part.strip()]


def assignments(option: str, items: Sequence[str]) -> dict[str, list[str]]:
    """Of an option that is given as NAME=A,B,C."""
    pairs = [item.partition("=") for item in items]
    for key, equals, _ in pairs:
        if not equals:
            raise InputError(f"{option} {key} has no value. Write it as NAME=VALUE, as in {option} points=20.")
    return {key.strip().replace("-", "_"): split_list(value) for key, _, value in pairs}


def _basis(text: str) -> str | dict[str, str]:
    parts = [re.fullmatch(r"(?:([A-Za-z]+)\s*[=:]\s*)?(.+)", part) for part in split_list(text)]
    if not any(part and part[1] for part in parts) or (len(text) < 255 and Path(text).exists()):
        return text
    return {part[1] or "default": part[2] for part in parts if part}


def _seconds(text: str) -> float:
    if match := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        return 3600 * int(match[1]) + 60 * int(match[2]) + int(match[3])
    if match := re.fullmatch(r"(\d+\.?\d*)\s*([smhd]?)", text.lower()):
        return float(match[1]) * {"m": 60, "h": 3600, "d": 86400}.get(match[2], 1)
    raise InputError(f"--walltime {text} is not a time. Write it as 90s, 30m, 2h or 1:30:00.")


def _levels(text: str) -> list[str] | str:
    if text.strip().lower() == "all":
        return "all"
    if not re.fullmatch(r"\s*\d+\s*,\s*\d+\s*", text):
        raise InputError(f"--levels {text} is not two counts. Give occupied and unoccupied levels, as in --levels 5,5.")
    return split_list(text)


def _take(values: dict[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    convert: dict[str, Command] = {"basis": _basis, "ri_basis": _basis, "levels": _levels, "walltime": _seconds}
    given = {key: value for key in keys if (value := values.pop(key, None)) is not None}
    return {key: convert[key](value) if key in convert else value for key, value in given.items()}


def calculation_options(*groups: Sequence[Command]) -> Callable[[Command], Command]:
    """Adds the options, and hands them to the command as one `request`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def wrapper(**values: Any) -> Any:
            protocol, overrides = values.pop("protocol"), _take(values, Settings.model_fields)
            resources = Resources.parse(_take(values, Resources.model_fields)).model_dump(exclude_unset=True)
            request = Request(
                protocol,
                overrides,
                resources,
                **{key: values.pop(key) for key in Request.__annotations__ if key in values},
            )
            request.settings()
            if request.plot:
                plot_format(request.plot)
            return command(request, **values)

        for option in reversed([*PHYSICS, *RESOURCES, *(option for group in groups for option in group), JSON]):
            wrapper = option(wrapper)  # type: ignore[assignment]
        return wrapper

    return decorate
