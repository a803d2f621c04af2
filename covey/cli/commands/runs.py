"""Commands that run a swarm, and show it."""

from pathlib import Path
from typing import Annotated

import typer

from covey.cli.commands.options import Out, Overrides, Overwrite, Record, ScenarioName
from covey.cli.exits import plain_errors
from covey.files.errors import InputError

commands = typer.Typer()


@commands.command()
def run(
    scenario: ScenarioName,
    overrides: Overrides = None,
    out: Out = None,
    overwrite: Overwrite = False,
    record: Record = True,
    speed: Annotated[float, typer.Option(metavar="X", help="Scenario seconds per second.")] = 1.0,
) -> None:
    """Emulate a swarm: a process per node, real ZeroMQ and real drivers."""
    with plain_errors():
        from covey.cli import runs

        if not 0.01 <= speed <= 100:
            raise InputError("--speed", f"{speed:g} is out of range", "give a number from 0.01 to 100")
        raise typer.Exit(runs.emulate(scenario, overrides or [], runs.Output(out, overwrite, record), speed))


@commands.command()
def sim(
    scenario: ScenarioName,
    overrides: Overrides = None,
    out: Out = None,
    overwrite: Overwrite = False,
    record: Record = True,
) -> None:
    """Run the same nodes on virtual time: fast, and repeatable bit for bit."""
    with plain_errors():
        from covey.cli import runs

        raise typer.Exit(runs.simulate(scenario, overrides or [], runs.Output(out, overwrite, record)))


@commands.command()
def replay(
    folder: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A result folder, a log folder or an MRCLAM data set.")
    ],
    overrides: Overrides = None,
    out: Out = None,
    overwrite: Overwrite = False,
    record: Record = True,
) -> None:
    """Run the same nodes on recorded data."""
    with plain_errors():
        from covey.cli import runs

        raise typer.Exit(runs.replay(folder, overrides or [], runs.Output(out, overwrite, record)))
