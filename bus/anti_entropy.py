"""Anti-entropy: every node comes to hold the newest record under each key of each origin.

The records form a CRDT, a map in which the higher version of a key wins, so loss, duplication and order cannot change
the outcome. An origin sends a record once, as a delta. Neighbours gossip digests of the version ranges that they hold.
A node that sees it is behind names one neighbour as its *repair peer* for that origin. That peer sends what is lacking,
and whatever follows, until a digest shows that it arrived. A node keeps its repair peer for an origin that it cannot
hear itself. That one rule gives repair after loss, relay over many hops, healing after a partition, and catching up
after a restart.

A life numbers its records on from the highest version of its node's earlier lives, so versions order lives, as a
Lamport clock does. All but a node's latest lives are folded into an archive, which `past_lives.py` keeps in step.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain, islice, repeat
from typing import NamedTuple, Protocol

from covey.bus.archive import Retention, keep_all
from covey.bus.congestion_control import CongestionControl
from covey.bus.envelope import Refused
from covey.bus.journal import Journal, Record
from covey.bus.past_lives import Backoff, PastLives
from covey.bus.records_message import (
    AGE_UNIT,
    MAX_BODY_BYTES,
    MAX_KEY_BYTES,
    Delta,
    Digest,
    Origin,
    RecordsMessage,
    signed_part,
)
from covey.bus.version_ranges import VersionRanges, minus, union

MAX_ORIGINS = 4096  # that have a journal at one time
OPEN_LIVES = 2  # of each node, which keep their journals
MAX_GENERATION = 2**40
MAX_RECORDS = 16_384  # of one origin
MAX_BYTES = 64 * 2**20  # in the bodies of all records
MESSAGE_BYTES = 800  # of records, unless a single one is larger
MAX_DIGESTS = 48  # in one message

DIGESTS_HEARD = 5.0  # rounds per second that a node should hear, from all its neighbours together
DIGESTS_SENT = 40.0  # digests per second, at the most, in those rounds
SILENCE = 3.0  # s, after which a neighbour has gone, and an origin is quiet
REPAIR_TIMEOUT = 1.0  # s without progress, after which another repair peer is tried
LEASE = 5.0  # s for which a request for repair lasts
MAX_QUEUE_DELAY = 0.3  # s of queueing on a link past which the sender is told to slow down
LOSSY = 0.1  # the share of messages lost, past which a relay sends each delta twice


class Contact(Protocol):
    """What anti-entropy needs to know of a neighbour and its link."""

    life: int
    heard: float

    @property
    def flight(self) -> float:
        """The least time that a message takes."""

    @property
    def queued(self) -> float:
        """What its messages lately take beyond that."""

    @property
    def loss(self) -> float:
        """The share of its messages that have lately been lost."""


class _Request(NamedTuple):
    """A neighbour's request for repair: the versions that it holds, and when it asked."""

    versions: VersionRanges
    asked: float


@dataclass(slots=True, eq=False)
class _Flow:
    """How one origin's records come in and go out."""

    journal: Journal
    repair_peer: str | None = None
    offered: VersionRanges = ()
    """The versions that the repair peer is known to hold."""
    chosen: float = -math.inf
    had_repair_peer: float = -math.inf
    """When there last was a repair peer, which may not yet know that it is released."""
    digest_sent: float = -math.inf
    requests: dict[str, _Request] = field(default_factory=dict)
    owed: VersionRanges = ()
    """The versions to send once, unasked."""
    sent: list[tuple[float, VersionRanges]] = field(default_factory=list)
    resending: Backoff = field(default_factory=Backoff)

    def is_fetching(self, now: float) -> bool:
        return bool(minus(self.offered, self.journal.versions)) and now - self.journal.grew < SILENCE


