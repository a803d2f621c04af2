"""When each of a node's changing records is written, within a budget of bytes.

A record is *urgent* if it is news, or has stopped changing, for then it is the last word. Otherwise it is refreshed now
and then, but only from bytes that are to spare, so that a full purse is always ready for what is urgent.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

RATE = 350.0  # bytes per second
PURSE = 4500.0  # bytes
SPARE = 400.0  # the top of the purse
OVERHEAD = 9  # bytes on the wire for each record, about
PERIOD = 0.55  # s between batches, which share an envelope


@dataclass(slots=True)
class _Entry:
    encode: Callable[[float], bytes]
    offered: float
    urgent_from: float
    refresh: float


class Outbox:
    def __init__(self, now: float) -> None:
        self._entries: dict[bytes, _Entry] = {}
        self._written: dict[bytes, float] = {}
        self._purse, self._last = PURSE, now

    def offer(self, t: float, key: bytes, encode: Callable[[float], bytes], refresh: float, patience: float) -> None:
        """`encode(now)` gives the body. The record is urgent after `patience` with no further offer; 0 sticks."""
        old = self._entries.get(key)
        urgent_from = old.urgent_from if old and old.urgent_from <= old.offered else t + patience
        self._entries[key] = _Entry(encode, t, urgent_from, refresh)
        self._written.setdefault(key, t)

    def due(self, now: float) -> Iterator[tuple[bytes, bytes]]:
        """Keys and bodies. The urgent come in the order of their offers, so that versions rise with time."""
        if now - self._last < PERIOD:
            return
        self._purse, self._last = min(self._purse + RATE * (now - self._last), PURSE), now
        entries = self._entries

        def overdue(key: bytes) -> float:
            return (now - self._written[key]) / entries[key].refresh

        for key in sorted(
            (key for key in entries if entries[key].urgent_from <= now), key=lambda key: entries[key].offered
        ):
            if self._purse <= 0:
                return
            yield self._write(key, now)
        for key in sorted((key for key in entries if overdue(key) >= 1), key=overdue, reverse=True):
            if self._purse <= PURSE - SPARE:
                return
            yield self._write(key, now)

    def _write(self, key: bytes, now: float) -> tuple[bytes, bytes]:
        body = self._entries.pop(key).encode(now)
        self._purse -= OVERHEAD + len(key) + len(body)
        self._written[key] = now
        return key, body
