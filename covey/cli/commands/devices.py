"""Commands for one device."""

from pathlib import Path
from typing import Annotated

import typer

from covey.cli.terminal.exits import plain_errors

commands = typer.Typer()


@commands.command()
def decode(
    protocol: Annotated[
        str,
        typer.Argument(
            metavar="PROTOCOL",
            help="xsens, witmotion, vectornav, linktrack, dwm1001, timestamps, rplidar, ld06, or FILE.py:CLASS.",
        ),
    ],
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A serial port, or a file of raw bytes or hex text.")
    ],
    baud: Annotated[
        int | None, typer.Option(min=1, max=20_000_000, help="For a serial port.", show_default="the protocol's")
    ] = None,
    handshake: Annotated[bool, typer.Option(help="Whether to start a device on a serial port, or only listen.")] = True,
) -> None:
    """Print a device's samples as JSON Lines."""
    with plain_errors():
        from covey.cli.decode import print_samples

        print_samples(protocol, source, baud, handshake)