class AntiEntropy:
    """One node's replica of all records, with the protocol that keeps it in step with its neighbours'.

    It does no I/O. `write` adds a record of this node's, `take` handles a neighbour's message, and `step` returns the
    messages to send.
    """

    def __init__(
        self,
        origin: Origin,
        now: float,
        period: float,
        admit: Callable[[float, Record], None],
        counters: Counter[str],
        retention: Retention = keep_all,
    ) -> None:
        """`period` is the time between steps. `admit` gets each new record, and raises Refused for a bad one."""
        self._origin, self._period, self._admit, self._counters = origin, period, admit, counters
        self._flows: dict[Origin, _Flow] = {}
        self._lives: dict[str, list[_Flow]] = {}
        self._past = PastLives(retention, counters)
        self.sign: Callable[[bytes], bytes] | None = None
        """Where there are keys, it gives this node's signature of a record."""
        self._digests_due: dict[Origin, None] = {}
        self._near: set[Origin] = set()
        self._congestion = CongestionControl(now)
        self._version = self._bytes = 0
        self.generation = 0
        """The highest version that another life of this node is known to have reached."""
        self._next_round = self._last_records = now

    def records(self) -> Iterator[Record]:
        return chain(self._past.records(), *(flow.journal.records.values() for flow in self._flows.values()))

    def write(self, now: float, key: bytes, body: bytes) -> None:
        flow, version = self._flow(self._origin, now), max(self._version, self.generation) + 1
        signature = self.sign(signed_part(self._origin, key, version, body)) if self.sign else b""
        if self._hold(now, flow.journal, Record(self._origin, key, version, now, body), signature):
            flow.journal.cover(self._version, version, now)
            flow.owed, self._version = union(flow.owed, (self._version, version)), version

    def take(self, now: float, sent: float, peer: str, message: RecordsMessage) -> None:
        """Handle a neighbour's message. `sent` is on this node's clock."""
        for delta in message.deltas:
            if delta[:2] != self._origin:
                self._take_delta(now, sent, peer, delta)
        for digest in message.digests:
            self._take_digest(now, peer, digest)
        for source, checksum in message.archives:
            if source in self._lives:
                self._past.compare(now, peer, source, checksum)
        for inventory in message.inventories:
            if inventory.peer == self._origin[0]:
                self._past.answer(inventory)
        if self._origin[0] in message.queued:
            self._congestion.slow_down(now)

    def step(self, now: float, contacts: Mapping[str, Contact]) -> list[RecordsMessage]:
        if not self._flows:
            return []
        near = {name: contact for name, contact in contacts.items() if now - contact.heard < SILENCE}
        near_origins = {(name, contact.life) for name, contact in near.items()}
        self._fold(now)
        archives: tuple[tuple[str, int], ...] = ()
        if now >= self._next_round or not near_origins <= self._near:
            archives = self._past.checksums(now, near)
            self._digests_due |= dict.fromkeys(self._flows)
            self._next_round = now + max(len(near) / DIGESTS_HEARD, len(self._flows) / DIGESTS_SENT) - self._period / 2
        self._near = near_origins
        for flow in self._flows.values():
            if flow.repair_peer is not None:
                self._review_repair_peer(flow, now, near.get(flow.repair_peer))

        digests = tuple(self._digest(origin, now) for origin in list(islice(self._digests_due, MAX_DIGESTS)))
        in_bulk = now - self._last_records < REPAIR_TIMEOUT
        queued = tuple(name for name, contact in near.items() if in_bulk and contact.queued > MAX_QUEUE_DELAY)
        first, *others = _grouped(self._due_deltas(now, near))
        messages = [RecordsMessage(first, digests, queued), *map(RecordsMessage, others)]
        if len(digests) + len(archives) <= MAX_DIGESTS:
            messages[0] = messages[0]._replace(archives=archives)
        else:
            starts = range(0, len(archives), MAX_DIGESTS)
            messages += (RecordsMessage(archives=archives[at : at + MAX_DIGESTS]) for at in starts)
        if inventory := self._past.next_inventory():
            messages.append(RecordsMessage(inventories=(inventory,)))
        return [message for message in messages if any(message)]

    def _fold(self, now: float) -> None:
        """Archive all but each node's latest lives. One that has not heard of its past is known by writing last."""
        for flows in self._lives.values():
            if len(flows) <= OPEN_LIVES:
                continue
            running = max(flows, key=lambda flow: flow.journal.last_written)
            for flow in sorted(flows, key=lambda flow: (flow.journal.top, flow.journal.origin))[:-OPEN_LIVES]:
                if flow is not running and flow.journal.origin != self._origin and not flow.is_fetching(now):
                    self._bytes -= self._past.fold(now, flow.journal)
                    flows.remove(self._flows.pop(flow.journal.origin))
                    self._digests_due.pop(flow.journal.origin, None)

    def _note_version(self, origin: Origin, version: int) -> None:
        if origin[0] == self._origin[0] and origin != self._origin:
            self.generation = min(max(self.generation, version), MAX_GENERATION)

    def _flow(self, origin: Origin, now: float) -> _Flow:
        if origin not in self._flows:
            if len(self._flows) >= MAX_ORIGINS and origin != self._origin:
                raise Refused("records_over_limit")
            flow = self._flows[origin] = _Flow(Journal(origin, now))
            self._lives.setdefault(origin[0], []).append(flow)
            for signed in self._past.unfold(origin):
                flow.journal.put(*signed)
        return self._flows[origin]

    def _hold(self, now: float, journal: Journal, record: Record, signature: bytes) -> bool:
        """Store the record if it is new and valid, and return whether it was."""
        held = journal.records.get(record.key)
        if held is not None and held.version >= record.version:
            return False
        growth = len(record.body) - (len(held.body) if held else 0)
        full = self._bytes + growth > MAX_BYTES or (held is None and len(journal.records) >= MAX_RECORDS)
        try:
            if full or len(record.key) > MAX_KEY_BYTES or len(record.body) > MAX_BODY_BYTES:
                raise Refused("records_over_limit")
            self._admit(now, record)
        except Refused as refusal:
            self._counters[refusal.args[0]] += 1
            return False
        journal.put(record, signature)
        self._bytes += growth
        return True

    def _take_delta(self, now: float, sent: float, peer: str, delta: Delta) -> None:
        flow = self._flows.get(delta[:2]) or self._flow(delta[:2], now)
        journal, self._last_records = flow.journal, now
        self._note_version(journal.origin, delta.through)
        for (step, key, age, body), signature in zip(delta.records, delta.signatures or repeat(b""), strict=False):
            record = Record(journal.origin, key, delta.after + step, sent - age * AGE_UNIT, body)
            self._hold(now, journal, record, signature)
        journal.cover(delta.after, delta.through, now)  # what was refused too, or it would be sent for ever
        if now - flow.had_repair_peer < LEASE:
            self._digests_due[journal.origin] = None
        if peer == delta.source and journal.origin in self._near:  # an origin holds all that it wrote
            self._consider_repair_peer(flow, now, peer, (0, delta.through))

    def _take_digest(self, now: float, peer: str, digest: Digest) -> None:
        if digest[:2] not in self._flows and self._past.has_folded(now, digest[:2], digest.versions):
            return
        flow = self._flows.get(digest[:2]) or self._flow(digest[:2], now)
        journal = flow.journal
        self._note_version(journal.origin, max(digest.versions, default=0))
        if digest.repair_peer == self._origin[0]:
            flow.requests[peer] = _Request(digest.versions, now)
        elif flow.requests:
            flow.requests.pop(peer, None)
        if digest.versions != journal.versions:
            self._consider_repair_peer(flow, now, peer, digest.versions)
        elif (
            digest.checksum is not None
            and now - journal.grew > SILENCE
            and digest.checksum != journal.checksum()
            and flow.resending.allows(now, journal.checksum())
        ):
            # One of the two was told that a record had been replaced, and its origin died before the new one got out.
            flow.owed = journal.versions

    def _consider_repair_peer(self, flow: _Flow, now: float, peer: str, offered: VersionRanges) -> None:
        """Make `peer` the repair peer if it is ahead, and the present one has no more to give or has timed out."""
        journal = flow.journal
        if journal.origin == self._origin or not minus(offered, journal.versions):
            return
        if peer == flow.repair_peer:
            flow.offered = offered
        elif not minus(flow.offered, journal.versions) or now - max(flow.chosen, journal.grew) > REPAIR_TIMEOUT:
            # If all ask the origin itself, one answer serves them all.
            first_hand = journal.origin in self._near and not minus(flow.offered, journal.versions)
            flow.repair_peer = journal.origin[0] if first_hand else peer
            flow.offered, flow.chosen, flow.digest_sent = offered, now, -math.inf

    def _review_repair_peer(self, flow: _Flow, now: float, repair_peer: Contact | None) -> None:
        journal, flow.had_repair_peer = flow.journal, now
        behind = minus(flow.offered, journal.versions)
        if repair_peer is None or (journal.origin in self._near and not behind):
            flow.repair_peer, flow.offered = None, ()
            self._digests_due[journal.origin] = None
        elif behind and now - flow.digest_sent > self._round_trip(repair_peer):
            self._digests_due[journal.origin] = None

    def _digest(self, origin: Origin, now: float) -> Digest:
        del self._digests_due[origin]
        flow = self._flows[origin]
        flow.digest_sent, journal = now, flow.journal
        return Digest(
            *origin, journal.versions, journal.checksum() if now - journal.grew > SILENCE else None, flow.repair_peer
        )

    def _due_deltas(self, now: float, near: Mapping[str, Contact]) -> Iterator[tuple[Delta, int]]:
        """Yield the deltas that congestion control allows, with their sizes, least recently served origin first."""
        self._congestion.advance(now)
        busy = [flow for flow in self._flows.values() if flow.owed or flow.requests]
        busy.sort(key=lambda flow: flow.sent[-1][0] if flow.sent else -math.inf)
        plans = [(flow, *self._plan(flow, now, near)) for flow in busy]
        for flow, due, _ in plans:
            for delta, size in self._rate_limited(flow.journal, due, now):
                flow.sent.append((now, (delta.after, delta.through)))
                flow.owed = minus(flow.owed, (delta.after, delta.through))
                yield delta, size
        while self._congestion.may_send and (archived := self._past.next_delta(now)):
            self._congestion.spend(archived[1])
            yield archived
        for flow, _, repeats in plans:
            yield from self._rate_limited(flow.journal, repeats, now)

    def _plan(self, flow: _Flow, now: float, near: Mapping[str, Contact]) -> tuple[VersionRanges, VersionRanges]:
        """Return the versions that are due, and those worth repeating if there are bytes to spare.

        Waiting for an answer at each of many hops adds up. So on a lossy link a relay repeats what it has just sent.
        """
        flow.requests = {name: one for name, one in flow.requests.items() if name in near and now - one.asked < LEASE}
        round_trip = max((self._round_trip(near[name]) for name in flow.requests), default=LEASE)
        flow.sent = [(then, versions) for then, versions in flow.sent if now - then < round_trip]
        lacking: VersionRanges = reduce(
            union, (minus(flow.journal.versions, request.versions) for request in flow.requests.values()), ()
        )
        due = union(reduce(minus, (versions for _, versions in flow.sent), lacking), flow.owed)
        if flow.journal.origin == self._origin or not any(near[name].loss > LOSSY for name in flow.requests):
            return due, ()
        earlier = (versions for then, versions in flow.sent if now - then > 2.5 * self._period)
        return due, reduce(minus, earlier, minus(lacking, due))

    def _rate_limited(self, journal: Journal, versions: VersionRanges, now: float) -> Iterator[tuple[Delta, int]]:
        for delta, size in journal.pack(versions, now, MESSAGE_BYTES) if self._congestion.may_send else ():
            self._congestion.spend(size)
            yield delta, size
            if not self._congestion.may_send:
                return

    def _round_trip(self, contact: Contact) -> float:
        """Return how long to wait for an answer. Each way takes a whole number of steps."""
        return (2 * max(math.ceil(contact.flight / self._period), 1) - 0.5) * self._period + min(contact.queued, LEASE)


def _grouped(deltas: Iterator[tuple[Delta, int]]) -> list[tuple[Delta, ...]]:
    """Split the deltas into one group for each message. There is always at least one group."""
    groups: list[tuple[Delta, ...]] = [()]
    room = MESSAGE_BYTES
    for delta, size in deltas:
        if size > room and groups[-1]:
            groups.append(())
            room = MESSAGE_BYTES
        groups[-1] += (delta,)
        room -= size
    return groups
