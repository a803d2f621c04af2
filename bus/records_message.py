"""The payload that carries records, and the digests that ask for them. docs/wire.md defines it."""

from itertools import pairwise
from typing import Any, NamedTuple

import msgpack

from covey.bus.decode_once import shareable
from covey.bus.envelope import Refused
from covey.bus.identity import SIGNATURE_BYTES
from covey.bus.version_ranges import VersionRanges

AGE_UNIT = 0.01  # s
MAX_KEY_BYTES = 64
MAX_BODY_BYTES = 8192
MAX_RANGES = 32
MAX_NAME = 32
ID_BYTES = 6  # of a record in an archive

_MAX_NUMBER = 2**48

Origin = tuple[str, int]
"""The node that wrote a record, and its life."""


class Delta(NamedTuple):
    """One origin's records with versions in (`after`, `through`], less those that have since been replaced."""

    source: str
    life: int
    after: int
    through: int
    records: tuple[tuple[int, bytes, int, bytes], ...]
    """Each is its version less `after`, its key, its age in AGE_UNIT, and its body."""
    signatures: tuple[bytes, ...] = ()
    """The origin's, one for each record, or none. One is empty if the record came here without it."""


class Digest(NamedTuple):
    """What the sender holds of one origin."""

    source: str
    life: int
    versions: VersionRanges
    checksum: int | None
    """The checksum of the records held, or None until the origin has gone quiet."""
    repair_peer: str | None
    """The neighbour that is asked for the rest, and for whatever follows."""


class Inventory(NamedTuple):
    """What the sender has of `source`'s dead lives, with identifiers from `first` to `last`. `peer` sends the rest."""

    source: str
    peer: str
    first: int
    last: int
    identifiers: bytes


class RecordsMessage(NamedTuple):
    """What one node sends its neighbours in a round of anti-entropy."""

    deltas: tuple[Delta, ...] = ()
    digests: tuple[Digest, ...] = ()
    queued: tuple[str, ...] = ()
    """The neighbours whose messages reach the sender late, and who should send less."""
    archives: tuple[tuple[str, int], ...] = ()
    """Each node of which the sender holds an archive, with its checksum."""
    inventories: tuple[Inventory, ...] = ()


def signed_part(origin: Origin, key: bytes, version: int, body: bytes) -> bytes:
    """Return what a record's signature covers. Its age is left out, for that changes on the way."""
    return bytes(msgpack.packb((*origin, key, version, body)))


def pack(message: RecordsMessage) -> bytes:
    deltas = [delta if delta.signatures else delta[:5] for delta in message.deltas]
    return bytes(msgpack.packb((deltas, *message[1 : 5 if message.archives or message.inventories else 3])))


@shareable
def unpack(payload: bytes) -> RecordsMessage:
    """Items past the known ones are ignored, so that a later version can add some."""
    try:
        deltas, digests, queued, *later = msgpack.unpackb(payload, use_list=False)[:5]
        archives, inventories = later or ((), ())
        if not (type(deltas) is type(digests) is type(queued) is tuple and all(map(_is_name, queued))):
            raise ValueError
        if not (type(archives) is tuple and all(_is_name(name) and _are_numbers(crc) for name, crc in archives)):
            raise ValueError
        lists = tuple(map(_delta, deltas)), tuple(map(_digest, digests))
        return RecordsMessage(*lists, queued, archives, tuple(map(_inventory, inventories)))
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Refused("messages_malformed") from None


def _delta(fields: Any) -> Delta:
    delta = Delta(*fields[:6])
    if not (
        _is_name(delta.source) and _are_numbers(delta.life, delta.after, delta.through) and delta.after < delta.through
    ):
        raise ValueError
    for step, key, age, body in delta.records:
        if not (
            _are_numbers(step, age) and 0 < step <= delta.through - delta.after and type(key) is type(body) is bytes
        ):
            raise ValueError
        if not (0 < len(key) <= MAX_KEY_BYTES and len(body) <= MAX_BODY_BYTES):
            raise ValueError
    if type(delta.signatures) is not tuple or len(delta.signatures) not in (0, len(delta.records)):
        raise ValueError
    if not all(type(one) is bytes and len(one) in (0, SIGNATURE_BYTES) for one in delta.signatures):
        raise ValueError
    return delta


def _inventory(fields: Any) -> Inventory:
    source, peer, first, last, identifiers = inventory = Inventory._make(fields[:5])
    if not (_is_name(source) and _is_name(peer) and _are_numbers(first, last) and type(identifiers) is bytes):
        raise ValueError
    return inventory


def _digest(fields: Any) -> Digest:
    source, life, versions, checksum, repair_peer = digest = Digest._make(fields[:5])
    if not (
        _is_name(source)
        and (repair_peer is None or _is_name(repair_peer))
        and type(versions) is tuple
        and _are_numbers(life, 0 if checksum is None else checksum, *versions)
        and len(versions) in range(0, 2 * MAX_RANGES + 1, 2)
        and all(low < high for low, high in pairwise(versions))
    ):
        raise ValueError
    return digest


def _is_name(value: object) -> bool:
    return type(value) is str and 0 < len(value) <= MAX_NAME


def _are_numbers(*values: Any) -> bool:
    return all(type(value) is int and 0 <= value < _MAX_NUMBER for value in values)
