"""When each of a node's changing records is written, within a budget of bytes.

A record is *urgent* if it is news, or has stopped changing, for then it is the last word. Otherwise it is refreshed now
and then, but only from bytes that are to spare, so that the token bucket is always nearly full for what is urgent.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

RATE = 350.0  # bytes per second
BUCKET = 4500.0  # bytes that the token bucket holds
SPARE = 400.0  # bytes at the top of the bucket, which refreshes may spend
OVERHEAD = 9  # bytes on the wire for each record, about
PERIOD = 0.55  # s between batches, which share an envelope


@dataclass(slots=True)
class _Entry:
    encode: Callable[[float], bytes]
    offered: float
    urgent_from: float
    refresh: float


class Outbox:
    """Holds the newest unwritten value of each record, and releases them through a token bucket."""

    def __init__(self, now: float) -> None:
        self._entries: dict[bytes, _Entry] = {}
        self._written: dict[bytes, float] = {}
        self._tokens, self._last = BUCKET, now

    def offer(self, t: float, key: bytes, encode: Callable[[float], bytes], refresh: float, settle_time: float) -> None:
        """Queue a record, whose body is `encode(now)`.

        It becomes urgent after `settle_time` with no further offer. With 0 it is urgent at once, and stays so.
        """
        old = self._entries.get(key)
        urgent_from = old.urgent_from if old and old.urgent_from <= old.offered else t + settle_time
        self._entries[key] = _Entry(encode, t, urgent_from, refresh)
        self._written.setdefault(key, t)

    def due(self, now: float) -> Iterator[tuple[bytes, bytes]]:
        """Yield the keys and bodies to write now. Urgent ones keep their order, so that versions rise with time."""
        if now - self._last < PERIOD:
            return
        self._tokens, self._last = min(self._tokens + RATE * (now - self._last), BUCKET), now
        entries = self._entries

        def overdue(key: bytes) -> float:
            return (now - self._written[key]) / entries[key].refresh

        for key in sorted(
            (key for key in entries if entries[key].urgent_from <= now), key=lambda key: entries[key].offered
        ):
            if self._tokens <= 0:
                return
            yield self._write(key, now)
        for key in sorted((key for key in entries if overdue(key) >= 1), key=overdue, reverse=True):
            if self._tokens <= BUCKET - SPARE:
                return
            yield self._write(key, now)

    def _write(self, key: bytes, now: float) -> tuple[bytes, bytes]:
        body = self._entries.pop(key).encode(now)
        self._tokens -= OVERHEAD + len(key) + len(body)
        self._written[key] = now
        return key, body
