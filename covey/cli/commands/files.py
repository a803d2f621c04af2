"""Commands for writing a scenario or a fleet file."""

import json
from pathlib import Path
from typing import Annotated

import typer

from covey.cli.commands.options import Overrides
from covey.cli.terminal.exits import plain_errors
from covey.files.errors import InputError

commands = typer.Typer()


@commands.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A scenario or a fleet file.")],
    overrides: Overrides = None,
) -> None:
    """Validate a scenario or a fleet file without running it."""
    with plain_errors():
        from covey.cli.deployment import describe_fleet
        from covey.cli.terminal.summary import describe
        from covey.deploy.fleet import is_fleet_file, load_fleet
        from covey.experiments.planning.of_scenario import plan_scenario
        from covey.scenarios.loading.scenario import load_scenario

        if is_fleet_file(Path(file)):
            fleet = load_fleet(Path(file), overrides or [])
            fleet.check_code(list(fleet.fleet.nodes), modules=False)
            description, notes = describe_fleet(fleet), fleet.notes()
        else:
            plan = plan_scenario(load_scenario(file, overrides or []))
            description, notes = describe(plan), plan.notes
        print(f"{file} is valid: {description}", *(f"note: {note}" for note in notes), sep="\n")


@commands.command()
def schema(kind: Annotated[str, typer.Argument(metavar="KIND", help="scenario or fleet.")]) -> None:
    """Print a JSON Schema, for an editor's completion."""
    with plain_errors():
        from covey.deploy.schema import Fleet
        from covey.files.json_schema import json_schema
        from covey.scenarios.schema import Scenario

        models: dict[str, type[Scenario | Fleet]] = {"scenario": Scenario, "fleet": Fleet}
        if kind not in models:
            raise InputError(kind, "is no kind of file", "give scenario or fleet")
        print(json.dumps(json_schema(models[kind]), indent=1))
