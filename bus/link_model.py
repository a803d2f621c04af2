"""A bad radio, as one seeded model per directed link. It stands at the receiver, before dedup."""

import heapq
import random
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from covey.bus.airtime import Channel
from covey.bus.settings import Datagrams

MAX_QUEUE = 1.0  # s of traffic that a link of limited bandwidth holds before it drops
MAX_IN_FLIGHT = 100_000  # messages per receiver
FEW_LINKS, IDLE = 64, 60.0  # a receiver with more links than these drops those that have been idle for as many s


class Conditions(Protocol):
    """The impairments of one link, as the `network` keys of a scenario give them."""

    @property
    def loss(self) -> float: ...
    @property
    def burst(self) -> float: ...
    @property
    def latency(self) -> float: ...
    @property
    def jitter(self) -> float: ...
    @property
    def duplicate(self) -> float: ...
    @property
    def corrupt(self) -> float: ...
    @property
    def bandwidth(self) -> float | None: ...
    @property
    def channel(self) -> float | None: ...


class _Perfect(NamedTuple):
    loss: float = 0.0
    burst: float = 1.0
    latency: float = 0.0
    jitter: float = 0.0
    duplicate: float = 0.0
    corrupt: float = 0.0
    bandwidth: float | None = None
    channel: float | None = None


_PERFECT = _Perfect()


class Link:
    """One directed link: a bandwidth queue, then loss, duplication, delay and corruption."""

    def __init__(self, seed: str) -> None:
        self._random = random.Random(seed)
        self._losing = False
        self._busy_until = self.used = float("-inf")

    def carry(self, now: float, data: bytes, conditions: Conditions) -> list[tuple[float, bytes]]:
        """Return the copies of a message that arrive, each with its time of arrival."""
        if conditions.bandwidth is not None:
            if self._busy_until > now + MAX_QUEUE:
                return []
            now = self._busy_until = max(now, self._busy_until) + 8 * len(data) / conditions.bandwidth
        if conditions.loss and self._loses(conditions.loss, conditions.burst):
            return []
        copies = [self._copy(now, data, conditions)]
        if conditions.duplicate and self._random.random() < conditions.duplicate:
            copies.append(self._copy(now, data, conditions))
        return copies

    def _loses(self, loss: float, burst: float) -> bool:
        """Draw whether a message is lost, by the two-state Gilbert model with a mean burst length of `burst`.

            P(lost | last lost) = 1 − 1 / burst        P(lost | last arrived) = loss / (burst (1 − loss))

        Independent losses already come 1 / (1 − loss) in a row, so a shorter `burst` means independent losses.
        """
        if burst * (1 - loss) <= 1:
            chance = loss
        elif self._losing:
            chance = 1 - 1 / burst
        else:
            chance = loss / (burst * (1 - loss))
        self._losing = self._random.random() < chance
        return self._losing

    def _copy(self, now: float, data: bytes, conditions: Conditions) -> tuple[float, bytes]:
        delay = conditions.latency
        if conditions.jitter:
            delay = max(0.0, self._random.gauss(delay, conditions.jitter))
        if conditions.corrupt and data and self._random.random() < conditions.corrupt:
            damaged = bytearray(data)
            damaged[self._random.randrange(len(data))] ^= self._random.randrange(1, 256)
            data = bytes(damaged)
        return now + delay, data


class Inbox:
    """All the links into one receiver, and the messages in flight on them."""

    def __init__(
        self,
        seed: str,
        conditions: Callable[[float, str], Conditions | None] = lambda *_: _PERFECT,
        datagrams: Datagrams | None = None,
    ) -> None:
        """`conditions(now, sender)` gives the state of a link, or None while it is cut. By default it adds nothing.

        With `datagrams`, it models the air too, as a fleet with that setting would use it.
        """
        self._seed = seed
        self._channel = Channel(seed, datagrams) if datagrams else None
        self._conditions = conditions
        self._links: dict[str, Link] = {}
        self._in_flight: list[tuple[float, int, str, bytes]] = []
        self._order = 0
        self._sweeps, self._next_sweep = 0, float("-inf")
        self.counters: Counter[str] = Counter()

    def offer(self, now: float, sender: str, data: bytes) -> None:
        link = self._links.get(sender) or self._new_link(now, sender)
        conditions = self._conditions(now, sender)
        copies = []
        if conditions is not None and len(self._in_flight) < MAX_IN_FLIGHT:
            sent: float | None = now
            if self._channel:
                packets, size = self._channel.share(now, sender, len(data), link.used)
                self.counters["bytes_on_air"] += round(size)
                if conditions.channel is not None:
                    sent = self._channel.send(now, packets, size, conditions.channel)
            link.used = now
            if sent is not None:
                copies = link.carry(sent, data, conditions)
        self.counters["messages_offered"] += 1
        if not copies:
            self.counters["messages_lost"] += 1
        for arrival, copy in copies:
            self._order += 1
            heapq.heappush(self._in_flight, (arrival, self._order, sender, copy))

    def arrived(self, now: float) -> Iterator[tuple[float, str, bytes]]:
        while self._in_flight and self._in_flight[0][0] <= now:
            arrival, _, sender, data = heapq.heappop(self._in_flight)
            yield arrival, sender, data

    def _new_link(self, now: float, sender: str) -> Link:
        if len(self._links) >= FEW_LINKS and now >= self._next_sweep:
            self._links = {name: link for name, link in self._links.items() if now - link.used < IDLE}
            self._sweeps, self._next_sweep = self._sweeps + 1, now + IDLE
        # One that is made again must not repeat its draws.
        link = self._links[sender] = Link(f"{self._seed}/{sender}" + (f"/{self._sweeps}" if self._sweeps else ""))
        return link
