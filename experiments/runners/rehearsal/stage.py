"""Plays a fleet's robots in real time: their devices on ptys, and their own software on the local sockets."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import zmq

from covey.agents.behaviours.host import STOP
from covey.agents.events import Drive
from covey.bus.transport import Context, Publisher, Subscriber
from covey.deploy.fleet import FleetFile
from covey.experiments.runners.rehearsal.scene import scenario_names, scene_of
from covey.files.settings import SettingError, placing_errors
from covey.scenarios.faults.timetable import Timetable
from covey.sensors import local_messages
from covey.sensors.samples import Command
from covey.simulator.devices.rig import Rig
from covey.simulator.world import World

PERIOD = 0.04  # s between two bunches of samples
GONE = 2.0  # s without a pose, after which a robot stands


@dataclass
class Played:
    """One robot, and the last that its node said."""

    rig: Rig
    commands: Publisher
    heard: float = -math.inf
    pose: dict[str, Any] = field(default_factory=dict)
    error: float = math.nan
    """Of that pose, m."""

    @property
    def status(self) -> str:
        return str(self.pose["status"]) if time.monotonic() - self.heard < GONE else "not running"

    @property
    def sigma(self) -> float:
        return math.sqrt(sum(self.pose["cov"][::4])) if self.pose else math.nan


class Stage:
    def __init__(self, file: FleetFile, seed: int) -> None:
        self._file, self._names, self._scenario = file, scenario_names(file), scene_of(file, seed)
        self._timetable = Timetable(self._scenario.network, ())
        with placing_errors(file.document):
            _check_apart(file)
        World(self._scenario).advance(1.0)  # loads the world's kernels
        self._world = World(self._scenario)
        self.robots: dict[str, Played] = {}

    def set_up(self, closing: contextlib.ExitStack) -> None:
        """The ports exist from here on. Needs a running loop."""
        context: Context = closing.enter_context(zmq.Context())
        for name in self._file.fleet.agents:
            local, devices = self._file.fleet.nodes[name].local, list(self._file.devices(name).values())
            assert local
            for device in devices:
                Path(device.port).parent.mkdir(parents=True, exist_ok=True)
            rig = Rig(self._scenario, self._names[name], self._radio_ids(name), devices)
            closing.callback(rig.close)
            commands = closing.enter_context(contextlib.closing(Publisher(context)))
            commands.connect(local.input)
            closing.enter_context(contextlib.closing(Subscriber(context, partial(self._hear, name)))).connect(local.out)
            self.robots[name] = Played(rig, commands)

    async def play(self, moved: Callable[[float, dict[str, list[float]]], None]) -> None:
        """For ever. `moved` is given the date, and each robot's true position and orientation."""
        world, start, date = self._world, time.monotonic(), time.time()
        while True:
            await asyncio.sleep(max(start + world.t + PERIOD - time.monotonic(), 0))
            for name, robot in self.robots.items():
                if time.monotonic() - robot.heard > GONE:
                    world.drive(self._names[name], STOP)
            samples = world.advance(world.t + PERIOD)
            for name, robot in self.robots.items():
                own = samples[self._names[name]]
                robot.rig.play(world.t, own, self._timetable)
                for command in (sample for sample in own if isinstance(sample, Command)):
                    robot.commands.send(local_messages.encode_command("cmd_vel", command.v, command.w, command.t))
            moved(date + world.t, dict(zip(self.robots, world.truth().poses.tolist(), strict=True)))

    def _radio_ids(self, name: str) -> dict[str, str]:
        """As this robot's radio would give them. A node that the file gives no id has no radio."""
        ids = {peer: radio_id for radio_id, peer in reversed(self._file.radio_names(name).items())}
        return {self._names[peer]: radio_id for peer, radio_id in ids.items()}

    def _hear(self, name: str, data: bytes) -> None:
        message, robot = msgpack.unpackb(data), self.robots[name]
        if message["type"] == "drive":
            self._world.drive(self._names[name], Drive(message["v"], message["w"]))
        elif message["type"] == "pose":
            true = self._world.places()[self._names[name]]
            axes = 2 if self._scenario.motion == "planar" else 3
            robot.heard, robot.pose = time.monotonic(), message
            robot.error = float(np.linalg.norm(np.subtract(message["position"], true)[:axes]))


def _check_apart(file: FleetFile) -> None:
    """One machine plays them all, so no two may share a port or a socket."""
    taken: set[str] = set()
    for name, node in file.fleet.nodes.items():
        if not node.radio:
            raise SettingError(("nodes", name), "has no radio, so none can range to it", "add radio: {id: N}")
        if node.is_anchor:
            continue
        if not node.local:
            raise SettingError(("nodes", name), "has no local sockets to take its commands", "add local")
        own = {device.port for device in file.devices(name).values()} | {node.local.input, node.local.out}
        for used in sorted(own):
            if used in taken or (used.startswith("/dev/") and not used.startswith("/dev/shm/")):
                fix = "leave out --devices-only, or give each robot paths and sockets of its own, outside /dev"
                raise SettingError(("nodes", name), f"{used} cannot be emulated where it is", fix)
        taken |= own
