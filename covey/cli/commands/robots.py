"""Commands for physical robots."""

from pathlib import Path
from typing import Annotated

import typer

from covey.cli.commands.options import Out, Overrides, Overwrite
from covey.cli.terminal.exits import plain_errors
from covey.files.errors import InputError

commands = typer.Typer()

FleetPath = Annotated[Path, typer.Argument(metavar="FLEET", help="A fleet file.")]
NodeName = Annotated[str, typer.Option("--id", metavar="NAME", help="The node's name in the fleet file.")]


@commands.command()
def rehearse(
    fleet: FleetPath,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help="How long it runs.", show_default="30, or until Ctrl-C if you start nodes"),
    ] = None,
    by_hand: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Leave this node for you to start. Repeatable.")
    ] = None,
    devices_only: Annotated[
        bool, typer.Option("--devices-only", help="Start no node, and put the ports at the file's own paths.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Fixes the robots' paths and the noise.")] = 1,
    overrides: Overrides = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Try a fleet file on this machine, with emulated devices and its faults."""
    with plain_errors():
        from covey.cli import rehearse as rehearsal
        from covey.deploy.fleet import load_fleet

        if duration is not None and not duration > 0:
            raise InputError("--duration", f"{duration:g} is out of range", "give seconds, over 0")
        file = load_fleet(fleet, overrides or [])
        raise typer.Exit(rehearsal.rehearse(file, out, overwrite, by_hand or [], devices_only, duration, seed))


@commands.command()
def deploy(
    fleet: FleetPath,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the bundles.", show_default="bundles/ beside FLEET")
    ] = None,
    revoke: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Destroy this node's key. Repeatable.")
    ] = None,
) -> None:
    """Write the keys, and a bundle to install on each robot."""
    with plain_errors():
        from covey.cli.deployment import deploy_fleet
        from covey.deploy.fleet import load_fleet

        deploy_fleet(load_fleet(fleet), out, revoke or [])


@commands.command()
def node(fleet: FleetPath, name: NodeName, overrides: Overrides = None) -> None:
    """Run one node on a physical robot or anchor."""
    with plain_errors():
        from covey.cli.deployment import run_node
        from covey.deploy.fleet import load_fleet

        raise typer.Exit(run_node(load_fleet(fleet, overrides or []), name))


@commands.command()
def doctor(fleet: FleetPath, name: NodeName, overrides: Overrides = None) -> None:
    """Check a node's ports, rates, keys and peers, and say how to fix each."""
    with plain_errors():
        from covey.cli.deployment import run_doctor
        from covey.deploy.fleet import load_fleet

        raise typer.Exit(run_doctor(load_fleet(fleet, overrides or []), name))
