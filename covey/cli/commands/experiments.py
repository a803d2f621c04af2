"""Commands that run a scenario many times."""

import typer

commands = typer.Typer()
