"""Runs one node in real time: serial drivers, the local sockets and the bus, on one asyncio loop.

Inputs are stamped as they arrive and handed over together at each step, so the node is only ever called from one place.
"""

import asyncio
import contextlib
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import zmq

from covey.agents.events import Action, Drive, Event, Finish, Merge, Merged, Publish, Received, Tick
from covey.bus.link_model import Inbox
from covey.bus.transport import ANY_LOOPBACK_PORT, Context, Subscriber
from covey.files.errors import InputError
from covey.runtime.bus import Bus, BusWiring
from covey.runtime.journal import Journal
from covey.runtime.life import Life
from covey.runtime.merge_worker import Worker
from covey.runtime.outlet import Outlet
from covey.runtime.watchdog import Watchdog
from covey.sensors import local_messages
from covey.sensors.codec import BadFrame
from covey.sensors.device import Device
from covey.sensors.device_clock import DeviceClock
from covey.sensors.samples import Command, Gyro, Sample, with_peers_named
from covey.sensors.serial_driver import SerialDriver

MAX_INPUTS = 20_000  # samples waiting for a step
EARLY = 0.005  # s by which a sleep may end too soon


class Clock(Protocol):
    def now(self) -> float: ...

    def wall_seconds_until(self, t: float) -> float: ...


@dataclass(frozen=True)
class Wiring:
    """What a node is connected to."""

    devices: Sequence[Device] = ()
    radio_names: dict[str, str] = field(default_factory=dict)
    """The node that carries each radio id."""
    bus: BusWiring = field(default_factory=BusWiring)
    local_in: str = ANY_LOOPBACK_PORT
    local_out: str = ANY_LOOPBACK_PORT
    has_gyro: bool = True
    """Without one, the commanded turn rate stands in."""
    ros: dict[str, Any] | None = None
    """The node's keys of that name, if its drive commands go to ROS 2 too."""
    watchdog: bool = False
    """Whether a process apart stops the robot when the node's steps cease."""


@dataclass(frozen=True)
class Step:
    due: float
    ended: float
    skipped: int
    """Steps before this one that were not taken, because their successor was due already."""
    actions: list[Action]


