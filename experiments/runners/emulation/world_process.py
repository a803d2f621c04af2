"""The world's process: it plays each robot's devices on ptys, and its own software on the local sockets."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

import msgpack
import structlog
import zmq

from covey.agents.events import Drive
from covey.bus.transport import Context, Publisher, Subscriber
from covey.experiments.evaluation.results import PoseRow
from covey.experiments.runners.emulation.child import Parent
from covey.experiments.runners.emulation.control import (
    Advanced,
    Attach,
    Faults,
    Go,
    RelayedPose,
    ScaledClock,
    WorldReady,
)
from covey.experiments.runners.emulation.crowding import Feeding
from covey.experiments.runners.emulation.observers import in_force
from covey.scenarios.faults.timetable import SLACK
from covey.scenarios.schema import Scenario
from covey.sensors import local_messages
from covey.sensors.samples import Command, View
from covey.simulator.devices.rig import Rig
from covey.simulator.world import RATE, World

log = structlog.get_logger()


class WorldProcess:
    """Plays the simulated world in real time, for an emulation or a rehearsal."""

    def __init__(self, scenario: Scenario, clock: ScaledClock, rig: Callable[[str], Rig], feeding: Feeding) -> None:
        """`rig` makes the device emulators of the agent that it is given."""
        self._scenario, self._clock, self._rig, self._feeding = scenario, clock, rig, feeding

    async def main(self, parent: Parent, _: asyncio.TaskGroup) -> None:
        scenario, clock = self._scenario, self._clock
        self._parent = parent
        self._world = world = World(scenario)
        self._context: Context = zmq.Context()
        self._sockets: dict[str, tuple[Publisher, Subscriber]] = {}
        self._go = asyncio.Event()
        rigs = {name: self._rig(name) for name in world.names}

        parent.listen(self._take)
        ports = {name: rig.devices for name, rig in rigs.items()}
        parent.send(WorldReady(ports))
        log.info("started", devices=ports)
        await self._go.wait()

        parent.send(Advanced(world.truth(), 0.0))
        next_truth, (period, lead, truth_period) = 1, self._feeding
        truth_rate = 1 / truth_period if truth_period else scenario.filter.rate
        lead = min(lead * clock.speed, 0.25 / scenario.filter.rate)
        while True:
            until = min(world.t + max(1 / RATE, period * clock.speed), next_truth / truth_rate)
            await asyncio.sleep(clock.wall_seconds_until(until - lead))
            for name, samples in world.advance(until).items():
                # A dead node's rig is played too, so that a device that was unplugged comes back.
                samples = samples if name in self._sockets else []
                rigs[name].play(world.t, samples, world.timetable)
                for sample in samples:
                    if isinstance(sample, Command):
                        self._sockets[name][0].send(
                            local_messages.encode_command("cmd_vel", sample.v, sample.w, sample.t)
                        )
                    elif isinstance(sample, View):
                        self._sockets[name][0].send(local_messages.encode_view(sample))
            if world.t >= next_truth / truth_rate - SLACK:
                parent.send(Advanced(world.truth(), clock.now() - world.t))
                next_truth = int(world.t * truth_rate + SLACK) + 1

    def _take(self, message: Go | Attach | Faults) -> None:
        if isinstance(message, Faults):
            self._world.timetable.revise(in_force(self._scenario.faults, message.added))
            return
        if isinstance(message, Go):
            self._clock.start = message.start
            self._go.set()
            return
        for socket in self._sockets.pop(message.name, ()):
            socket.close()
        if message.endpoints is not None:
            sockets = Publisher(self._context), Subscriber(self._context, partial(self._hear, message))
            sockets[0].connect(message.endpoints[0])
            sockets[1].connect(message.endpoints[1])
            self._sockets[message.name] = sockets

    def _hear(self, robot: Attach, data: bytes) -> None:
        if command := local_messages.decode_command("drive", data):
            self._world.drive(robot.name, Drive(command.v, command.w))
        elif robot.relay_poses and (message := msgpack.unpackb(data))["type"] == "pose":
            # It is timed by its arrival, for a node in a container may have another monotonic clock.
            self._parent.send(RelayedPose(robot.name, _pose_row(self._clock.now(), message)))


def _pose_row(t: float, pose: dict[str, Any]) -> PoseRow:
    xx, xy, xz, _, yy, yz, _, _, zz = pose["cov"]
    values = [*pose["position"], *pose["orientation"], *pose["velocity"], xx, xy, xz, yy, yz, zz]
    return PoseRow(t, values + pose["attitude_sigma"], pose["status"], pose["frame"])
