"""Every node's archive, and the exchange that keeps them in step with the neighbours'."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from covey.bus.archive import Archive, Retention
from covey.bus.journal import Journal, Record, Signed, as_delta
from covey.bus.records_message import Delta, Inventory, Origin
from covey.bus.version_ranges import VersionRanges, minus, union

REMEMBERED = 20.0  # s for which a folded life is known after a neighbour last spoke of it
MAX_REMEMBERED = 4096  # lives
QUICK_TRIES, QUICK, SLOW = 8, 1.0, 30.0  # s between tries at one repair


@dataclass(slots=True)
class Backoff:
    """Paces a repair. One that changes nothing, because one side refuses a record, must not fill the air."""

    state: object = None
    tries: int = 0
    last: float = -math.inf

    def allows(self, now: float, state: object) -> bool:
        if state != self.state:
            self.state, self.tries = state, 0
        if now - self.last < (QUICK if self.tries < QUICK_TRIES else SLOW):
            return False
        self.tries, self.last = self.tries + 1, now
        return True


class PastLives:
    """Takes the journals of dead lives, and asks and answers the neighbours until all hold the same of them."""

    def __init__(self, retention: Retention, counters: Counter[str]) -> None:
        self._counters = counters
        self._archives: dict[str, Archive] = defaultdict(lambda: Archive(retention))
        self._folded: dict[Origin, tuple[VersionRanges, float]] = {}
        self._backoffs: dict[tuple[str, str], Backoff] = defaultdict(Backoff)
        self._asking: dict[str, deque[Inventory]] = {}
        self._asked: dict[str, float] = {}
        self._owed: dict[tuple[str, int], Signed] = {}

    def records(self) -> Iterator[Record]:
        return (record for archive in self._archives.values() for record in archive.records())

    def fold(self, now: float, journal: Journal) -> int:
        """Take a journal's records, and return how many bytes of bodies that has freed."""
        archive = self._archives[journal.origin[0]]
        before = archive.bytes + sum(len(record.body) for record in journal.records.values())
        for key in journal.records:
            if not archive.add(journal.signed(key)):
                self._counters["records_over_limit"] += 1
        known, _ = self._folded.pop(journal.origin, ((), now))
        self._folded[journal.origin] = union(known, journal.versions), now
        if len(self._folded) > MAX_REMEMBERED:
            del self._folded[next(iter(self._folded))]
        return before - archive.bytes

    def unfold(self, origin: Origin) -> list[Signed]:
        """Give back a life's records, for it has a journal again."""
        return self._archives[origin[0]].take_out(origin[1]) if origin[0] in self._archives else []

    def has_folded(self, now: float, origin: Origin, versions: VersionRanges) -> bool:
        """Return whether these versions were folded here. A neighbour that has not folded them goes on offering."""
        if origin not in self._folded or minus(versions, known := self._folded[origin][0]):
            return False
        self._folded[origin] = known, now
        return True

    def checksums(self, now: float, near: Collection[str]) -> tuple[tuple[str, int], ...]:
        """Return what a round of digests says of the archives, and forget what is no longer of use."""
        self._folded = {origin: known for origin, known in self._folded.items() if now - known[1] < REMEMBERED}
        for gone in [pair for pair in self._backoffs if pair[1] not in near]:
            del self._backoffs[gone]
        return tuple((source, archive.checksum) for source, archive in self._archives.items() if archive)

    def compare(self, now: float, peer: str, source: str, checksum: int) -> None:
        archive = self._archives[source]
        if checksum == archive.checksum or source in self._asking or now - self._asked.get(source, -math.inf) < QUICK:
            return
        if self._backoffs[source, peer].allows(now, (checksum, archive.checksum)):
            self._asking[source], self._asked[source] = deque(archive.inventories(source, peer)), now

    def next_inventory(self) -> Inventory | None:
        if (source := next(iter(self._asking), None)) is None:
            return None
        parts = self._asking.pop(source)
        if len(parts) > 1:
            self._asking[source] = parts
        return parts.popleft()

    def answer(self, inventory: Inventory) -> None:
        if inventory.source in self._archives:
            lacking = self._archives[inventory.source].lacking_from(inventory)
            self._owed |= {(inventory.source, identifier): signed for identifier, signed in lacking.items()}

    def next_delta(self, now: float) -> tuple[Delta, int] | None:
        """Return one record that a neighbour lacks, with its size."""
        return as_delta(self._owed.pop(next(iter(self._owed))), now) if self._owed else None
