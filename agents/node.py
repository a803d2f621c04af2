"""What agents and anchors share. A node is a state machine: `handle(now, event) -> actions`.

It reads no clock, socket or file, and knows only its settings and its events. The same events give the same actions,
bit for bit, in every shell. Whatever is wrong with an event is counted, and the node goes on.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from covey.agents import navigation_message
from covey.agents.events import Action, Event, Publish, Received, Tick
from covey.agents.navigation_message import MOST_REPORTS, Navigation
from covey.agents.neighbours import Neighbours
from covey.agents.settings import NodeSettings
from covey.bus.dedup import Dedup
from covey.bus.envelope import Envelope, Refused, seal, unseal
from covey.fusion.model import Beacon
from covey.fusion.odometry import WINDOW
from covey.sensors.clock_filter import ClockFilter
from covey.sensors.samples import Command, Exchange, Gyro, Ranges

COMMON_FRAME = "world"
MOST_RANGES = 1024  # waiting for a step
MOST_RANGE = 1e5  # m
MOST_AHEAD = 1.0  # s by which a sample's time may lead the clock
LEAST_SIGMA = 1e-3  # m or rad


class Heard(NamedTuple):
    """A range that waits for the next step."""

    t: float
    link: int
    distance: float
    sigma: float
    bearing: float
    own: bool
    peer: str


class Node(ABC):
    def __init__(self, settings: NodeSettings, life: int, now: float) -> None:
        self.settings, self.life = settings, life
        self.counters: Counter[str] = Counter()
        # With neither anchors nor a start, nothing ties this node to the others, and its frame is its own.
        self.frame = COMMON_FRAME if settings.anchors or settings.start else f"{settings.name}/{life:x}"
        self.neighbours = Neighbours(settings.anchors, self.frame, life)
        self._last_step = now
        self._sigma = max(settings.noise.range, LEAST_SIGMA)
        self._clock_filter = ClockFilter(self._sigma, self.counters)
        self._dedup = Dedup()
        self._sequence = 0
        self._waiting: list[Heard] = []

    def handle(self, now: float, event: Event) -> Sequence[Action]:
        try:
            if type(event) is Received:
                self._receive(event)
            elif not -math.inf < event.t < now + MOST_AHEAD:
                raise Refused("samples_malformed")
            elif isinstance(event, Gyro | Command):
                self._take_motion(event)
            elif isinstance(event, Ranges):
                self._take_ranges(event)
            elif isinstance(event, Exchange):
                if (ranges := self._clock_filter.range(event)) is not None:
                    self._take_ranges(ranges)
            elif isinstance(event, Tick) and event.t > self._last_step:
                self._last_step = event.t
                return self._step(event.t, self._due(event.t))
        except Refused as refusal:
            self.counters[refusal.args[0]] += 1
        return ()

    def calibration(self) -> dict[str, float]:
        return {}

    @abstractmethod
    def _step(self, t: float, heard: list[Heard]) -> list[Action]: ...

    @abstractmethod
    def _take_motion(self, sample: Gyro | Command) -> None: ...

    def _receive(self, received: Received) -> None:
        envelope = unseal(received.data)
        if envelope.source != received.link or envelope.source == self.settings.name:
            raise Refused("messages_wrong_source")
        if not self._dedup.is_new(envelope.source, envelope.life, envelope.sequence):
            raise Refused("messages_duplicate")
        if envelope.kind != navigation_message.KIND:
            raise Refused("messages_unknown_kind")
        message = navigation_message.unpack(envelope.payload)
        link, t = self.neighbours.take(received.t, envelope, message)
        self.counters["messages_taken"] += 1
        if report := navigation_message.report_for(message.reports, self.settings.name):
            distance, age = report
            self._wait(t - age, link, distance, message.report_sigma, math.nan, False, envelope.source)

    def _take_ranges(self, sample: Ranges) -> None:
        count = len(sample.peers)
        sigmas, bearings = sample.sigmas or [math.nan] * count, sample.bearings or [math.nan] * count
        if not count == len(sample.ranges) == len(sigmas) == len(bearings):
            raise Refused("samples_malformed")
        for peer, distance, sigma, bearing in zip(sample.peers, sample.ranges, sigmas, bearings, strict=True):
            neighbour = self.neighbours.known.get(peer)
            if neighbour is None:
                self.counters["ranges_unplaced"] += 1
            else:
                self._wait(
                    sample.t, neighbour.link, distance, self._sigma if sigma != sigma else sigma, bearing, True, peer
                )

    def _wait(self, t: float, link: int, distance: float, sigma: float, bearing: float, own: bool, peer: str) -> None:
        # Noise takes a short range below zero, which is valid. Far below zero is a radio's failure code.
        if not (0 <= sigma < MOST_RANGE and -1 - 5 * sigma < distance < MOST_RANGE) or math.isinf(bearing):
            self.counters["samples_malformed"] += 1
        elif len(self._waiting) >= MOST_RANGES:
            self.counters["samples_overflow"] += 1
        else:
            self._waiting.append(Heard(t, link, max(distance, 0.0), max(sigma, LEAST_SIGMA), bearing, own, peer))

    def _due(self, t: float) -> list[Heard]:
        waiting, self._waiting = self._waiting, [heard for heard in self._waiting if heard.t > t]
        due = [heard for heard in waiting if t - WINDOW <= heard.t <= t]
        if late := len(waiting) - len(self._waiting) - len(due):
            self.counters["samples_late"] += late
        return due

    def _announce(self, t: float, beacon: Beacon, heard: list[Heard], corrected: Sequence[float]) -> Publish:
        """The navigation message. It passes on the newest range to each agent, which tells that agent as much."""
        newest = {
            one.peer: (one.peer, distance, t - one.t, one.sigma)
            for one, distance in zip(heard, corrected, strict=True)
            if one.own and one.link >= self.neighbours.anchors
        }
        reports = sorted(newest.values(), key=lambda report: report[1])[:MOST_REPORTS]
        message = Navigation(
            self.frame,
            navigation_message.pack_beacon(beacon),
            navigation_message.pack_reports(report[:3] for report in reports),
            max((report[3] for report in reports), default=0.0),
            *self.neighbours.next_echo(),
        )
        self._sequence += 1
        payload = navigation_message.pack(message)
        data = seal(Envelope(navigation_message.KIND, self.settings.name, self.life, self._sequence, t, payload))
        self.counters["bytes_published"] += len(data)
        return Publish(data)
