"""The `covey` command."""

from typing import Annotated

import typer

from covey import __version__
from covey.cli.commands import devices, experiments, files, geometry, robots, runs

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for subject in (runs, experiments, files, robots, devices, geometry):
    app.add_typer(subject.commands)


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
