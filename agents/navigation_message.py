"""The payload that a node sends at each step. docs/wire.md defines it."""

import struct
import zlib
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import msgpack
import numpy as np

from covey.bus.envelope import Refused
from covey.fusion.model import MEMBERS, Beacon

KIND = 1
MOST_REPORTS = 32
MOST_MAGNITUDE = 1e10
ERROR_UNIT = 5 / 127  # a member's error, in units of the root, cannot pass √MEMBERS
AGE_UNIT = 0.01  # s

BEACON = np.dtype(
    [
        ("position", "<f8", 3),
        ("velocity", "<f2", 3),
        ("root", "<f4", 6),
        ("memory", "<f2"),
        ("errors", "i1", (3, MEMBERS)),
    ]
)
LOWER = np.tril_indices(3)

_NUMBERS = struct.Struct("<3d3e6fe")
_REPORT = struct.Struct("<2sfB")


class Navigation(NamedTuple):
    frame: str
    beacon: bytes
    """One record of BEACON."""
    reports: bytes
    """Ranges that the sender measured, for the peers at their other ends."""
    report_sigma: float
    echo_life: int
    """The life of one peer, and the least lag seen from it; see `PeerClock`."""
    echo_lag: float


def pack(message: Navigation) -> bytes:
    return bytes(msgpack.packb(message))


def unpack(payload: bytes) -> Navigation:
    """Items past the known ones are ignored, so that a later version can add some."""
    try:
        message = Navigation._make(msgpack.unpackb(payload)[:6])
        if tuple(map(type, message)) != (str, bytes, bytes, float, int, float):
            raise TypeError
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Refused("messages_malformed") from None
    if len(message.beacon) != BEACON.itemsize or len(message.reports) % _REPORT.size:
        raise Refused("messages_malformed")
    magnitude = sum(map(abs, _NUMBERS.unpack_from(message.beacon))) + abs(message.report_sigma)
    if not magnitude + abs(message.echo_lag) / 100 < MOST_MAGNITUDE:
        raise Refused("messages_not_finite")
    return message


def pack_beacon(beacon: Beacon) -> bytes:
    velocity = [min(max(part, -6e4), 6e4) for part in beacon.velocity.tolist()]
    numbers = _NUMBERS.pack(*beacon.position.tolist(), *velocity, *beacon.root[LOWER].tolist(), beacon.memory)
    return numbers + np.rint(beacon.errors / ERROR_UNIT).astype(np.int8).tobytes()


def pack_reports(reports: Iterable[tuple[str, float, float]]) -> bytes:
    """Each report is a peer, a range, and that range's age at the message's time."""
    return b"".join(
        [_REPORT.pack(tag(peer), distance, min(round(age / AGE_UNIT), 255)) for peer, distance, age in reports]
    )


def report_for(reports: bytes, name: str) -> tuple[float, float] | None:
    """The range to `name`, and its age."""
    at = reports.find(tag(name))
    while at > 0 and at % _REPORT.size:
        at = reports.find(tag(name), at + 1)
    if at < 0:
        return None
    _, distance, age = _REPORT.unpack_from(reports, at)
    return distance, age * AGE_UNIT


@lru_cache(maxsize=4096)
def tag(name: str) -> bytes:
    """Two bytes that stand for a name. Where two neighbours' tags clash, each meets a wild range, and ignores it."""
    return zlib.crc32(name.encode()).to_bytes(4, "little")[:2]
