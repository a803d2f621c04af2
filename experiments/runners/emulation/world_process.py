"""The world's process: it plays each robot's devices on ptys, and its own software on the local sockets."""

import asyncio
from functools import partial

import structlog
import zmq

from covey.agents.events import Drive
from covey.bus.transport import Context, Publisher, Subscriber
from covey.experiments.runners.emulation.child import Parent
from covey.experiments.runners.emulation.control import Advanced, Attach, Faults, Go, ScaledClock, WorldReady
from covey.experiments.runners.emulation.crowding import feeding
from covey.experiments.runners.emulation.observers import in_force
from covey.scenarios.faults.timetable import SLACK
from covey.scenarios.schema import Scenario
from covey.sensors import local_messages
from covey.sensors.samples import Command, View
from covey.simulator.devices.rig import Rig
from covey.simulator.world import RATE, World

log = structlog.get_logger()


class WorldProcess:
    def __init__(self, scenario: Scenario, clock: ScaledClock) -> None:
        self._scenario, self._clock = scenario, clock

    async def main(self, parent: Parent, _: asyncio.TaskGroup) -> None:
        scenario, clock = self._scenario, self._clock
        self._world = world = World(scenario)
        self._context: Context = zmq.Context()
        self._sockets: dict[str, tuple[Publisher, Subscriber]] = {}
        self._go = asyncio.Event()
        radio_ids = {name: str(number) for number, name in enumerate([*world.names, *scenario.anchors])}
        rigs = {name: Rig(scenario, name, radio_ids) for name in world.names}

        parent.listen(self._take)
        ports = {name: rig.devices for name, rig in rigs.items()}
        parent.send(WorldReady(ports, {number: name for name, number in radio_ids.items()}))
        log.info("started", devices=ports)
        await self._go.wait()

        parent.send(Advanced(world.truth(), 0.0))
        next_truth, (period, lead) = 1, feeding(len(radio_ids))
        lead = min(lead * clock.speed, 0.25 / scenario.filter.rate)
        while True:
            until = min(world.t + max(1 / RATE, period * clock.speed), next_truth / scenario.filter.rate)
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
            if world.t >= next_truth / scenario.filter.rate - SLACK:
                parent.send(Advanced(world.truth(), clock.now() - world.t))
                next_truth = int(world.t * scenario.filter.rate + SLACK) + 1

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
            sockets = Publisher(self._context), Subscriber(self._context, partial(self._obey, message.name))
            sockets[0].connect(message.endpoints[0])
            sockets[1].connect(message.endpoints[1])
            self._sockets[message.name] = sockets

    def _obey(self, name: str, data: bytes) -> None:
        if command := local_messages.decode_command("drive", data):
            self._world.drive(name, Drive(command.v, command.w))
