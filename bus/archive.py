"""The records of one node's dead lives, folded into one set.

A journal for each life would make digests and memory grow with every restart. So the records of old lives move here,
where one checksum stands for them all, and those that later ones have made useless are dropped. What is dropped
depends only on the records, so the archive is a CRDT too. Two archives that differ are reconciled by an *inventory*:
one lists what it has, and the other sends the rest.
"""

from collections.abc import Callable, Hashable, Iterator
from hashlib import blake2b
from typing import NamedTuple

from covey.bus.journal import Record, Signed
from covey.bus.records_message import ID_BYTES, Inventory

MAX_ARCHIVED = 65_536  # records of one node
IDS_PER_INVENTORY = 128
_IDS = 2 ** (8 * ID_BYTES)


class Standing(NamedTuple):
    """How a record competes with those of its node's other lives."""

    group: Hashable
    rank: tuple[int, ...]
    """Higher is later. No two records of a group have the same."""
    places: int = 1
    """How many of the group's highest are kept."""
    bits: int = 0
    """A record is kept too if it has a bit that no higher one of its group has."""


Retention = Callable[[Record], Standing]


def keep_all(record: Record) -> Standing:
    return Standing((record.origin, record.key), (record.version,))


class _Entry(NamedTuple):
    signed: Signed
    standing: Standing
    identifier: int


class Archive:
    """Holds what `retention` keeps of the records that it is given."""

    def __init__(self, retention: Retention) -> None:
        self._retention = retention
        self._entries: dict[tuple[int, bytes], _Entry] = {}
        self._groups: dict[Hashable, list[_Entry]] = {}
        self.checksum = self.bytes = 0

    def __len__(self) -> int:
        return len(self._entries)

    def records(self) -> Iterator[Record]:
        return (entry.signed.record for entry in self._entries.values())

    def add(self, signed: Signed) -> bool:
        """Fold a record in. Return False only if there is no room."""
        record = signed.record
        if old := self._entries.get((record.origin[1], record.key)):
            if old.signed.record.version >= record.version:
                return True
            self._remove(old)
        if len(self) >= MAX_ARCHIVED:
            return False
        new = self._entries[record.origin[1], record.key] = _Entry(signed, self._retention(record), _identify(record))
        self.checksum, self.bytes = self.checksum ^ new.identifier, self.bytes + len(record.body)
        group = self._groups.setdefault(new.standing.group, [])
        group.append(new)
        higher_bits = 0
        for place, entry in enumerate(sorted(group, key=lambda entry: entry.standing.rank, reverse=True)):
            if place >= entry.standing.places and not entry.standing.bits & ~higher_bits:
                self._remove(entry)
            higher_bits |= entry.standing.bits
        return True

    def take_out(self, life: int) -> list[Signed]:
        """Remove a life's records, and return them."""
        found = [entry for (its_life, _), entry in self._entries.items() if its_life == life]
        for entry in found:
            self._remove(entry)
        return [entry.signed for entry in found]

    def inventories(self, source: str, peer: str) -> list[Inventory]:
        """List all that is held, in ranges of identifiers that each fit a message."""
        held = sorted(entry.identifier for entry in self._entries.values())
        parts = [held[first : first + IDS_PER_INVENTORY] for first in range(0, len(held) or 1, IDS_PER_INVENTORY)]
        edges = [0, *(part[0] for part in parts[1:]), _IDS]
        return [
            Inventory(source, peer, low, high - 1, b"".join(one.to_bytes(ID_BYTES) for one in part))
            for part, low, high in zip(parts, edges, edges[1:], strict=False)
        ]

    def lacking_from(self, inventory: Inventory) -> dict[int, Signed]:
        """Return the records in the inventory's range that it does not list, by their identifiers."""
        ids = inventory.identifiers
        listed = {int.from_bytes(ids[at : at + ID_BYTES]) for at in range(0, len(ids), ID_BYTES)}
        return {
            entry.identifier: entry.signed
            for entry in self._entries.values()
            if inventory.first <= entry.identifier <= inventory.last and entry.identifier not in listed
        }

    def _remove(self, entry: _Entry) -> None:
        record, group = entry.signed.record, entry.standing.group
        del self._entries[record.origin[1], record.key]
        self._groups[group].remove(entry)
        if not self._groups[group]:
            del self._groups[group]
        self.checksum, self.bytes = self.checksum ^ entry.identifier, self.bytes - len(record.body)


def _identify(record: Record) -> int:
    named = b"%d %d %b" % (record.origin[1], record.version, record.key)
    return int.from_bytes(blake2b(named, digest_size=ID_BYTES).digest())
