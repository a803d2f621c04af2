"""What a node holds of one origin's records: the newest under each key, and which versions are accounted for."""

import math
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


class Signed(NamedTuple):
    record: Record
    signature: bytes
    """The origin's, which a relay passes on. It is empty where there are no keys."""

    @property
    def size(self) -> int:
        """Its bytes on the wire, about."""
        return RECORD_OVERHEAD + len(self.record.key) + len(self.record.body) + len(self.signature)


class Journal:
    """One origin's newest record under each key, and the version ranges that those account for."""

    def __init__(self, origin: Origin, now: float) -> None:
        self.origin = origin
        self.records: dict[bytes, Record] = {}
        self._signatures: dict[bytes, bytes] = {}
        self.last_written = -math.inf
        self.versions: VersionRanges = ()
        """The versions that are held, or are known to have been replaced."""
        self.grew = now
        """When `versions` last grew."""

    def put(self, record: Record, signature: bytes) -> None:
        self.records[record.key], self._signatures[record.key] = record, signature
        self.last_written = max(self.last_written, record.written)

    def signed(self, key: bytes) -> Signed:
        return Signed(self.records[key], self._signatures[key])

    @property
    def top(self) -> int:
        """The highest version that is accounted for."""
        return self.versions[-1] if self.versions else 0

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
            found = sorted((r.version, r.key) for r in self.records.values() if after < r.version <= through)
            packed: list[Signed] = []
            size = DELTA_OVERHEAD
            for version, key in found:
                cost = (signed := self.signed(key)).size
                if packed and size + cost > max_bytes:
                    yield _delta(self.origin, after, version - 1, packed, now), size
                    after, packed, size = version - 1, [], DELTA_OVERHEAD
                packed.append(signed)
                size += cost
            yield _delta(self.origin, after, through, packed, now), size


def as_delta(signed: Signed, now: float) -> tuple[Delta, int]:
    """Return a delta of this record alone, with its size."""
    origin, _, version, _, _ = signed.record
    return _delta(origin, version - 1, version, [signed], now), DELTA_OVERHEAD + signed.size


def _delta(origin: Origin, after: int, through: int, packed: list[Signed], now: float) -> Delta:
    records = tuple(
        (version - after, key, min(round(max(now - written, 0) / AGE_UNIT), MAX_AGE), body)
        for (_, key, version, written, body), _ in packed
    )
    signatures = tuple(signature for _, signature in packed)
    return Delta(*origin, after, through, records, signatures if any(signatures) else ())
