"""What a node holds of one origin's records: the newest under each key, and which versions are accounted for."""

from collections.abc import Iterator
from typing import NamedTuple

from covey.bus.records_message import AGE_UNIT, MAX_RANGES, Delta, Origin
from covey.bus.version_ranges import VersionRanges, intervals, union

MAX_AGE = 2**32 - 1  # in AGE_UNIT; over a year
RECORD_OVERHEAD, DELTA_OVERHEAD = 9, 18  # bytes on the wire, about


class Record(NamedTuple):
    """One version of the value that an origin keeps under a key."""

    origin: Origin
    key: bytes
    version: int
    """It rises with each record that the origin writes, under any key."""
    written: float
    """The time of writing, on this node's clock."""
    body: bytes


class Journal:
    """One origin's newest record under each key, and the version ranges that those account for."""

    def __init__(self, origin: Origin, now: float) -> None:
        self.origin = origin
        self.records: dict[bytes, Record] = {}
        self.versions: VersionRanges = ()
        """The versions that are held, or are known to have been replaced."""
        self.grew = now
        """When `versions` last grew."""

    def cover(self, after: int, through: int, now: float) -> None:
        # Forgetting a range is safe: it is asked for again.
        versions = union(self.versions, (after, through))[: 2 * MAX_RANGES]
        if versions != self.versions:
            self.versions, self.grew = versions, now

    def checksum(self) -> int:
        return sum(record.version**2 for record in self.records.values()) % 65521

    def pack(self, versions: VersionRanges, now: float, max_bytes: int) -> Iterator[tuple[Delta, int]]:
        """Yield deltas that cover `versions`, with their sizes. Only one of a single record can exceed `max_bytes`."""
        for after, through in intervals(versions):
            found = sorted((r.version, r) for r in self.records.values() if after < r.version <= through)
            packed: list[tuple[int, bytes, int, bytes]] = []
            size = DELTA_OVERHEAD
            for version, record in found:
                cost = RECORD_OVERHEAD + len(record.key) + len(record.body)
                if packed and size + cost > max_bytes:
                    yield Delta(*self.origin, after, version - 1, tuple(packed)), size
                    after, packed, size = version - 1, [], DELTA_OVERHEAD
                age = min(round(max(now - record.written, 0) / AGE_UNIT), MAX_AGE)
                packed.append((version - after, record.key, age, record.body))
                size += cost
            yield Delta(*self.origin, after, through, tuple(packed)), size
