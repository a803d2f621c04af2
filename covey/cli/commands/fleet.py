"""Commands for physical robots."""

from typing import Annotated

import typer

from covey.cli.commands.options import Overrides
from covey.cli.exits import plain_errors

commands = typer.Typer()


@commands.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A scenario file.")], overrides: Overrides = None
) -> None:
    """Validate a scenario without running it."""
    with plain_errors():
        from covey.cli.summary import describe
        from covey.scenarios.loading import load_scenario, plan_scenario

        plan = plan_scenario(load_scenario(file, overrides or []))
        print(f"{file} is valid: {describe(plan)}", *(f"note: {note}" for note in plan.notes), sep="\n")
