"""What agents and anchors share. A node is a state machine: `handle(now, event) -> actions`.

It reads no clock, socket or file, and knows only its settings and its events. The same events give the same actions,
bit for bit, in every shell. Whatever is wrong with an event is counted, and the node goes on.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

from covey.agents import navigation_message
from covey.agents.events import Action, Event, Publish, Received, Tick
from covey.agents.navigation_message import Navigation
from covey.agents.neighbours import Neighbours
from covey.agents.settings import NodeSettings
from covey.agents.sightings import LEAST_SIGMA, Sightings
from covey.bus.dedup import Dedup
from covey.bus.envelope import Envelope, Refused, seal, unseal
from covey.fusion.compiled import Records
from covey.fusion.model import Beacon
from covey.sensors.clock_filter import ClockFilter
from covey.sensors.samples import Command, Exchange, Gyro, Ranges

COMMON_FRAME = "world"
MOST_AHEAD = 1.0  # s by which a sample's time may lead the clock


class Node(ABC):
    def __init__(self, settings: NodeSettings, life: int, now: float) -> None:
        self.settings, self.name, self.life = settings, settings.name, life
        self.counters: Counter[str] = Counter()
        self.frame = COMMON_FRAME if settings.is_placed else f"{settings.name}/{life:x}"
        self.neighbours = Neighbours(settings.anchors, self.frame, life)
        self._sightings = Sightings(self.neighbours, settings.noise.range, self.counters)
        self._clock_filter = ClockFilter(max(settings.noise.range, LEAST_SIGMA), self.counters)
        self._dedup = Dedup()
        self._tag = navigation_message.tag(self.name).to_bytes(2, "little")
        self._last_step = now
        self._sequence = 0

    def handle(self, now: float, event: Event) -> Sequence[Action]:
        try:
            if type(event) is Received:
                self._receive(*event)
            elif not -math.inf < event.t < now + MOST_AHEAD:
                raise Refused("samples_malformed")
            elif type(event) is Gyro or type(event) is Command:
                self._take_motion(event)
            elif type(event) is Ranges:
                self._sightings.add_own(event)
            elif type(event) is Exchange:
                if (ranges := self._clock_filter.range(event)) is not None:
                    self._sightings.add_own(ranges)
            elif type(event) is Tick and event.t > self._last_step:
                self._last_step = event.t
                return self._step(event.t, self._sightings.until(event.t))
        except Refused as refusal:
            self.counters[refusal.args[0]] += 1
        return ()

    def calibration(self) -> dict[str, float]:
        return {}

    @abstractmethod
    def _step(self, t: float, seen: Records) -> list[Action]: ...

    @abstractmethod
    def _take_motion(self, sample: Gyro | Command) -> None: ...

    def _receive(self, arrival: float, link: str, data: bytes) -> None:
        kind, source, life, sequence, _, payload = envelope = unseal(data)
        if source != link or source == self.name:
            raise Refused("messages_wrong_source")
        if not self._dedup.is_new(source, life, sequence):
            raise Refused("messages_duplicate")
        if kind != navigation_message.KIND:
            raise Refused("messages_unknown_kind")
        message = navigation_message.unpack(payload)
        number, t = self.neighbours.take(arrival, envelope, message)
        self.counters["messages_taken"] += 1
        if report := navigation_message.report_for(message.reports, self._tag):
            distance, age = report
            self._sightings.add_reported(t - age, number, distance, message.report_sigma)

    def _announce(self, t: float, beacon: Beacon, seen: Records) -> Publish:
        reports, sigma = navigation_message.choose_reports(seen, self.neighbours.tags)
        packed = navigation_message.pack_beacon(beacon), reports.tobytes(), sigma
        payload = navigation_message.pack(Navigation(self.frame, *packed, *self.neighbours.next_echo()))
        self._sequence += 1
        data = seal(Envelope(navigation_message.KIND, self.name, self.life, self._sequence, t, payload))
        self.counters["bytes_published"] += len(data)
        return Publish(data)
