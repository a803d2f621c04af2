"""A node's process in an emulation: the ordinary shell, on a scaled clock and behind the link model."""

import asyncio
import contextlib
import math
import time
from pathlib import Path

import structlog

from covey.agents.events import Pose
from covey.bus.link_model import Inbox
from covey.experiments.evaluation.history import HistorySampler
from covey.experiments.evaluation.results import pose_row
from covey.experiments.evaluation.telemetry import HEARD_WITHIN, Interest, TelemetrySample, telemetry
from covey.experiments.planning.plan import Plan
from covey.experiments.runners.emulation.child import Parent
from covey.experiments.runners.emulation.control import (
    Faults,
    Go,
    LastWorld,
    NodeReady,
    Peers,
    ScaledClock,
    Stepped,
    Watched,
)
from covey.experiments.runners.emulation.crowding import give_way
from covey.experiments.runners.emulation.observers import in_force
from covey.runtime.life import Birth, Life
from covey.runtime.shell import Shell, Step, Wiring
from covey.runtime.warm_up import warm_up
from covey.scenarios.faults.schema import Network
from covey.scenarios.faults.timetable import SLACK

GLIMPSE_PERIOD, WORLD_PERIOD = 0.15, 1.5  # s of wall time, at the least
GLIMPSE_SHARE = 0.01  # of a core, at the most, for glimpses; and as much for those with the world model

log = structlog.get_logger()


class _LiveSampler:
    """For the live page. The more one has cost, the longer the next waits."""

    def __init__(self) -> None:
        self.interest: Interest | None = None
        self._next = self._next_world = 0.0

    def take(self, life: Life, t: float) -> TelemetrySample | None:
        now, spent = time.monotonic(), time.thread_time()
        if self.interest is None or now < self._next:
            return None
        with_world = self.interest.world and now >= self._next_world
        taken = telemetry(life.node, life.birth, t, self.interest._replace(world=with_world))
        rest = (time.thread_time() - spent) / GLIMPSE_SHARE
        if with_world:
            self._next_world = now + max(rest, WORLD_PERIOD)
        else:
            self._next = now + max(rest, GLIMPSE_PERIOD)
        return taken


class _Antenna(Inbox):
    """A peer is subscribed to a little before it comes into reach, and is not heard until it has."""

    peers = Peers({}, None)

    def offer(self, now: float, sender: str, data: bytes) -> None:
        if self.peers.in_reach is None or sender in self.peers.in_reach:
            super().offer(now, sender, data)


class NodeProcess:
    def __init__(self, plan: Plan, birth: Birth, wiring: Wiring, clock: ScaledClock, recordings: Path | None) -> None:
        """`plan` is as it was written. Faults that were added since come as a message."""
        self._plan, self._birth, self._wiring, self._recordings = plan, birth, wiring, recordings
        self._clock = ScaledClock(clock.speed, birth.clock_offset, clock.start)
        self._timetable = plan.timetable()

    async def main(self, parent: Parent, tasks: asyncio.TaskGroup) -> None:
        give_way(len(self._plan.nodes))
        birth, offset, rate = self._birth, self._birth.clock_offset, self._birth.node.filter.rate
        inbox = _Antenna(f"{self._plan.settings.seed}/{birth.node.name}/{birth.number}", self._conditions)
        go, history_sampler, telemetry_samples = asyncio.Event(), HistorySampler(self._plan, birth), _LiveSampler()

        def take(message: Go | Peers | Faults | Watched) -> None:
            if isinstance(message, Peers):
                for peer in inbox.peers.addresses | message.addresses:
                    if message.addresses.get(peer) != inbox.peers.addresses.get(peer):
                        shell.subscriptions.follow(peer, message.addresses.get(peer))
                inbox.peers = message
            elif isinstance(message, Faults):
                self._timetable.revise(in_force(self._plan.settings.faults, message.added))
            elif isinstance(message, Watched):
                telemetry_samples.interest = message.interest
            else:
                self._clock.start = message.start
                go.set()

        def stepped(step: Step) -> None:
            pose = next((pose_row(action, offset) for action in step.actions if isinstance(action, Pose)), None)
            heard = len(life.node.neighbours.heard_since(step.due - HEARD_WITHIN))
            times = step.due - offset, step.ended - offset
            parent.send(
                Stepped(
                    *times,
                    step.skipped,
                    pose,
                    heard,
                    shell.counters(life),
                    life.node.calibration(),
                    life.node.behaviour_report(),
                    history_sampler.entry(times[0], life.node, inbox.counters),
                    telemetry_samples.take(life, times[0]),
                )
            )

        with (
            contextlib.closing(Life(birth, self._recordings)) as life,
            contextlib.closing(Shell(self._wiring, self._clock, inbox)) as shell,
        ):
            if not birth.node.is_anchor:
                warm_up(birth.node)  # copies the pages that a step writes to, which would make the first late
            parent.listen(take)
            shell.start_reading(tasks)
            restarted = birth.started > offset
            for driver in () if restarted else shell.drivers:  # by a restart, one may have been unplugged
                await driver.opened.wait()
            local_in, local_out = shell.local_endpoints
            log.info(
                "started",
                life=birth.life,
                bus=shell.bus_endpoint,
                local_in=local_in,
                local_out=local_out,
                devices=self._wiring.devices,
            )
            parent.send(NodeReady(shell.bus_endpoint, shell.local_endpoints))
            await go.wait()

            # A restarted node waits a whole period, so that it has ranges for its first pose.
            now = self._clock.now() - offset
            first = (math.ceil(now * rate - SLACK) + 1) / rate if restarted else 1 / rate
            try:
                await shell.run(life, first + offset, self._plan.duration + offset, stepped)
            finally:
                parent.send(LastWorld(life.snapshot()))
                log.info("stopped", **shell.counters(life))

    def _conditions(self, now: float, sender: str) -> Network | None:
        return self._timetable.conditions(now - self._birth.clock_offset, sender, self._birth.node.name)
