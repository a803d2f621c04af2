"""Commands that run a swarm, and show it."""

from pathlib import Path
from typing import Annotated

import typer

from covey.cli.commands.options import Out, Overrides, Overwrite, Record, ScenarioName
from covey.cli.terminal.exits import interrupt_on_signals, plain_errors
from covey.files.errors import InputError
from covey.files.extras import require_extra

commands = typer.Typer()

Port = Annotated[
    int | None,
    typer.Option(metavar="N", help="The page's port on 127.0.0.1; 0 for any.", show_default="8080, or the next free"),
]
Recording = Annotated[
    Path,
    typer.Argument(
        metavar="INPUT",
        help="A result, a log folder, a ROS bag or its YAML file, robots' recordings, or an MRCLAM data set.",
    ),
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
    folder: Recording,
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
def smooth(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result folder that has its recordings.")],
) -> None:
    """Work out the best tracks with hindsight, into RESULT/smoothed/."""
    with plain_errors():
        interrupt_on_signals()
        require_extra("slam", "gtsam", "covey smooth")
        from covey.cli import hindsight

        raise typer.Exit(hindsight.smooth(result))


@commands.command()
def export(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result folder.")],
    to: Annotated[str, typer.Option(metavar="mcap|csv", help="RESULT/export.mcap, or RESULT/export/.")] = "mcap",
) -> None:
    """Write a result as an MCAP file for Foxglove, or its inputs as a log folder."""
    with plain_errors():
        interrupt_on_signals()
        from covey.cli.export import export

        raise typer.Exit(export(result, to))


@commands.command()
def tune(recording: Recording, overrides: Overrides = None) -> None:
    """Print the noise and the offsets that a recording shows, as lines for covey.yaml. It needs no truth."""
    with plain_errors():
        interrupt_on_signals()
        from covey.cli import hindsight

        raise typer.Exit(hindsight.tune(recording, overrides or []))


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