class Shell:
    """Feeds a node its samples and messages, steps it at its rate, and sends out what it returns."""

    def __init__(self, wiring: Wiring, clock: Clock, inbox: Inbox) -> None:
        """Binds the sockets, and reads from then on. Needs a running loop."""
        self._wiring, self._clock, self._inbox = wiring, clock, inbox
        self._samples: list[Event] = []
        self.own_counters: Counter[str] = Counter()
        self._local_clocks: dict[type, DeviceClock] = defaultdict(DeviceClock)
        self._worker = Worker()
        self._job: asyncio.Task[bytes] | None = None

        self._context: Context = zmq.Context()
        self._closing = contextlib.ExitStack()
        self.is_stepping = False
        """Whether the node has the thread, and so a behaviour may have."""
        self.screen: Callable[[float, list[Event]], list[Event]] = lambda _, events: events
        """It gets the time and the events of each step, and returns those that the node is to have."""
        self._local_in = Subscriber(self._context, self._take_local)
        try:
            self.bus = Bus(self._context, wiring.bus, lambda peer, data: inbox.offer(clock.now(), peer, data))
            self._closing.callback(self.bus.close)
            local_in, out = self._local_in.bind(wiring.local_in), (wiring.local_out, wiring.ros)
            self.outlet = Watchdog(*out) if wiring.watchdog else Outlet(self._context, *out)
            self._closing.callback(self.outlet.close)
            self.local_endpoints = local_in, self.outlet.endpoint
        except (zmq.ZMQError, InputError):
            self.close()
            raise
        self.drivers = [SerialDriver(device, clock.now, self._take) for device in wiring.devices]

    def start_reading(self, tasks: asyncio.TaskGroup) -> None:
        tasks.create_task(self.bus.run())
        for driver in self.drivers:
            tasks.create_task(driver.run())

    async def run(self, life: Life, first: float, last: float, stepped: Callable[[Step], None]) -> None:
        """Step at the filter's rate, from the time `first` until `last`."""
        rate = life.birth.node.filter.rate
        steps = math.floor((last - first) * rate + 1e-6) if math.isfinite(last) else math.inf
        index, journal = 0, Journal(first)
        while index <= steps:
            await self._sleep_until(first + index / rate)
            now = self._clock.now()
            skipped = max(0, int(min((now - first) * rate, steps)) - index)
            due = first + (index + skipped) / rate
            index += skipped + 1
            merged = [Merged(due, await self._result())] if self._job and self._job.done() else []
            self.is_stepping = True
            try:
                actions = self._step(life, now, [*merged, Tick(due)])
                stepped(Step(due, self._clock.now(), skipped, actions))
                journal.after_step(now, life.node, actions, lambda: self.counters(life))
            finally:
                self.is_stepping = False
            life.flush()
        if life.birth.node.mapping:
            await self._finish(life, last)

    async def _sleep_until(self, t: float) -> None:
        """A simulator's clock may run slow. While it stands, the watchdog hears nothing, and so stops the robot."""
        before = None
        while before is None or self._clock.wall_seconds_until(t) > EARLY:
            wait, now = self._clock.wall_seconds_until(t), self._clock.now()
            if now != before:
                self.outlet.expect_step(time.monotonic() + wait)
            before = now
            await asyncio.sleep(wait)

    def _step(self, life: Life, now: float, last_events: list[Event]) -> list[Action]:
        began, received = time.monotonic(), (Received(*message) for message in self._inbox.arrived(now))
        events = self.screen(now, [*self._samples, *received, *last_events])
        self._samples.clear()
        actions = life.take(now, events)
        for action in actions:
            if isinstance(action, Drive):
                self.outlet.drive(action.v, action.w, began, life.node.stop_reason())
            elif isinstance(action, Merge):
                self._job = asyncio.create_task(self._worker.run(action.job))
        self.bus.publish([action.data for action in actions if isinstance(action, Publish)])
        return actions

    async def _finish(self, life: Life, t: float) -> None:
        if self._job:
            life.take(t, [Merged(t, await self._result())])
        for action in life.take(t, [Finish(t)]):
            if isinstance(action, Merge):
                life.take(t, [Merged(t, await self._worker.run(action.job))])

    async def _result(self) -> bytes:
        job, self._job = self._job, None
        assert job is not None
        return await job

    def counters(self, life: Life) -> Counter[str]:
        bad_frames = Counter(samples_malformed=sum(driver.codec.bad_frames for driver in self.drivers))
        return life.node.counters + self.own_counters + self._inbox.counters + self.bus.counters() + bad_frames

    def close(self) -> None:
        self._closing.close()  # first, for it sends the stop
        self._worker.close()
        self._local_in.close()
        with contextlib.suppress(zmq.ZMQError):
            self._context.term()

    def take_from_robot(self, sample: Sample) -> None:
        """A sample from the robot's own software, on that software's clock."""
        (sample,) = self._local_clocks[type(sample)].stamp([sample], self._clock.now())
        self._take(sample)
        if isinstance(sample, Command) and not self._wiring.has_gyro:
            self._take(Gyro(sample.t, sample.w))

    def take_event(self, event: Event) -> None:
        """Hand the node an event at its next step."""
        if len(self._samples) < MAX_INPUTS:
            self._samples.append(event)
        else:
            self.own_counters["samples_overflow"] += 1

    def _take(self, sample: Sample) -> None:
        self.take_event(with_peers_named(sample, self._wiring.radio_names))

    def _take_local(self, data: bytes) -> None:
        try:
            sample = local_messages.decode_input(data)
        except BadFrame:
            self.own_counters["samples_malformed"] += 1
            return
        if sample is None:
            self.own_counters["samples_unused"] += 1
        else:
            self.take_from_robot(sample)
