"""The payload that carries records, and the digests that ask for them. docs/wire.md defines it."""

from itertools import pairwise
from typing import Any, NamedTuple

import msgpack

from covey.bus.decode_once import shareable
from covey.bus.envelope import Refused
from covey.bus.version_ranges import VersionRanges

AGE_UNIT = 0.01  # s
MAX_KEY_BYTES = 64
MAX_BODY_BYTES = 8192
MAX_RANGES = 32
MAX_NAME = 32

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


class Digest(NamedTuple):
    """What the sender holds of one origin."""

    source: str
    life: int
    versions: VersionRanges
    checksum: int | None
    """The checksum of the records held, or None until the origin has gone quiet."""
    repair_peer: str | None
    """The neighbour that is asked for the rest, and for whatever follows."""


class RecordsMessage(NamedTuple):
    """What one node sends its neighbours in a round of anti-entropy."""

    deltas: tuple[Delta, ...] = ()
    digests: tuple[Digest, ...] = ()
    queued: tuple[str, ...] = ()
    """The neighbours whose messages reach the sender late, and who should send less."""


def pack(message: RecordsMessage) -> bytes:
    return bytes(msgpack.packb(message))


@shareable
def unpack(payload: bytes) -> RecordsMessage:
    """Items past the known ones are ignored, so that a later version can add some."""
    try:
        deltas, digests, queued = msgpack.unpackb(payload, use_list=False)[:3]
        if not (type(deltas) is type(digests) is type(queued) is tuple and all(map(_is_name, queued))):
            raise ValueError
        return RecordsMessage(tuple(map(_delta, deltas)), tuple(map(_digest, digests)), queued)
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Refused("messages_malformed") from None


def _delta(fields: Any) -> Delta:
    delta = Delta._make(fields[:5])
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
    return delta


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
