"""What agents and anchors share. A node is a state machine: `handle(now, event) -> actions`.

It reads no clock, socket or file, and knows only its settings and its events. The same events give the same actions,
bit for bit, in every shell. Whatever is wrong with an event is counted, and the node goes on.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from covey.agents import navigation_message
from covey.agents.behaviours.frames import FrameChange
from covey.agents.behaviours.interface import Relative
from covey.agents.diagnoses.findings import Diagnosis
from covey.agents.diagnoses.monitor import HealthMonitor
from covey.agents.events import Action, Event, Finish, Merged, Ordered, Publish, Received, Tick
from covey.agents.navigation_message import Navigation
from covey.agents.neighbours import Neighbours, Peer
from covey.agents.range_buffer import MIN_SIGMA, RangeBuffer
from covey.agents.retention import standing_of
from covey.agents.settings import NodeSettings, WorldModel
from covey.agents.topics import Kind
from covey.agents.world.shared_world import SharedWorld
from covey.agents.world.snapshot import Snapshot
from covey.bus import records_message
from covey.bus.anti_entropy import AntiEntropy
from covey.bus.dedup import Dedup
from covey.bus.envelope import Envelope, Refused, seal, unseal
from covey.bus.journal import Record
from covey.fusion.filter.state import PositionBelief
from covey.fusion.kernels.arrays import Records
from covey.fusion.mapping.submaps import COMMON_FRAME, frame_of
from covey.sensors.clock_filter import ClockFilter
from covey.sensors.samples import Command, Exchange, Gyro, Ranges, Scan, View

MAX_AHEAD = 1.0  # s by which a sample's time may lead the clock


class Node(ABC):
    """Takes events, keeps track of its peers and their records, and leaves the step itself to its subclass."""

    def __init__(self, settings: NodeSettings, life: int, now: float) -> None:
        self.settings, self.name, self.life = settings, settings.name, life
        self.counters: Counter[str] = Counter()
        self.frame = COMMON_FRAME if settings.is_placed else frame_of((self.name, life))
        self.frame_change: FrameChange | None = None
        """It is set in the first step in a new frame."""
        self.neighbours = Neighbours(settings.anchors, self.frame, life)
        self.health = HealthMonitor(settings, self.neighbours, self.counters)
        self._range_buffer = RangeBuffer(self.neighbours, settings.noise.range, self.counters)
        self._clock_filter = ClockFilter(max(settings.noise.range, MIN_SIGMA), self.counters)
        self.world = SharedWorld(settings.world or WorldModel(), self.frame, now)
        self._anti_entropy = AntiEntropy(
            (self.name, life), now, 1 / settings.filter.rate, self._admit, self.counters, standing_of
        )
        self._dedup = Dedup()
        self._tag = navigation_message.tag(self.name).to_bytes(2, "little")
        self._last_step = now
        self._sequence = 0

    def handle(self, now: float, event: Event) -> Sequence[Action]:
        try:
            if type(event) is Received:
                self._receive(*event)
            elif not -math.inf < event.t < now + MAX_AHEAD:
                raise Refused("samples_malformed")
            elif type(event) is Gyro or type(event) is Command:
                self._take_motion(event)
            elif type(event) is Ranges:
                self._take_ranges(event)
            elif type(event) is Exchange:
                if (ranges := self._clock_filter.range(event)) is not None:
                    self._take_ranges(ranges)
            elif type(event) is View or type(event) is Scan:
                self._take_sight(event)
            elif type(event) is Merged or type(event) is Finish:
                return self._take_job_event(event)
            elif type(event) is Ordered:
                self._obey(event)
            elif type(event) is Tick and event.t > self._last_step:
                self._last_step = event.t
                # In this order, so that a navigation message never queues behind the records of its own step.
                return self._step(event.t, self._range_buffer.until(event.t)) + self._replicate(event.t)
        except Refused as refusal:
            self.counters[refusal.args[0]] += 1
        return ()

    def calibration(self) -> dict[str, float]:
        return {}

    def diagnoses(self) -> list[Diagnosis]:
        """Return what it now finds wrong with its inputs, each with its `kind`, `subjects` and `text`."""
        return self.health.diagnoses()

    def relative(self) -> dict[str, Relative]:
        """Return where each neighbour was at the last step, in the body frame."""
        return {}

    def stop_reason(self) -> str | None:
        """Return why the safety check stopped the robot at the last step, if it did."""
        return None

    def behaviour_report(self) -> dict[str, Any]:
        return {}

    def snapshot(self, offset: float) -> Snapshot | None:
        """Return its world model, if it keeps one, with `offset` taken from every time."""
        return None

    def sign_records(self, sign: Callable[[bytes], bytes]) -> None:
        """Have each record signed. The node never sees the key, and nothing that it does depends on the signature."""
        self._anti_entropy.sign = sign

    @abstractmethod
    def _step(self, t: float, ranges: Records) -> list[Action]: ...

    def _take_ranges(self, sample: Ranges) -> None:
        self._range_buffer.add_own(sample)

    def _take_estimator_message(self, t: float, source: str, payload: bytes) -> None:
        """Only an agent with a user's estimator has a use for it."""
        return

    def _take_track(self, peer: Peer, t: float, message: Navigation) -> None:
        """An anchor has its frame already."""
        return

    def _take_motion(self, sample: Gyro | Command) -> None:
        raise Refused("samples_unused")

    def _take_sight(self, sample: View | Scan) -> None:
        raise Refused("samples_unused")

    def _take_job_event(self, event: Merged | Finish) -> list[Action]:
        return []

    def _obey(self, orders: Ordered) -> None:
        """An anchor has nothing to stop or to steer."""
        return

    def _admit(self, now: float, record: Record) -> None:
        self.world.admit(now, record)

    def _receive(self, arrival: float, link: str, data: bytes) -> None:
        kind, source, life, sequence, _, payload = envelope = unseal(data)
        if source != link or source == self.name:
            raise Refused("messages_wrong_source")
        if not self._dedup.is_new(source, life, sequence):
            raise Refused("messages_duplicate")
        if kind == Kind.NAVIGATION:
            self._take_navigation(arrival, envelope, navigation_message.unpack(payload))
        elif kind == Kind.RECORDS:
            message = records_message.unpack(payload)
            self._anti_entropy.take(arrival, self.neighbours.hear(arrival, envelope)[1], source, message)
        elif kind == Kind.ESTIMATOR:
            self._take_estimator_message(self.neighbours.hear(arrival, envelope)[1], source, payload)
        else:
            raise Refused("messages_unknown_kind")
        self.counters["messages_taken"] += 1

    def _take_navigation(self, arrival: float, envelope: Envelope, message: Navigation) -> None:
        peer, t = self.neighbours.hear(arrival, envelope)
        if message.track and envelope.sequence > peer.sequence:
            self._take_track(peer, t, message)
        self.neighbours.place(peer, t, envelope.sequence, message)
        if report := navigation_message.report_for(message, self._tag):
            distance, age = report
            self._range_buffer.add_reported(t - age, peer.link, distance, message.report_sigma)

    def _announce(
        self, t: float, belief: PositionBelief, ranges: Records, fixity: int = 0, adrift: int = 0, track: bytes = b""
    ) -> Publish:
        reports, sigma = navigation_message.choose_reports(ranges, self.neighbours.tags)
        packed = navigation_message.pack_belief(belief), reports.tobytes(), sigma
        message = Navigation(self.neighbours.frame, *packed, *self.neighbours.next_echo(), fixity, adrift, track)
        return self._publish(Kind.NAVIGATION, t, navigation_message.pack(message))

    def _replicate(self, t: float) -> list[Action]:
        messages = self._anti_entropy.step(t, self.neighbours.peers)
        return [self._publish(Kind.RECORDS, t, records_message.pack(message)) for message in messages]

    def _publish(self, kind: int, t: float, payload: bytes) -> Publish:
        self._sequence += 1
        data = seal(Envelope(kind, self.name, self.life, self._sequence, t, payload))
        self.counters["bytes_published"] += len(data)
        return Publish(data)
