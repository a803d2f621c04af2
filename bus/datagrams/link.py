"""What the lane knows of one peer's session, and the reports in which two peers tell each other what they want."""

import math
import struct
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from covey.bus.datagrams.pieces import Reassembly
from covey.bus.datagrams.session import PeerSession
from covey.bus.envelope import Refused
from covey.bus.settings import Datagrams

BROADCAST_SILENCE = 2.5  # s; a node broadcasts at least once a second
MAX_BROADCAST_LOSS = 0.65  # past which a receiver asks for unicast
LOSS_GAIN = 0.04  # per datagram
MAX_GAP = 256  # in serials; a longer jump is a new beginning
MAX_ROUND_TRIPS = 200

_REPORT = struct.Struct("!I??B")

HostAndPort = tuple[str, int]


class Report(NamedTuple):
    """A receiver's word on one sender."""

    wants_messages: bool
    hears_broadcasts: bool
    loss: float

    def lane(self, datagrams: Datagrams) -> str:
        """Name what carries the sender's messages."""
        if not self.wants_messages:
            return "ZeroMQ"
        return "broadcast" if self.hears_broadcasts and datagrams == "always" else "unicast"


def pack_reports(reports: dict[int, Report]) -> bytes:
    return b"".join(_REPORT.pack(session, *one[:2], round(255 * one.loss)) for session, one in reports.items())


def unpack_reports(data: bytes) -> dict[int, Report]:
    if len(data) % _REPORT.size:
        raise Refused("datagrams_malformed")
    return {session: Report(wants, hears, loss / 255) for session, wants, hears, loss in _REPORT.iter_unpack(data)}


@dataclass(slots=True)
class LossMeter:
    """Counts the gaps in the serials of one stream of datagrams."""

    heard: float = -math.inf
    last_gap: float = -math.inf
    received: int = 0
    missed: int = 0
    loss: float = 0.0
    """A running mean."""
    _serial: int | None = None

    def note(self, now: float, serial: int) -> None:
        gap = 0 if self._serial is None else (serial - self._serial - 1) % 2**16
        self.heard, self.received = now, self.received + 1
        if gap >= 2**16 - MAX_GAP and self.missed and serial:  # it was overtaken, and so counted as missed
            self.missed, self.loss = self.missed - 1, max(self.loss - LOSS_GAIN, 0.0)
            return
        if 0 < gap <= MAX_GAP:
            self.missed, self.last_gap = self.missed + gap, now
            self.loss = 1 - (1 - self.loss) * (1 - LOSS_GAIN) ** gap
        self._serial, self.loss = serial, self.loss * (1 - LOSS_GAIN)


@dataclass(slots=True)
class Link:
    """A peer whose session key this holder has."""

    session: PeerSession
    address: HostAndPort
    """Where its last datagram that proved itself came from."""
    port: int
    """Of its PUB socket; 0 for a guest."""
    heard: float
    acknowledged: float = -math.inf
    """When it last showed that it has this holder's key."""
    theirs: Report = Report(True, False, 0.0)  # noqa: RUF009
    """Until it has said what it wants, it gets everything by unicast."""
    ours: Report | None = None
    """What it was last told."""
    repeats: int = 0
    """How many more times to tell it that at once."""
    reports: dict[int, Report] = field(default_factory=dict)
    """All of its last reports, by the sender's session."""
    unicast: LossMeter = field(default_factory=LossMeter)
    broadcast: LossMeter = field(default_factory=LossMeter)
    serial: int = 0
    """Of the unicast datagrams to it."""
    reassembly: Reassembly = field(default_factory=Reassembly)
    round_trips: deque[float] = field(default_factory=lambda: deque(maxlen=MAX_ROUND_TRIPS))

    @property
    def name(self) -> str:
        return self.session.certificate.name

    def report(self, now: float, wants_messages: bool) -> Report:
        hears = now - self.broadcast.heard < BROADCAST_SILENCE and self.broadcast.loss < MAX_BROADCAST_LOSS
        busier = self.broadcast if self.broadcast.heard > self.unicast.heard and hears else self.unicast
        return Report(wants_messages, hears, busier.loss)
