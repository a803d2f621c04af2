"""The commands and their options."""

from pathlib import Path
from typing import Annotated

import typer

from covey import __version__
from covey.cli.exits import plain_errors
from covey.files.errors import InputError
from covey.files.extras import require_extra

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A file, or a shipped scenario such as demo.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a setting, by its dotted key. Repeatable."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The result folder.", show_default="a new one in results/")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")]
Record = Annotated[bool, typer.Option(help="Record every node's inputs, for covey replay.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"covey {__version__}")
        raise typer.Exit


@app.callback()
def covey(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A runtime for robot swarms with no GPS, no server and a bad radio. Start with: covey run demo"""


@app.command()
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


@app.command()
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


@app.command()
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


@app.command()
def merge(
    graphs: Annotated[
        list[Path], typer.Argument(metavar="GRAPH...", help="A g2o file per robot. The first gives the frame.")
    ],
    links: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A g2o file of links, unless the robots' files hold them.")
    ] = None,
    out: Out = None,
    overwrite: Overwrite = False,
    covariances: Annotated[bool, typer.Option("--covariances", help="Write each pose's covariance too.")] = False,
) -> None:
    """Merge robots' pose graphs, and reject the false links between them."""
    with plain_errors():
        require_extra("slam", "gtsam", "merge")
        from covey.cli.merge import merge_files

        raise typer.Exit(merge_files(graphs, links, out, overwrite, covariances))


@app.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A scenario file.")], overrides: Overrides = None
) -> None:
    """Validate a scenario without running it."""
    with plain_errors():
        from covey.cli.summary import describe
        from covey.scenarios.loading import load_scenario, plan_scenario

        plan = plan_scenario(load_scenario(file, overrides or []))
        print(f"{file} is valid: {describe(plan)}", *(f"note: {note}" for note in plan.notes), sep="\n")


@app.command()
def decode(
    protocol: Annotated[str, typer.Argument(metavar="PROTOCOL", help="xsens, linktrack, timestamps or ld06.")],
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A serial port, or a file of raw bytes or hex text.")
    ],
    baud: Annotated[int | None, typer.Option(min=1, help="For a serial port.", show_default="the protocol's")] = None,
) -> None:
    """Print a device's samples as JSON Lines."""
    with plain_errors():
        from covey.cli.decode import print_samples

        print_samples(protocol, source, baud)
