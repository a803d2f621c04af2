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
Robots = Annotated[
    list[str] | None, typer.Option("--id", metavar="NAME", help="This robot alone. Repeatable.", show_default="all")
]
Timeout = Annotated[float, typer.Option(metavar="S", help="How long to wait for those that have not answered.")]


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
    wheels: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]ARCH", help="Gather the dependencies for aarch64 or x86_64, for robots with no internet."
        ),
    ] = None,
    python: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]X.Y", help="The robots' Python, for that.", show_default="3.11")
    ] = None,
) -> None:
    """Write the keys, and a bundle to install on each robot."""
    with plain_errors():
        from covey.cli.deployment import deploy_fleet
        from covey.deploy.fleet import load_fleet

        deploy_fleet(load_fleet(fleet), out, revoke or [], wheels or [], python or [])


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


@commands.command()
def status(
    fleet: FleetPath,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    timeout: Timeout = 5.0,
) -> None:
    """Show each node's status, uncertainty, devices, peers and diagnoses."""
    with plain_errors():
        from covey.cli import operating

        raise typer.Exit(operating.status(fleet, _checked_timeout(timeout), as_json))


@commands.command()
def stop(fleet: FleetPath, names: Robots = None, timeout: Timeout = 5.0) -> None:
    """Stop the robots until covey resume. It is no substitute for a hardware stop."""
    with plain_errors():
        from covey.cli import operating

        raise typer.Exit(operating.stop(fleet, names or [], _checked_timeout(timeout)))


@commands.command()
def resume(fleet: FleetPath, names: Robots = None, timeout: Timeout = 5.0) -> None:
    """Let stopped robots drive on."""
    with plain_errors():
        from covey.cli import operating

        raise typer.Exit(operating.resume(fleet, names or [], _checked_timeout(timeout)))


@commands.command()
def send(
    fleet: FleetPath,
    goal: Annotated[str | None, typer.Option(metavar="X,Y", help="Where they are to go, in metres.")] = None,
    options: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a behaviour's option. Repeatable.")
    ] = None,
    names: Robots = None,
    timeout: Timeout = 5.0,
) -> None:
    """Give running robots a new goal, or new options."""
    with plain_errors():
        from covey.cli import operating

        raise typer.Exit(operating.send(fleet, names or [], goal, options or [], _checked_timeout(timeout)))


def _checked_timeout(seconds: float) -> float:
    if not seconds > 0:
        raise InputError("--timeout", f"{seconds:g} is out of range", "give seconds, over 0")
    return seconds
