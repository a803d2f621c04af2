"""Delivery that must arrive: every node comes to hold the newest record under each key of each origin.

An origin sends a record once. Neighbours tell each other in digests which versions they hold. A node that sees it is
behind names one neighbour as its *helper* for that origin. The helper sends what is lacking, and whatever follows,
until a digest shows that it arrived. A node keeps its helper for an origin that it cannot hear itself. That one
rule gives repair after loss, relay over many hops, healing after a partition, and catching up after a restart.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice
from typing import NamedTuple, Protocol

from covey.bus.congestion_control import CongestionControl
from covey.bus.envelope import Refused
from covey.bus.journal import Journal, Record
from covey.bus.records_message import AGE_UNIT, MAX_BODY_BYTES, MAX_KEY_BYTES, Delta, Digest, Origin, RecordsMessage
from covey.bus.version_ranges import Spans, minus, union

MAX_ORIGINS = 4096
MAX_RECORDS = 16_384  # of one origin
MAX_BYTES = 64 * 2**20  # in the bodies of all records
MESSAGE_BYTES = 800  # of records, unless a single one is larger
MAX_DIGESTS = 48  # in one message

DIGESTS_HEARD = 5.0  # rounds per second that a node should hear, from all its neighbours together
DIGESTS_SENT = 40.0  # digests per second, at the most, in those rounds
SILENCE = 3.0  # s, after which a neighbour has gone, and an origin is quiet
PATIENCE = 1.0  # s without progress, after which another helper is tried
LEASE = 5.0  # s for which asking lasts
QUEUED = 0.3  # s of queueing on a link that are worth a complaint
LOSSY = 0.1


class Contact(Protocol):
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


class _Asker(NamedTuple):
    spans: Spans
    asked: float


@dataclass(slots=True)
class _Flow:
    """How one origin's records come in and go out."""

    journal: Journal
    helper: str | None = None
    offered: Spans = ()
    """What the helper is known to hold."""
    chosen: float = -math.inf
    helped: float = -math.inf
    """When there last was a helper, who may not yet know that it is released."""
    told: float = -math.inf
    askers: dict[str, _Asker] = field(default_factory=dict)
    owed: Spans = ()
    """To be sent once, unasked."""
    sent: list[tuple[float, Spans]] = field(default_factory=list)


