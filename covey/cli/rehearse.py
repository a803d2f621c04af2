"""`covey rehearse`: what it sets up, and what it prints."""

import asyncio
import math
import shlex
import sys
from pathlib import Path

from covey.cli.terminal import exits
from covey.deploy.fleet import FleetFile
from covey.experiments.runners.crashes import RunBroke
from covey.experiments.runners.rehearsal.performance import Performance
from covey.experiments.runners.rehearsal.scene import scene_of
from covey.experiments.runners.rehearsal.stage import Played, Stage
from covey.experiments.runners.rehearsal.stand_in import write_stand_in
from covey.files.errors import InputError
from covey.files.folders import ELSEWHERE, making, new_folder
from covey.runtime.warm_up import warm_up

LINE_PERIOD = 5.0  # s


def rehearse(file: FleetFile, out: Path | None, by_hand: list[str], duration: float | None, seed: int) -> int:
    """On a copy of the fleet that fits this machine."""
    for name in by_hand:
        file.member(name)
    file.check_code(list(file.fleet.nodes))
    scene_of(file, seed)  # so that an error names the user's own file
    if out and out.exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(out, "is not empty", ELSEWHERE)
    folder = out or new_folder(f"{file.fleet.name}-rehearsal")
    with making(folder):
        folder.mkdir(parents=True, exist_ok=True)
    copy = write_stand_in(file, folder)
    print("loading the kernels; a first run compiles them, for about a minute", file=sys.stderr)
    for name in copy.fleet.agents:
        copy.require_extras(name)
        warm_up(copy.settings(name))
    stage = Stage(copy, seed)

    path = shlex.quote(str(copy.path))
    hints = [f"covey node {path} --id {name}" for name in by_hand]
    hints += [f"covey doctor {path} --id {(by_hand or copy.fleet.agents)[0]}", f"covey view {path}"]
    print("Meanwhile, in another terminal:", *hints, sep="\n  ", file=sys.stderr)
    started = [name for name in copy.fleet.addresses if name not in by_hand]
    status = _perform(copy, stage, started, duration or (math.inf if by_hand else 30.0))
    print(f"\nThe nodes' logs and recordings are in {folder}")
    return status


def play_devices(file: FleetFile, duration: float | None, seed: int) -> int:
    """At the very paths that the file names."""
    file.check_code(file.fleet.agents)
    return _perform(file, Stage(file, seed), [], duration or math.inf)


def _perform(file: FleetFile, stage: Stage, started: list[str], duration: float) -> int:
    next_line, last = 0.0, dict[str, str]()

    def show(t: float) -> None:
        nonlocal next_line
        last.update({name: robot.status for name, robot in stage.robots.items()})
        if t >= next_line:
            next_line += LINE_PERIOD
            print(f"{t:5.0f} s  " + "; ".join(_brief(*item) for item in stage.robots.items()), file=sys.stderr)

    status = None
    try:
        asyncio.run(Performance(file, stage, started).run(duration, show))
    except (KeyboardInterrupt, asyncio.CancelledError):
        status = exits.INTERRUPTED
    except RunBroke as error:
        exits.complain(str(error))
        status = exits.BROKE
    tracking = sum(state == "tracking" for state in last.values())
    print(f"{file.fleet.name}: {tracking} of {len(stage.robots)} agents were tracking at the end\n")
    width = max(map(len, ["agent", *last]))
    print(f"  {'agent':<{width}}  {'status':<15}  error     claimed")
    for name, state in last.items():
        robot = stage.robots[name]
        figures = f"{robot.error:.2f} m  ± {robot.sigma:.2f} m" if robot.pose else ""
        print(f"  {name:<{width}}  {state:<15}  {figures}")
    return status or (exits.DONE if tracking == len(last) else exits.EXPECTATION_FAILED)


def _brief(name: str, robot: Played) -> str:
    return f"{name} {robot.status}" + (f", {robot.error:.2f} m off" if robot.status == "tracking" else "")
