"""Commands that work out a map or a layout from files."""

from pathlib import Path
from typing import Annotated

import typer

from covey.cli.commands.options import Out, Overwrite
from covey.cli.terminal.exits import plain_errors
from covey.files.extras import require_extra

commands = typer.Typer()


@commands.command()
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


@commands.command()
def survey(
    ranges: Annotated[Path, typer.Argument(metavar="RANGES.csv", help="A table with the columns id, peer and range.")],
    heights: Annotated[Path | None, typer.Option(metavar="FILE", help="A table with the columns id and z.")] = None,
    height: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=Z", help="One anchor's height; or just Z, for the rest. Repeatable."),
    ] = None,
    only: Annotated[str, typer.Option(metavar="A,B,...", help="The anchors, if the file has robots too.")] = "",
    frame: Annotated[
        str, typer.Option(metavar="A,B,C", help="The anchors at the origin, on the x axis, and to its left.")
    ] = "",
    mirror: Annotated[bool, typer.Option("--mirror", help="The third of those is to the right.")] = False,
    offset: Annotated[str, typer.Option(metavar="M", help="What every range reads too long by.")] = "0",
    noise: Annotated[
        str | None, typer.Option(metavar="M", help="A range's noise, if too few are repeated to show it.")
    ] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print a log folder's anchors.csv instead.")] = False,
) -> None:
    """Place anchors from the ranges between them, as lines for a fleet file."""
    with plain_errors():
        from covey.cli.survey import Options, survey_file

        survey_file(ranges, Options(heights, height or (), only, frame, mirror, noise, offset, csv))
