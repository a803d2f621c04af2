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
            help="xsens, witmotion, vectornav, linktrack, dwm1001, dwm3001, mauwb, pattern, timestamps, rplidar, ld06, "
            "or FILE.py:CLASS.",
        ),
    ],
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A serial port, or a file of raw bytes or hex text.")
    ],
    baud: Annotated[
        int | None, typer.Option(min=1, max=20_000_000, help="For a serial port.", show_default="the protocol's")
    ] = None,
    handshake: Annotated[bool, typer.Option(help="Whether to start a device on a serial port, or only listen.")] = True,
    pattern: Annotated[
        str | None, typer.Option(metavar="TEXT", help="For pattern: a line, as in '{peer},{range:cm}'.")
    ] = None,
    own: Annotated[str | None, typer.Option("--id", metavar="ID", help="For dwm3001 and mauwb: the tag's id.")] = None,
    peers: Annotated[
        list[str] | None, typer.Option("--peer", metavar="ID", help="For dwm3001: an anchor's id. Repeatable.")
    ] = None,
) -> None:
    """Print a device's samples as JSON Lines."""
    with plain_errors():
        from covey.cli.decode import print_samples, radio_setup

        print_samples(protocol, source, baud, handshake, radio_setup(protocol, own, peers or [], pattern))
