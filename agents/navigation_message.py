"""The payload that a node sends at each step. docs/wire.md defines it."""

import struct
import zlib
from functools import lru_cache
from typing import NamedTuple

import msgpack
import numpy as np

from covey.bus.envelope import Refused
from covey.fusion.compiled import Array, Records, kernel
from covey.fusion.model import MEMBERS, MOST_LINKS, Beacon
from covey.fusion.rotations import put

KIND = 1
MOST_REPORTS = 32
MOST_MAGNITUDE = 1e10
ERROR_UNIT = 5 / 127  # a member's error, in units of the root, cannot pass √MEMBERS
AGE_UNIT = 0.01  # s

BEACON = np.dtype(
    [
        ("position", "<f8", 3),
        ("velocity", "<f4", 3),
        ("root", "<f4", 6),
        ("memory", "<f4"),
        ("errors", "i1", (3, MEMBERS)),
    ]
)
REPORT = np.dtype([("tag", "<u2"), ("range", "<f4"), ("age", "u1")])

_BEACON_NUMBERS = struct.Struct("<3d10f")
_REPORT = struct.Struct("<2sfB")


class Navigation(NamedTuple):
    frame: str
    beacon: bytes
    """One record of BEACON."""
    reports: bytes
    """Records of REPORT: ranges that the sender measured, which tell the peers at their other ends as much."""
    report_sigma: float
    echo_life: int
    """The life of one peer, and the least lag seen from it; see `PeerClock`."""
    echo_lag: float


def pack(message: Navigation) -> bytes:
    return bytes(msgpack.packb(message))


@lru_cache(maxsize=256)  # on virtual time, all the receivers get the same bytes
def unpack(payload: bytes) -> Navigation:
    """Items past the known ones are ignored, so that a later version can add some."""
    try:
        message = Navigation._make(msgpack.unpackb(payload)[:6])
        if tuple(map(type, message)) != (str, bytes, bytes, float, int, float):
            raise TypeError
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Refused("messages_malformed") from None
    if len(message.beacon) != BEACON.itemsize or len(message.reports) % REPORT.itemsize:
        raise Refused("messages_malformed")
    magnitude = sum(map(abs, _BEACON_NUMBERS.unpack_from(message.beacon))) + abs(message.report_sigma)
    if not magnitude + abs(message.echo_lag) / 100 < MOST_MAGNITUDE:
        raise Refused("messages_not_finite")
    return message


def pack_beacon(beacon: Beacon) -> bytes:
    return _beacon_record(*beacon).tobytes()


@kernel
def _beacon_record(position: Array, velocity: Array, root: Array, errors: Array, memory: float) -> Records:
    records = np.zeros(1, BEACON)
    record = records[0]
    record.memory = memory
    put(record.position, position)
    put(record.velocity, velocity)
    put(record.root, (root[0, 0], root[1, 0], root[1, 1], root[2, 0], root[2, 1], root[2, 2]))
    for axis in range(3):
        for member in range(MEMBERS):
            record.errors[axis, member] = round(errors[axis, member] / ERROR_UNIT)
    return records


@kernel
def choose_reports(seen: Records, tags: Records) -> tuple[Records, float]:
    """The newest range that this node measured to each agent, and the largest of their sigmas."""
    reports, taken = np.zeros(MOST_REPORTS, REPORT), np.zeros(MOST_LINKS, np.bool_)
    count, sigma = 0, 0.0
    for index in range(len(seen) - 1, -1, -1):
        sighting = seen[index]
        if sighting.own and not sighting.fixed and not taken[sighting.link] and count < MOST_REPORTS:
            report, count, taken[sighting.link] = reports[count], count + 1, True
            report.tag, report.range, report.age = (
                tags[sighting.link],
                sighting.distance,
                min(round(sighting.age / AGE_UNIT), 255),
            )
            sigma = max(sigma, sighting.sigma)
    return reports[:count], sigma


def report_for(reports: bytes, own_tag: bytes) -> tuple[float, float] | None:
    """The range to the node with this tag, and its age."""
    at = reports.find(own_tag)
    while at > 0 and at % _REPORT.size:
        at = reports.find(own_tag, at + 1)
    if at < 0:
        return None
    _, distance, age = _REPORT.unpack_from(reports, at)
    return distance, age * AGE_UNIT


def tag(name: str) -> int:
    """Two bytes that stand for a name. Where two neighbours' tags clash, one meets wild ranges, and ignores them."""
    return zlib.crc32(name.encode()) & 0xFFFF
