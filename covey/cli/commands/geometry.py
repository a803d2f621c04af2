"""Commands that work out a map or a layout from files."""

from pathlib import Path
from typing import Annotated

import typer

from covey.cli.commands.options import Out, Overwrite
from covey.cli.exits import plain_errors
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
