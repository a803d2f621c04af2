"""Commands that run a swarm, and show it."""

from pathlib import Path
from typing import Annotated

import typer

from covey.cli.commands.options import Out, Overrides, Overwrite, Record, ScenarioName
from covey.cli.terminal.exits import interrupt_on_signals, plain_errors
from covey.files.errors import InputError

commands = typer.Typer()

Port = Annotated[
    int | None,
    typer.Option(metavar="N", help="The page's port on 127.0.0.1; 0 for any.", show_default="8080, or the next free"),
]


@commands.command()
def run(
    scenario: ScenarioName,
    overrides: Overrides = None,
    out: Out = None,
    overwrite: Overwrite = False,
    record: Record = True,
    speed: Annotated[float, typer.Option(metavar="X", help="Scenario seconds per second.")] = 1.0,
    view: Annotated[bool, typer.Option("--view", help="Serve the live page, with its buttons for faults.")] = False,
    port: Port = None,
) -> None:
    """Emulate a swarm: a process per node, real ZeroMQ and real drivers."""
    with plain_errors():
        interrupt_on_signals()
        from covey.api.conduct import Output
        from covey.cli import runs

        if not 0.01 <= speed <= 100:
            raise InputError("--speed", f"{speed:g} is out of range", "give a number from 0.01 to 100")
        if port is not None and not view:
            raise InputError("--port", "is the port of the live page", "add --view")
        output = Output(out, overwrite, record)
        raise typer.Exit(runs.emulate(scenario, overrides or [], output, speed, view, _checked(port)))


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
        interrupt_on_signals()
        from covey.api.conduct import Output
        from covey.cli import runs

        raise typer.Exit(runs.simulate(scenario, overrides or [], Output(out, overwrite, record)))


@commands.command()
def replay(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            help="A result, a log folder, a ROS bag or its YAML file, robots' recordings, or an MRCLAM data set.",
        ),
    ],
    overrides: Overrides = None,
    out: Out = None,
    overwrite: Overwrite = False,
    record: Record = True,
) -> None:
    """Run the same nodes on recorded data."""
    with plain_errors():
        interrupt_on_signals()
        from covey.api.conduct import Output
        from covey.cli import runs

        raise typer.Exit(runs.replay(folder, overrides or [], Output(out, overwrite, record)))


@commands.command()
def view(
    target: Annotated[Path, typer.Argument(metavar="RESULT_OR_FLEET", help="A result folder, or a fleet file.")],
    port: Port = None,
) -> None:
    """Serve the 3-D page of a finished run or a live fleet."""
    with plain_errors():
        from covey.cli.view import view

        view(target, _checked(port))


def _checked(port: int | None) -> int | None:
    if port is not None and not 0 <= port <= 65535:
        raise InputError("--port", f"{port} is out of range", "give a number from 0 to 65535")
    return port
