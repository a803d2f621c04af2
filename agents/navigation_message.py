"""The payload that a node sends at each step. docs/wire.md defines it."""

import struct
import zlib
from typing import NamedTuple

import msgpack
import numpy as np

from covey.bus.decode_once import shareable
from covey.bus.envelope import Refused
from covey.fusion.filter.state import ERROR_UNIT, MEMBERS, MOST_LINKS, Beacon
from covey.fusion.kernels.arrays import MOST_HALF, Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import put

KIND = 1
MOST_REPORTS = 32
MOST_MAGNITUDE = 1e10
RANGE_UNIT = 0.25  # of the reports' sigma; rounding to it adds 0.5 % to their variance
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
"""A beacon as kernels read it. On the wire its 32-bit floats are 16 bits wide."""
REPORT = np.dtype([("tag", "<u2"), ("range", "<u2"), ("age", "u1")])

_BEACON = struct.Struct(f"<3d10f{3 * MEMBERS}s")
_SENT_BEACON = struct.Struct(f"<3d10e{3 * MEMBERS}s")
_REPORT = struct.Struct("<2sHB")


class Navigation(NamedTuple):
    frame: str
    beacon: bytes
    reports: bytes
    """Records of REPORT: ranges that the sender measured, which tell the peers at their other ends as much."""
    report_sigma: float
    echo_life: int
    """The life of one peer, and the least lag seen from it; see `PeerClock`."""
    echo_lag: float


def pack(message: Navigation) -> bytes:
    return bytes(msgpack.packb(message))


@shareable
def unpack(payload: bytes) -> Navigation:
    """Items past the known ones are ignored, so that a later version can add some."""
    try:
        message = Navigation._make(msgpack.unpackb(payload)[:6])
        if tuple(map(type, message)) != (str, bytes, bytes, float, int, float):
            raise TypeError
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Refused("messages_malformed") from None
    if len(message.beacon) != _SENT_BEACON.size or len(message.reports) % REPORT.itemsize:
        raise Refused("messages_malformed")
    magnitude = sum(map(abs, _SENT_BEACON.unpack(message.beacon)[:-1])) + abs(message.report_sigma)
    if not magnitude + abs(message.echo_lag) / 100 < MOST_MAGNITUDE:
        raise Refused("messages_not_finite")
    return message


def pack_beacon(beacon: Beacon) -> bytes:
    return _SENT_BEACON.pack(*_BEACON.unpack(_beacon_record(*beacon).tobytes()))


@shareable
def unpack_beacon(sent: bytes) -> bytes:
    """One record of BEACON."""
    return _BEACON.pack(*_SENT_BEACON.unpack(sent))


@kernel
def _beacon_record(position: Array, velocity: Array, root: Array, errors: Array, memory: float) -> Records:
    records = np.zeros(1, BEACON)
    record = records[0]
    record.memory = memory
    put(record.position, position)
    for axis in range(3):
        record.velocity[axis] = min(max(velocity[axis], -MOST_HALF), MOST_HALF)
        for column in range(axis + 1):
            record.root[axis * (axis + 1) // 2 + column] = min(max(root[axis, column], -MOST_HALF), MOST_HALF)
        for member in range(MEMBERS):
            record.errors[axis, member] = round(errors[axis, member] / ERROR_UNIT)
    return records


@kernel
def choose_reports(seen: Records, tags: Records) -> tuple[Records, float]:
    """The newest range that this node measured to each agent, if it fits, and the largest of their sigmas."""
    reports, taken = np.zeros(MOST_REPORTS, REPORT), np.zeros(MOST_LINKS, np.bool_)
    count, sigma = 0, 0.0
    for sighting in seen:
        if sighting.own and not sighting.fixed:
            sigma = max(sigma, sighting.sigma)
    for index in range(len(seen) - 1, -1, -1):
        sighting = seen[index]
        if sighting.own and not sighting.fixed and not taken[sighting.link] and count < MOST_REPORTS:
            units, taken[sighting.link] = round(sighting.distance / (RANGE_UNIT * sigma)), True
            if 0 <= units < 2**16:
                report, count = reports[count], count + 1
                report.tag, report.range, report.age = (
                    tags[sighting.link],
                    units,
                    min(round(sighting.age / AGE_UNIT), 255),
                )
    return reports[:count], sigma


def report_for(message: Navigation, own_tag: bytes) -> tuple[float, float] | None:
    """The range to the node with this tag, and its age."""
    reports = message.reports
    at = reports.find(own_tag)
    while at > 0 and at % _REPORT.size:
        at = reports.find(own_tag, at + 1)
    if at < 0:
        return None
    _, units, age = _REPORT.unpack_from(reports, at)
    return units * RANGE_UNIT * message.report_sigma, age * AGE_UNIT


def tag(name: str) -> int:
    """Two bytes that stand for a name. Where two neighbours' tags clash, one meets wild ranges, and ignores them."""
    return zlib.crc32(name.encode()) & 0xFFFF
