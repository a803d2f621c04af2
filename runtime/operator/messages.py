"""The control frames between an operator and the nodes. docs/wire.md defines them.

A frame carries its author's certificate and signature, so any node can check it and pass it on unchanged. Nothing here
loads NumPy, for `covey stop` has to start quickly.
"""

import zlib
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple, cast

import msgpack
from pydantic import TypeAdapter

from covey.bus.envelope import Refused
from covey.bus.identity import Role, Trust

FORMAT = 2  # where an envelope has its version, so that the first release counts these frames and reads no further
MAX_FRAME_BYTES = 1000
COPIES, URGENT_COPIES = 3, 8  # of a frame at each hop; at 30 % loss, all of eight are lost once in 15,000 times
SERIAL_SHIFT = 48
WRITING = "they are still being written"
_FAR_BITS = 256


class Verb(IntEnum):
    STOP = 0
    RESUME = 1
    SEND = 2


class Order(NamedTuple):
    """A command from the operator."""

    verb: int
    stamp: int
    """A robot takes only a higher one than its last. Its top bits are the serial of the operator's certificate."""
    target: str
    """A robot's name, or empty for all."""
    number: int = 0
    """It tells one try from the next, so that each is relayed."""
    tokens: tuple[bytes, ...] = ()
    """The latest challenge of each robot that is to obey. A stop needs none."""
    changes: str = ""
    """The options to change, as JSON."""


class Poll(NamedTuple):
    """Asks every node for its answer."""

    session: int
    number: int
    far: bytes
    """The nodes that need relaying, as made by `far_bits`. It is empty if there are none."""


class Answer(NamedTuple):
    """A node's word on its orders, with one part of its health."""

    sessions: tuple[int, ...]
    """The polls that it answers, which show that it is fresh."""
    life: int
    number: int
    token: bytes
    held: bool
    hold_stamp: int
    send_stamp: int
    send_refusal: str
    unsaved: str
    """Why its orders are not on its disk, if they are not."""
    part: int
    parts: int
    health: bytes


class Revoked(NamedTuple):
    revocation: bytes
    successor: bytes
    """The certificate that the name has now, if any."""


class Who(NamedTuple):
    """Asks the neighbours for a name's certificate."""

    name: str
    number: int


class Certified(NamedTuple):
    certificate: bytes


Message = Order | Poll | Answer | Revoked | Who | Certified

# A frame's kind is a place in this list, which only ever grows at its end.
_KINDS: list[type[Message]] = [Order, Poll, Answer, Revoked, Who, Certified]
_AUTHORS: dict[type, Role] = {Order: Role.OPERATOR, Poll: Role.OBSERVER, Answer: Role.NODE}
_FIELDS: dict[type, TypeAdapter[Any]] = {
    kind: TypeAdapter(cast(Any, tuple)[*kind.__annotations__.values()]) for kind in _KINDS
}


def sign(message: Message, name: str, trust: Trust | None) -> bytes:
    """Make a frame. In a fleet with no fleet key it has no signature."""
    kind, payload = _KINDS.index(type(message)), msgpack.packb(message)
    proof = b"", b""
    if trust and type(message) in _AUTHORS:
        proof = trust.identity.certificate.packed, trust.identity.sign(f"control {kind}", payload)
    return bytes(msgpack.packb((FORMAT, kind, (name, payload, *proof))))


def verify(frame: bytes, trust: Trust | None) -> tuple[str, Message]:
    """Return a frame's author and message. Raise Refused unless that author may say this, and did."""
    try:
        _, code, (name, payload, certificate, signature) = msgpack.unpackb(frame)
        if len(frame) > MAX_FRAME_BYTES or type(name) is not str or not 0 <= code < len(_KINDS):
            raise ValueError
        if not type(payload) is type(certificate) is type(signature) is bytes:
            raise ValueError
        kind = _KINDS[code]
        fields = msgpack.unpackb(payload, use_list=False)[: len(kind._fields)]
        message = kind(*_FIELDS[kind].validate_python(fields, strict=True))
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Refused("control_malformed") from None
    serial = 0
    if trust and kind in _AUTHORS:
        author = trust.verifier.learn(certificate)
        if (author.name, author.role) != (name, _AUTHORS[kind]):
            raise Refused("control_forged")
        if not trust.verifier.is_signed_by(name, f"control {code}", payload, signature):
            raise Refused("control_forged")
        serial = author.serial
    # So that a stolen key cannot use up the stamps of the key that replaces it.
    if isinstance(message, Order) and message.stamp >> SERIAL_SHIFT != serial:
        raise Refused("control_forged")
    return name, message


def is_order(frame: bytes) -> bool:
    """Tell from its first bytes, with no check."""
    return frame[2:3] == bytes([_KINDS.index(Order)])


def far_bits(names: Iterable[str]) -> bytes:
    """Return a Bloom filter of the names, with one hash."""
    bits = sum({1 << zlib.crc32(name.encode()) % _FAR_BITS for name in names})
    return bits.to_bytes(_FAR_BITS // 8) if bits else b""


def is_far(name: str, far: bytes) -> bool:
    return bool(int.from_bytes(far) >> zlib.crc32(name.encode()) % _FAR_BITS & 1)


def revocations_of(trust: Trust | None) -> list[Revoked]:
    if trust is None:
        return []
    current = trust.verifier.certificates
    return [
        Revoked(one.packed, current[name].packed if name in current else b"")
        for name, one in trust.verifier.revocations.items()
    ]