class AntiEntropy:
    def __init__(
        self, origin: Origin, now: float, period: float, admit: Callable[[float, Record], None], counters: Counter[str]
    ) -> None:
        """`period` is that of the steps. `admit` gets each record that is news, and raises Refused for a bad one."""
        self._origin, self._period, self._admit, self._counters = origin, period, admit, counters
        self._flows: dict[Origin, _Flow] = {}
        self._to_tell: dict[Origin, None] = {}
        self._near: set[Origin] = set()
        self._pacer = CongestionControl(now)
        self._version = self._bytes = 0
        self.generation = 0
        """How many other lives of this node are known. With no common clock, that is what orders them."""
        self._next_round = self._last_records = now

    def records(self) -> Iterator[Record]:
        return (record for flow in self._flows.values() for record in flow.journal.records.values())

    def write(self, now: float, key: bytes, body: bytes) -> None:
        flow, version = self._flow(self._origin, now), self._version + 1
        if self._hold(now, flow.journal, Record(self._origin, key, version, now, body)):
            flow.journal.cover(self._version, version, now)
            flow.owed, self._version = union(flow.owed, (self._version, version)), version

    def take(self, now: float, sent: float, peer: str, message: RecordsMessage) -> None:
        """`sent` is on this node's clock."""
        for run in message.runs:
            if run[:2] != self._origin:
                self._take_run(now, sent, peer, run)
        for digest in message.digests:
            self._take_digest(now, peer, digest)
        if self._origin[0] in message.queued:
            self._pacer.slow_down(now)

    def step(self, now: float, contacts: Mapping[str, Contact]) -> list[RecordsMessage]:
        if not self._flows:
            return []
        near = {name: contact for name, contact in contacts.items() if now - contact.heard < SILENCE}
        near_origins = {(name, contact.life) for name, contact in near.items()}
        if now >= self._next_round or not near_origins <= self._near:
            self._to_tell |= dict.fromkeys(self._flows)
            self._next_round = now + max(len(near) / DIGESTS_HEARD, len(self._flows) / DIGESTS_SENT) - self._period / 2
        self._near = near_origins
        for flow in self._flows.values():
            if flow.helper is not None:
                self._review_helper(flow, now, near.get(flow.helper))

        digests = tuple(self._digest(origin, now) for origin in list(islice(self._to_tell, MAX_DIGESTS)))
        in_bulk = now - self._last_records < PATIENCE
        queued = tuple(name for name, contact in near.items() if in_bulk and contact.queued > QUEUED)
        first, *others = _grouped(self._due_runs(now, near))
        messages = [RecordsMessage(first, digests, queued), *map(RecordsMessage, others)]
        return [message for message in messages if any(message)]

    def _flow(self, origin: Origin, now: float) -> _Flow:
        if origin not in self._flows:
            if len(self._flows) >= MAX_ORIGINS and origin != self._origin:
                raise Refused("records_over_limit")
            self._flows[origin] = _Flow(Journal(origin, now))
            self.generation += origin[0] == self._origin[0] and origin != self._origin
        return self._flows[origin]

    def _hold(self, now: float, journal: Journal, record: Record) -> bool:
        """Whether the record is news, and sound."""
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
        journal.records[record.key] = record
        self._bytes += growth
        return True

    def _take_run(self, now: float, sent: float, peer: str, run: Delta) -> None:
        flow = self._flows.get(run[:2]) or self._flow(run[:2], now)
        journal, self._last_records = flow.journal, now
        for step, key, age, body in run.records:
            self._hold(now, journal, Record(journal.origin, key, run.after + step, sent - age * AGE_UNIT, body))
        journal.cover(run.after, run.through, now)  # what was refused too, or it would be sent for ever
        if now - flow.helped < LEASE:
            self._to_tell[journal.origin] = None
        if peer == run.source and journal.origin in self._near:  # an origin holds all that it wrote
            self._consider(flow, now, peer, (0, run.through))

    def _take_digest(self, now: float, peer: str, digest: Digest) -> None:
        flow = self._flows.get(digest[:2]) or self._flow(digest[:2], now)
        journal = flow.journal
        if digest.helper == self._origin[0]:
            flow.askers[peer] = _Asker(digest.spans, now)
        elif flow.askers:
            flow.askers.pop(peer, None)
        if digest.spans != journal.spans:
            self._consider(flow, now, peer, digest.spans)
        elif digest.checksum is not None and now - journal.grew > SILENCE and digest.checksum != journal.checksum():
            # One of the two was told that a record had been replaced, and its origin died before the new one got out.
            flow.owed = journal.spans

    def _consider(self, flow: _Flow, now: float, peer: str, offered: Spans) -> None:
        """Take `peer` as the helper, if it is ahead and the present one has nothing more to give, or fails to."""
        journal = flow.journal
        if journal.origin == self._origin or not minus(offered, journal.spans):
            return
        if peer == flow.helper:
            flow.offered = offered
        elif not minus(flow.offered, journal.spans) or now - max(flow.chosen, journal.grew) > PATIENCE:
            # If all ask the origin itself, one answer serves them all.
            first_hand = journal.origin in self._near and not minus(flow.offered, journal.spans)
            flow.helper = journal.origin[0] if first_hand else peer
            flow.offered, flow.chosen, flow.told = offered, now, -math.inf

    def _review_helper(self, flow: _Flow, now: float, helper: Contact | None) -> None:
        journal, flow.helped = flow.journal, now
        behind = minus(flow.offered, journal.spans)
        if helper is None or (journal.origin in self._near and not behind):
            flow.helper, flow.offered = None, ()
            self._to_tell[journal.origin] = None
        elif behind and now - flow.told > self._round_trip(helper):
            self._to_tell[journal.origin] = None

    def _digest(self, origin: Origin, now: float) -> Digest:
        del self._to_tell[origin]
        flow = self._flows[origin]
        flow.told, journal = now, flow.journal
        return Digest(*origin, journal.spans, journal.checksum() if now - journal.grew > SILENCE else None, flow.helper)

    def _due_runs(self, now: float, near: Mapping[str, Contact]) -> Iterator[tuple[Delta, int]]:
        """As many as the pacer allows, with their sizes. The origin served longest ago comes first."""
        self._pacer.advance(now)
        busy = [flow for flow in self._flows.values() if flow.owed or flow.askers]
        busy.sort(key=lambda flow: flow.sent[-1][0] if flow.sent else -math.inf)
        plans = [(flow, *self._plan(flow, now, near)) for flow in busy]
        for flow, due, _ in plans:
            for run, size in self._paced(flow.journal, due, now):
                flow.sent.append((now, (run.after, run.through)))
                flow.owed = minus(flow.owed, (run.after, run.through))
                yield run, size
        for flow, _, repeats in plans:
            yield from self._paced(flow.journal, repeats, now)

    def _plan(self, flow: _Flow, now: float, near: Mapping[str, Contact]) -> tuple[Spans, Spans]:
        """What is due, and what is worth repeating if there are bytes to spare.

        Waiting for an answer at each of many hops adds up. So on a lossy link a relay repeats what it has just sent.
        """
        flow.askers = {name: one for name, one in flow.askers.items() if name in near and now - one.asked < LEASE}
        round_trip = max((self._round_trip(near[name]) for name in flow.askers), default=LEASE)
        flow.sent = [(then, spans) for then, spans in flow.sent if now - then < round_trip]
        lacking: Spans = reduce(union, (minus(flow.journal.spans, asker.spans) for asker in flow.askers.values()), ())
        due = union(reduce(minus, (spans for _, spans in flow.sent), lacking), flow.owed)
        if flow.journal.origin == self._origin or not any(near[name].loss > LOSSY for name in flow.askers):
            return due, ()
        earlier = (spans for then, spans in flow.sent if now - then > 2.5 * self._period)
        return due, reduce(minus, earlier, minus(lacking, due))

    def _paced(self, journal: Journal, spans: Spans, now: float) -> Iterator[tuple[Delta, int]]:
        for run, size in journal.pack(spans, now, MESSAGE_BYTES) if self._pacer.may_send else ():
            self._pacer.spend(size)
            yield run, size
            if not self._pacer.may_send:
                return

    def _round_trip(self, contact: Contact) -> float:
        """Each way takes whole steps. An answer that is not here by this time is not coming."""
        return (2 * max(math.ceil(contact.flight / self._period), 1) - 0.5) * self._period + min(contact.queued, LEASE)


def _grouped(runs: Iterator[tuple[Delta, int]]) -> list[tuple[Delta, ...]]:
    """A group for each message. There is always a first."""
    groups: list[tuple[Delta, ...]] = [()]
    room = MESSAGE_BYTES
    for run, size in runs:
        if size > room and groups[-1]:
            groups.append(())
            room = MESSAGE_BYTES
        groups[-1] += (run,)
        room -= size
    return groups
