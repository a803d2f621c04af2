"""Commands that run a scenario many times."""

from pathlib import Path
from typing import Annotated, Any

import typer

from covey.cli.commands.options import Out, Overrides, Overwrite, ScenarioName
from covey.cli.terminal.exits import plain_errors
from covey.files.errors import InputError

commands = typer.Typer()

MAX_JOBS = 1024

Jobs = Annotated[
    int | None, typer.Option(metavar="N", help="How many runs go at once on this machine.", show_default="one a core")
]


@commands.command()
def sweep(
    scenario: Annotated[
        str,
        typer.Argument(metavar="SCENARIO", help="A scenario, as for covey sim; or a recording, as for covey replay."),
    ],
    seeds: Annotated[
        str, typer.Option(metavar="A..B", help="Seeds and ranges of them, such as 1..20 or 3,7.")
    ] = "1..10",
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Run each of these values of a setting. Repeatable.")
    ] = None,
    overrides: Overrides = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A metric to show and plot. Repeatable.", show_default="those of expect"),
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.", show_default="this machine's cores")
    ] = None,
    jobs: Jobs = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder. A sweep in it is resumed.", show_default="a new one in results/"),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a scenario or a recording over many seeds and settings, on this machine or a Dask cluster."""
    with plain_errors():
        from covey.files.extras import require_extra

        _within("--jobs", jobs, 1, MAX_JOBS)
        if jobs and cluster is not None:
            raise InputError("--jobs", "does not go with --cluster", "the cluster's workers set the pace")
        if cluster is not None and not cluster.strip():
            raise InputError("--cluster", "is empty", "give a scheduler's address, or leave it out")
        if cluster is not None:
            require_extra("cluster", "distributed", "--cluster")
        from covey.cli.sweep import sweep
        from covey.experiments.sweep.grid import Grid

        grid = Grid(scenario, overrides or [], vary or [], seeds)
        raise typer.Exit(sweep(grid, metric or [], address=cluster, jobs=jobs, out=out, overwrite=overwrite))


def _limit(metavar: str, text: str, *names: str, default: str | bool = True) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=default, rich_help_panel="Limits")


@commands.command()
def hunt(
    scenario: ScenarioName,
    tries: Annotated[int, typer.Option(metavar="N", help="How many schedules to try at the most.")] = 200,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Fixes the schedules.", show_default="the scenario's")
    ] = None,
    overrides: Overrides = None,
    out: Out = None,
    overwrite: Overwrite = False,
    jobs: Jobs = None,
    kinds: Annotated[str, _limit("A,B", "The kinds of fault.", default="all but shadow, carry and obstacle")] = "",
    nodes: Annotated[str, _limit("A,B", "The nodes that a fault may strike.", default="all")] = "",
    faults: Annotated[int, _limit("N", "The most faults that one try adds.")] = 3,
    start: Annotated[str, _limit("TIME", "No fault starts earlier.", "--from")] = "0",
    until: Annotated[str | None, _limit("TIME", "Every fault is over by then.", default="the end")] = None,
    longest: Annotated[str | None, _limit("TIME", "The longest that one lasts.", default="to the end")] = None,
    loss: Annotated[str, _limit("SHARE", "The most messages lost, or damaged.")] = "0.9",
    latency: Annotated[str, _limit("TIME", "The longest mean delay.")] = "1",
    outliers: Annotated[str, _limit("SHARE", "The largest share of outliers among the ranges.")] = "0.3",
    offset: Annotated[str, _limit("LENGTH", "The farthest that a lie is off, or a robot is carried.")] = "5",
) -> None:
    """Search for faults that break a scenario's expect, and shrink them to minimal.yaml."""
    with plain_errors():
        from covey.cli.hunt import hunt
        from covey.experiments.hunt.schedules import Limits
        from covey.files.units import LENGTH, SHARE, TIME
        from covey.scenarios.schema import MAX_DURATION, MAX_FAULTS

        _within("--tries", tries, 1, 1_000_000)
        _within("--jobs", jobs, 1, MAX_JOBS)
        _within("--faults", faults, 1, MAX_FAULTS)
        limits = Limits(
            kinds=_words(kinds),
            nodes=_words(nodes),
            faults=faults,
            start=_quantity("--from", start, TIME, 0, MAX_DURATION),
            until=None if until is None else _quantity("--until", until, TIME, 0, MAX_DURATION),
            longest=None if longest is None else _quantity("--longest", longest, TIME, 0.1, MAX_DURATION),
            loss=_quantity("--loss", loss, SHARE, 0, 1),
            latency=_quantity("--latency", latency, TIME, 0, 60),
            outliers=_quantity("--outliers", outliers, SHARE, 0, 1),
            offset=_quantity("--offset", offset, LENGTH, 0, 1000),
        )
        status = hunt(
            scenario, overrides or [], limits, tries=tries, seed=seed, jobs=jobs, out=out, overwrite=overwrite
        )
        raise typer.Exit(status)


def _words(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text.replace(",", " ").split()))


def _within(option: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(option, f"{value} is out of range", f"give a number from {low:.10g} to {high:.10g}")


def _quantity(option: str, text: str, units: dict[str, float], low: float, high: float) -> float:
    from covey.files.units import to_si

    try:
        value = to_si(text, units)
    except ValueError as error:
        raise InputError(option, f"{error} (it is '{text[:40]}')") from None
    assert isinstance(value, float)
    _within(option, value, low, high)
    return value
