"""What `status`, `stop`, `resume` and `send` print, and how they end."""

import asyncio
import json
import math
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import structlog

from covey.cli.terminal import exits
from covey.deploy.console import Commander, Console, changes_as_json
from covey.deploy.roster import Roster, read_roster
from covey.deploy.standing import Standing, standing_of, why_unanswered
from covey.files.errors import InputError
from covey.files.wording import abridged, counted, printable, suggest
from covey.files.yaml_file import Document
from covey.runtime.operator.messages import Answer

Command = Callable[[Commander], Awaitable[dict[str, Answer]]]


def status(path: Path, timeout: float, as_json: bool) -> int:
    console = _console(roster := read_roster(path))

    async def ask() -> dict[str, Standing]:
        async with console.joined():
            await console.wait_for_all(timeout)
            names = dict.fromkeys([*roster.robots, *roster.anchors, *console.reports])
            return {name: standing_of(console, name) for name in names}

    nodes = asyncio.run(ask())
    if as_json:
        print(json.dumps({"fleet": roster.name, "nodes": {name: one.as_json() for name, one in nodes.items()}}))
    else:
        _print_table(nodes)
        answered = sum(name in console.reports for name in roster.addresses)
        print(f"\n{printable(roster.name)}: {answered} of {counted(len(roster.addresses), 'node')} answered")
    return exits.DONE if console.reports else exits.EXPECTATION_FAILED


def stop(path: Path, names: Sequence[str], timeout: float) -> int:
    robots = _robots(roster := read_roster(path), names)
    late = "The nodes that have the stop pass it on to a robot that comes into reach."
    return _command(roster, robots, lambda it: it.stop(robots, not names, timeout), "stopped", "MAY BE MOVING", late)


def resume(path: Path, names: Sequence[str], timeout: float) -> int:
    robots = _robots(roster := read_roster(path), names)
    return _command(roster, robots, lambda it: it.resume(robots, not names, timeout), "resumed", "may still stand")


def send(path: Path, names: Sequence[str], goal: str | None, assignments: Sequence[str], timeout: float) -> int:
    from covey.deploy.fleet import load_fleet

    changes, file = _changes(goal, assignments), load_fleet(path)
    robots = [name for name in _robots(file.roster, names) if file.fleet.behaviour_of(name)]
    for name in (name for name in names if name not in robots):
        raise InputError(f"--id {name}", "has no behaviour, so it takes no goal", "give it one in the fleet file")
    if not robots:
        raise InputError(path, "no robot has a behaviour", "give them waypoints, a mission or a behaviour")
    return _command(file.roster, robots, lambda it: it.send(robots, changes, timeout), "sent", "may go on as before")


def _command(roster: Roster, robots: Sequence[str], command: Command, done: str, risk: str, advice: str = "") -> int:
    console = _console(roster)
    commander = console.commander()

    async def give() -> tuple[dict[str, Answer], dict[str, str]]:
        async with console.joined():
            answers = await command(commander)
            return answers, {name: why_unanswered(console, name) for name in robots if name not in answers}

    answers, missing = asyncio.run(give())
    refusals = {name: one.send_refusal for name, one in answers.items() if one.send_refusal and done == "sent"}
    taken = [name for name in robots if name in answers and name not in refusals]
    if taken:
        print(f"{done}: {', '.join(taken)}")
    if held := [name for name in taken if answers[name].held and done == "sent"]:
        print(f"note: {abridged(held)} will stand until covey resume")
    for name in taken:
        if cause := answers[name].unsaved:
            print(f"note: {name} may forget this at a restart, for its orders are not saved: {printable(cause)}")
    for name, cause in refusals.items():
        exits.complain(f"{name} refused: {cause}")
    for names, cause in _grouped(missing.items()):
        exits.complain(f"{names} did not confirm, and {risk}: {cause}")
    if missing and advice and console.reports:
        print(advice)
    return exits.EXPECTATION_FAILED if missing or refusals else exits.DONE


def _console(roster: Roster) -> Console:
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())  # what the bus would log is told in its place
    return Console(roster)


def _robots(roster: Roster, names: Sequence[str]) -> list[str]:
    for name in (name for name in names if name not in roster.robots):
        cause = "is an anchor" if name in roster.anchors else "the fleet has no such robot"
        raise InputError(f"--id {name}", cause, suggest(name, roster.robots))
    if not roster.robots:
        raise InputError(roster.name, "has no robots", "name the file of a fleet that has")
    return list(dict.fromkeys(names)) or roster.robots


def _changes(goal: str | None, assignments: Sequence[str]) -> dict[str, Any]:
    document = Document("--set", {}, {})
    for assignment in assignments:
        document.override(assignment)
    if goal is not None:
        try:
            place = [float(part) for part in goal.split(",")]
        except ValueError:
            place = []
        if len(place) not in (2, 3) or not all(map(math.isfinite, place)):
            raise InputError(f"--goal {goal}", "is not X,Y", "write, for example, --goal 12.5,-3")
        document.data["goal"] = place
    if not document.data:
        raise InputError("covey send", "there is nothing to send", "give --goal X,Y or --set KEY=VALUE")
    changes_as_json(document.data)
    return document.data


def _print_table(nodes: Mapping[str, Standing]) -> None:
    rows: list[tuple[str, ...]] = [("node", "status", "sigma", "position", "stop", "devices", "peers")]
    for name, (state, health, _) in nodes.items():
        cells: tuple[str, ...] = ("",) * 5
        if health:
            devices = (f"{one.role} {one.summary}" for one in health.devices)
            cells = (
                "" if health.sigma is None else f"{health.sigma:.2f} m",
                ", ".join(f"{part:z.1f}" for part in health.position or ()),
                health.stop_reason or "",
                ", ".join(devices),
                abridged(health.peers, 8) or "none",
            )
        rows.append((printable(name), printable(state), *map(printable, cells)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    if notes := _grouped((name, note) for name, one in nodes.items() for note in one.notes):
        print("", *(printable(f"{names}: {note}") for names, note in notes), sep="\n")


def _grouped(notes: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Join the names of those that have the same note."""
    names: dict[str, list[str]] = {}
    for name, note in notes:
        names.setdefault(note, []).append(name)
    return [(", ".join(some), note) for note, some in names.items()]
