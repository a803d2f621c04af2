"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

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
