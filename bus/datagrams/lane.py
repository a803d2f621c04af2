"""The lane's protocol. It reads no clock and no socket.

A holder broadcasts a beacon each second. Whoever hears one of a session that is new to it asks for that session's key,
and then has a *link*. Each second a holder reports, for each link, whether it wants that peer's messages and whether
it hears its broadcasts. The peer sends accordingly. A link that falls silent is forgotten, so the cost follows the
neighbours, and not the fleet.

A datagram changes a link only after it has proved to be the peer's, and new. Any other is counted, and dropped.
"""

import math
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Protocol

from nacl.public import PrivateKey

from covey.bus.datagrams.link import HostAndPort, Link, Report, pack_reports, unpack_reports
from covey.bus.datagrams.pieces import SERIAL, Packer
from covey.bus.datagrams.session import (
    EVERYONE,
    GREETING,
    MAX_COUNTER,
    Greeting,
    Header,
    OwnSession,
    PeerSession,
    read_greeting,
    read_header,
)
from covey.bus.envelope import Refused
from covey.bus.identity import Role, Trust

TICK, GUEST_TICK = 0.1, 0.04  # s between two calls of `tick`; a guest may have come to stop the fleet
PERIOD = 1.0  # s between beacons, and between reports
EAGER_FOR, EAGER_TICKS = 3.0, 3  # s for which a new session sends a beacon every few ticks
ASK_FOR = 2.0  # s after a beacon for which the question is repeated at each tick
REPEATS = 3  # of a report that has changed, one at each tick
UNACKNOWLEDGED = 2.5  # s after which a peer may have lost this holder's key
MUTE_AFTER, FORGET_AFTER = 4.0, 10.0  # s of a peer's silence, until it gets no messages, and until its link goes
MAX_LINKS, MAX_GUESTS = 1024, 16
GREETINGS_FROM_ONE, GREETINGS_FROM_UNKNOWN = 80, 300  # checked in a second, from one address and from all unknown ones

_TIME = struct.Struct("!d")


class Item(IntEnum):
    """The first byte of what a sealed datagram carries. A receiver skips one that it does not know."""

    MESSAGE = 0
    REPORTS = 1
    PING = 2
    PONG = 3
    CONTROL = 4


class Outgoing(Protocol):
    def send(self, datagram: bytes, address: HostAndPort) -> None: ...

    def broadcast(self, datagram: bytes, toward: Collection[str] | None = None) -> None:
        """Send it on the networks that hold these hosts, or else on all of the fleet's."""


@dataclass
class _Question:
    """This holder's request for a peer's key. Its own key serves for one answer."""

    address: HostAndPort
    until: float
    sent: float = -math.inf
    key: PrivateKey = field(default_factory=PrivateKey.generate)


