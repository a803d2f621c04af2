"""What a node holds of one origin's records: the newest under each key, and which versions are accounted for."""

from collections.abc import Iterator
from typing import NamedTuple

from covey.bus.records_message import AGE_UNIT, MAX_SPANS, Delta, Origin
from covey.bus.version_ranges import Spans, runs, union

MAX_AGE = 2**32 - 1  # in AGE_UNIT; over a year
RECORD_OVERHEAD, RUN_OVERHEAD = 9, 18  # bytes on the wire, about


class Record(NamedTuple):
    origin: Origin
    key: bytes
    version: int
    """Rises with each record that the origin writes, under any key."""
    written: float
    """On this node's clock."""
    body: bytes


class Journal:
    def __init__(self, origin: Origin, now: float) -> None:
        self.origin = origin
        self.records: dict[bytes, Record] = {}
        self.spans: Spans = ()
        """The versions that are held, or are known to have been replaced."""
        self.grew = now
        """When `spans` last did."""

    def cover(self, after: int, through: int, now: float) -> None:
        # Forgetting a span is safe: it is asked for again.
        spans = union(self.spans, (after, through))[: 2 * MAX_SPANS]
        if spans != self.spans:
            self.spans, self.grew = spans, now

    def checksum(self) -> int:
        return sum(record.version**2 for record in self.records.values()) % 65521

    def pack(self, spans: Spans, now: float, most_bytes: int) -> Iterator[tuple[Delta, int]]:
        """Runs that cover `spans`, each with its size. Only one with a single record can pass `most_bytes`."""
        for after, through in runs(spans):
            found = sorted((r.version, r) for r in self.records.values() if after < r.version <= through)
            packed: list[tuple[int, bytes, int, bytes]] = []
            size = RUN_OVERHEAD
            for version, record in found:
                cost = RECORD_OVERHEAD + len(record.key) + len(record.body)
                if packed and size + cost > most_bytes:
                    yield Delta(*self.origin, after, version - 1, tuple(packed)), size
                    after, packed, size = version - 1, [], RUN_OVERHEAD
                age = min(round(max(now - record.written, 0) / AGE_UNIT), MAX_AGE)
                packed.append((version - after, record.key, age, record.body))
                size += cost
            yield Delta(*self.origin, after, through, tuple(packed)), size
