"""The submaps that a node holds, and when they are worth merging again."""

import math
from itertools import count, takewhile
from typing import NamedTuple

import msgpack

from covey.agents.mapping import formats
from covey.bus.journal import Record
from covey.bus.records_message import Origin

SETTLED = 4.9  # s that a submap waits, so that all the robots have it when they merge, and get the same map
SECONDS_PER_SUBMAP = 0.1  # between two merges, so that their cost stays in proportion as the map grows


class _Held(NamedTuple):
    body: bytes
    written: float


class SubmapStore:
    """Holds every robot's submaps, and packs them into a merge job when there are new ones."""

    def __init__(self, planar: bool, least_pause: float) -> None:
        self._planar, self._least_pause = planar, least_pause
        self._held: dict[Origin, dict[int, _Held]] = {}
        self._merged: dict[Origin, int] = {}
        self._next = -math.inf

    def admit(self, record: Record) -> None:
        """Store a submap's record. Raises Refused for a bad one."""
        number = formats.submap_number(record.key)
        formats.unpack_submap(record.body)
        self._held.setdefault(record.origin, {})[number] = _Held(record.body, record.written)

    def job(self, now: float, last: bool) -> bytes | None:
        """Return the next merge job, or None if nothing is new or it is too soon. The `last` is never too soon."""
        if now < self._next and not last:
            return None
        ready = {
            origin: number for origin, held in sorted(self._held.items()) if (number := self._ready(origin, held, now))
        }
        if ready == self._merged:
            return None
        self._merged, self._next = ready, now + max(self._least_pause, SECONDS_PER_SUBMAP * sum(ready.values()))
        tracks = [(*origin, [self._held[origin][n].body for n in range(number)]) for origin, number in ready.items()]
        return bytes(msgpack.packb((self._planar, tracks)))

    def _ready(self, origin: Origin, held: dict[int, _Held], now: float) -> int:
        """Count the origin's settled submaps that follow on from its first with no gap."""
        known = self._merged.get(origin, 0)
        return known + len(list(takewhile(lambda n: n in held and now - held[n].written > SETTLED, count(known))))