class Lane:
    """One holder's end of the datagram lane."""

    def __init__(
        self,
        trust: Trust,
        port: int,
        outgoing: Outgoing,
        deliver: Callable[[str, bytes], None],
        wants: Callable[[Link], bool] = lambda _: True,
        broadcasts_messages: bool = False,
    ) -> None:
        """`port` is that of its PUB socket, or 0 for a guest. `wants` says whose messages it is to ask for."""
        self._trust, self._port, self._outgoing, self._deliver, self._wants = trust, port, outgoing, deliver, wants
        self._broadcasts_messages = broadcasts_messages
        self.tick_period = TICK if port else GUEST_TICK
        self.on_control: Callable[[bytes], None] = lambda _: None
        self.links: dict[int, Link] = {}
        """By the peer's session."""
        self.counters: Counter[str] = Counter()
        self.known_addresses: Collection[HostAndPort] = ()
        """Where peers are expected, so that their greetings are read even in a flood."""
        self.claims: dict[str, HostAndPort] = {}
        """Where the PUB socket of each node is by its last greeting, which may be a replayed one."""
        self._session = OwnSession(trust.identity, port)
        self._packer, self._serial = Packer(), 0
        self._questions: dict[str, _Question] = {}
        self._greetings: Counter[HostAndPort | None] = Counter()
        self._linked_addresses: set[HostAndPort] = set()
        self._began: float | None = None
        self._next_beacon = self._next_reports = -math.inf

    def link_of(self, name: str) -> Link | None:
        """Return the link to the node of that name."""
        return next((link for link in self.links.values() if link.port and link.name == name), None)

    def publish(self, now: float, messages: Iterable[bytes]) -> None:
        """Send one step's messages, together, to all who want them."""
        wanting = [link for link in self.links.values() if link.theirs.wants_messages and now - link.heard < MUTE_AFTER]
        if not wanting:
            return
        items = (bytes([Item.MESSAGE]) + message for message in messages)
        bodies = self._packer.pack(items, max(link.theirs.loss for link in wanting))
        hosts = set()
        for link in wanting:
            if self._broadcasts_messages and link.theirs.hears_broadcasts:
                hosts.add(link.address[0])
            else:
                self._unicast(link, bodies)
        if hosts:
            self._broadcast(bodies, hosts)

    def send_control(self, frame: bytes) -> None:
        """Send a frame to every link, wanted or not. It goes by unicast, which Wi-Fi acknowledges and repeats."""
        for link in self.links.values():
            self._tell(link, Item.CONTROL, frame)

    def call(self, address: HostAndPort) -> None:
        """Send a beacon to an address that a broadcast may not reach."""
        self._outgoing.send(self._session.greet(), address)

    def ping(self, now: float, link: Link) -> None:
        """The answer adds to the link's round trips."""
        self._tell(link, Item.PING, _TIME.pack(now))

    def renew(self) -> None:
        """Drop the links whose certificates hold no longer, and take a key that their holders do not have."""
        certificates = self._trust.verifier.certificates
        self.links = {
            session: link
            for session, link in self.links.items()
            if certificates.get(link.name) == link.session.certificate
        }
        self.claims = {name: address for name, address in self.claims.items() if name in certificates}
        self._session = OwnSession(self._trust.identity, self._port)
        self._began, self._next_beacon = None, -math.inf
        for link in self.links.values():
            link.acknowledged = -math.inf

    def tick(self, now: float) -> None:
        if self._session.counter >= MAX_COUNTER:
            self.renew()
        if self._began is None:
            self._began = now
        self.links = {session: link for session, link in self.links.items() if now - link.heard < FORGET_AFTER}
        for name, question in list(self._questions.items()):
            if now >= question.until:  # its peer has gone, or the beacon was a replayed one
                self.counters["datagrams_unconfirmed"] += 1
                del self._questions[name]
            elif now - question.sent > self.tick_period / 2:
                self._outgoing.send(self._session.greet(question.key), question.address)
        is_eager, beacon_is_due = now - self._began < EAGER_FOR, now >= self._next_beacon
        if beacon_is_due:
            self._next_beacon = now + (EAGER_TICKS * self.tick_period if is_eager else PERIOD) - self.tick_period / 2
            self._outgoing.broadcast(self._session.greet())
        for link in self.links.values():
            if (is_eager or beacon_is_due) and now - link.acknowledged > UNACKNOWLEDGED:
                self.call(link.address)
        is_due = now >= self._next_reports
        if is_due:
            self._next_reports = now + PERIOD - self.tick_period / 2
            self._greetings.clear()
            self._linked_addresses = {link.address for link in self.links.values()}
        self._report(now, is_due)

    def receive(self, now: float, datagram: bytes, address: HostAndPort) -> None:
        try:
            header = read_header(datagram)
            if header.session == self._session.id and header.recipient == EVERYONE:
                return  # a host hears its own broadcasts
            if header.kind == GREETING:
                self._take_greeting(now, header, datagram, address)
            else:
                self._take_sealed(now, header, datagram, address)
        except Refused as refusal:
            self.counters[refusal.args[0]] += 1

    def _report(self, now: float, is_due: bool) -> None:
        reports = {session: link.report(now, self._wants(link)) for session, link in self.links.items()}
        for session, link in self.links.items():
            if link.ours is None or link.ours[:2] != reports[session][:2]:
                link.repeats = REPEATS
            link.ours = reports[session]
            if link.repeats or (is_due and not link.theirs.hears_broadcasts):
                link.repeats = max(link.repeats - 1, 0)
                # A guest may be `covey doctor`, which asks about all of this holder's links.
                self._tell(link, Item.REPORTS, pack_reports({session: link.ours} if link.port else reports))
        if is_due and reports:
            bodies = self._packer.pack([bytes([Item.REPORTS]) + pack_reports(reports)])
            self._broadcast(bodies, {link.address[0] for link in self.links.values()})

    def _tell(self, link: Link, item: Item, data: bytes) -> None:
        self._unicast(link, self._packer.pack([bytes([item]) + data]))

    def _unicast(self, link: Link, bodies: list[bytes]) -> None:
        for body in bodies:
            link.serial = (link.serial + 1) % 2**16
            self._outgoing.send(self._session.seal(SERIAL.pack(link.serial) + body, link.session.id), link.address)

    def _broadcast(self, bodies: list[bytes], hosts: Collection[str]) -> None:
        for body in bodies:
            self._serial = (self._serial + 1) % 2**16
            self._outgoing.broadcast(self._session.seal(SERIAL.pack(self._serial) + body, EVERYONE), hosts)

    def _take_greeting(self, now: float, header: Header, datagram: bytes, address: HostAndPort) -> None:
        if link := self.links.get(header.session):
            link.session.require_new(header.counter)
        self._ration(address)
        greeting = read_greeting(datagram, self._trust.verifier)
        name = greeting.certificate.name
        if link and link.session.certificate != greeting.certificate:
            raise Refused("datagrams_forged")
        if greeting.port and greeting.certificate.role != Role.NODE:
            raise Refused("datagrams_unlisted")
        if self._port and greeting.port and name == self._trust.identity.name:
            raise Refused("datagrams_replayed")  # of this node's past
        if link:
            link.session.note(header.counter)
        elif not (self._port or greeting.port):
            return  # guests have nothing to tell each other
        elif greeting.answer:
            link = self._new_link(now, greeting, address)
        if greeting.port:
            self.claims[name] = (address[0], greeting.port)
        asking = None
        if link is None:
            question = self._questions.get(name) or self._questions.setdefault(name, _Question(address, now))
            question.address, question.until, question.sent, asking = address, now + ASK_FOR, now, question.key
        if asking or greeting.question:
            self._outgoing.send(self._session.greet(asking, greeting.question), address)

    def _ration(self, address: HostAndPort) -> None:
        """Bound the signatures that a flood can have checked. Those of one address leave room for the others."""
        is_known = address in self._linked_addresses or address in self.known_addresses
        if self._greetings[address] >= GREETINGS_FROM_ONE or (
            not is_known and self._greetings[None] >= GREETINGS_FROM_UNKNOWN
        ):
            raise Refused("datagrams_over_limit")
        self._greetings[address] += 1
        self._greetings[None] += not is_known

    def _new_link(self, now: float, greeting: Greeting, address: HostAndPort) -> Link:
        name = greeting.certificate.name
        if name not in self._questions:
            raise Refused("datagrams_replayed")
        session = PeerSession(greeting, self._questions[name].key)
        del self._questions[name]
        if greeting.port and (earlier := self.link_of(name)):
            del self.links[earlier.session.id]
        guests = [link for link in self.links.values() if not link.port and link.name == name]
        if not greeting.port and len(guests) >= MAX_GUESTS:
            del self.links[min(guests, key=lambda link: link.heard).session.id]
        if len(self.links) >= MAX_LINKS:
            raise Refused("datagrams_over_limit")
        link = self.links[session.id] = Link(session, address, greeting.port, now)
        return link

    def _take_sealed(self, now: float, header: Header, datagram: bytes, address: HostAndPort) -> None:
        link = self.links.get(header.session)
        if link is None or header.recipient not in (EVERYONE, self._session.id):
            raise Refused("datagrams_unknown_session")
        body = link.session.open(datagram, header.counter, self._trust.verifier)
        if len(body) < SERIAL.size:
            raise Refused("datagrams_malformed")
        link.heard, link.address = now, address
        (link.broadcast if header.recipient == EVERYONE else link.unicast).note(now, *SERIAL.unpack_from(body))
        self.counters["datagrams_taken"] += 1
        for item in link.reassembly.items(body[SERIAL.size :]):
            self._take_item(now, link, item[0], item[1:])

    def _take_item(self, now: float, link: Link, kind: int, data: bytes) -> None:
        if kind == Item.MESSAGE:
            if not link.port:
                raise Refused("datagrams_unlisted")
            self._deliver(link.name, data)
        elif kind == Item.CONTROL:
            self.on_control(data)
        elif kind == Item.REPORTS:
            link.reports = unpack_reports(data)
            theirs: Report | None = link.reports.get(self._session.id)
            if theirs:
                link.theirs, link.acknowledged = theirs, now
        elif kind in (Item.PING, Item.PONG) and len(data) != _TIME.size:
            raise Refused("datagrams_malformed")
        elif kind == Item.PING:
            self._tell(link, Item.PONG, data)
        elif kind == Item.PONG:
            link.round_trips.append(now - _TIME.unpack(data)[0])
