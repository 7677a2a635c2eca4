"""`lowgw plan`."""

from __future__ import annotations

from typing import Any

import click

from ..engine.runtime.machine import available_cores
from ..engine.runtime.resources import Resources
from ..results.tables import Table
from .options import ALLOCATIONS, Request, calculation_options
from .output import duration, print_json, print_table
from .run import prepare_file


@click.command()
@click.argument("inputs", metavar="STRUCTURE...", nargs=-1, required=True)
@click.option("--relax", is_flag=True, help="For a list: count the relaxations too.")
@calculation_options(
    (ALLOCATIONS, click.option("--code", metavar="LABEL", help="For a list: take the machines of this computer."))
)
def plan(request: Request, inputs: tuple[str, ...], relax: bool) -> None:
    """Predict sizes, algorithm, and memory, disk and time per stage. Computes nothing.

    For a list, as `lowgw batch` takes it, predict the core-hours, the disk and the allocations.
    """
    from .plan_list import is_list, plan_list

    if relax or request.code or is_list(inputs, request):
        return plan_list(request, inputs, relax)
    from ..engine.plan import Plan, matrix_product_rate
    from ..engine.resolution import chi0_choices

    molecule, prepared = prepare_file(request, inputs[0])
    *smaller, model = (Plan(one.job(resources=Resources.parse(request.resources))) for one in prepared.runs)
    numerics, cores = model.job.resolved, min(available_cores(), model.ranks * model.threads)
    rate = matrix_product_rate(cores) / cores * model.threads
    flops = model.flops()
    stages = {
        stage: {
            "flops": flops[stage],
            "seconds": cost.seconds(rate),
            "memory_mb": cost.memory / 2**20,
            "least_memory_mb": cost.least_memory / 2**20,
            "disk_mb": cost.disk / 2**20,
            "groups": cost.groups,
            **{f"{name}_mb": 8 * getattr(cost.work, name) / 2**20 for name in ("sent", "read", "written")},
        }
        for stage, cost in model.stages.items()
    }
    warnings = [
        f"The {stage} stage needs {cost['least_memory_mb']:,.0f} MB per rank, which is more than the budget."
        for stage, cost in stages.items()
        if cost["least_memory_mb"] * 2**20 > model.budget
    ]
    if smaller:
        sets, seconds = (
            [one.resolved["basis"] for one in prepared.parts],
            sum(c.seconds(rate) for c in smaller[0].stages.values()),
        )
        warnings.append(f"This is the plan for {sets[1]}. The run in {sets[0]} adds {duration(seconds)}.")
    document: dict[str, Any] = {
        "schema": 1,
        "formula": molecule.formula,
        "atoms": len(molecule.symbols),
        "electrons": prepared.resolved["electrons"],
        "functions": int(model.sizes.functions),
        "ri_functions": int(model.sizes.ri_functions),
        "integrals": int(model.sizes.integrals),
        "occupancy": model.sizes.pattern.occupancy,
        "algorithm": numerics.algorithm,
        "numerics": {name: {"setting": value} for name, value in numerics.switched_on().items()},
        "chi0_flops": chi0_choices(model.sizes),
        "ranks": model.ranks,
        "threads": model.threads,
        "memory_mb": model.budget / 2**20,
        "disk_mb": model.disk() / 2**20,
        "stages": stages,
        "settings": prepared.resolved,
        "warnings": prepared.warnings + warnings,
    }
    if request.as_json:
        return print_json(document)
    click.echo(
        "{formula}: {atoms} atoms, {electrons} electrons, {functions} AOs, {ri_functions} RI functions\n"
        "Three-centre integrals: {integrals:.2e}, which is {occupancy:.0%} of all\n"
        "Algorithm: {algorithm}; χ⁰ takes ".format(**document)
        + ", ".join(f"{count:.1e} flops by {name}" for name, count in document["chi0_flops"].items())
    )
    settings = (name if value is True else f"{name} {value}" for name, value in numerics.switched_on().items())
    click.echo(f"Approximations: {', '.join(settings) or 'none'}")
    rows = [
        [
            stage,
            f"{cost['flops']:.1e}",
            *(f"{cost[key]:,.0f}" for key in ("least_memory_mb", "memory_mb", "disk_mb")),
            duration(cost["seconds"]),
        ]
        for stage, cost in stages.items()
    ]
    title = f"Predicted for {model.ranks} rank(s) of {model.threads} thread(s), on cores like this machine's"
    print_table(Table(title, ["Stage", "Flops", "Least MB/rank", "MB/rank", "Disk MB", "Time"], rows))
    for warning in document["warnings"]:
        click.echo(f"Warning: {warning}")
    return None
