"""The envelope of every message: one msgpack array, closed by a checksum. See docs/wire.md."""

import zlib
from typing import NamedTuple

import msgpack

from covey.bus.decode_once import shareable

VERSION = 1
MAX_BYTES = 64 * 1024
MAX_CLOCK = 1e11  # s; far past any real clock, yet sums of such times stay exact to 0.1 ms


class Refused(Exception):
    """A message that is dropped. Its argument names the counter that it goes under."""


class Envelope(NamedTuple):
    """A payload with its sender, and the life and sequence that identify it for dedup."""

    kind: int
    source: str
    life: int
    sequence: int
    time: float
    """The time of sending, on the source's own clock."""
    payload: bytes


def seal(envelope: Envelope) -> bytes:
    body: bytes = msgpack.packb((VERSION, *envelope, bytes(4)))[:-4]
    if len(body) + 4 > MAX_BYTES:
        raise ValueError(f"a message of {len(body) + 4} bytes is over the limit of {MAX_BYTES}")
    return body + zlib.crc32(body).to_bytes(4, "big")


@shareable
def unseal(data: bytes) -> Envelope:
    if len(data) > MAX_BYTES:
        raise Refused("messages_oversize")
    if zlib.crc32(data[:-4]).to_bytes(4, "big") != data[-4:]:
        raise Refused("messages_malformed")
    try:
        version, *fields = msgpack.unpackb(data)
        if type(version) is int and version != VERSION:
            raise Refused("messages_other_version")
        kind, source, life, sequence, time, payload, _ = fields
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Refused("messages_malformed") from None
    if not (
        type(version) is type(kind) is type(life) is type(sequence) is int
        and type(source) is str
        and type(time) is float
        and type(payload) is bytes
        and sequence >= 0
        and 0 <= life < 2**32
        and abs(time) < MAX_CLOCK
    ):
        raise Refused("messages_malformed")
    return Envelope(kind, source, life, sequence, time, payload)
