"""The payload that a node sends at each step. docs/wire.md defines it."""

import struct
import zlib
from typing import NamedTuple

import msgpack
import numpy as np

from covey.bus.decode_once import shareable
from covey.bus.envelope import Refused
from covey.fusion.filter.ambiguity.fixity import Fixity
from covey.fusion.filter.state import ENSEMBLE_SIZE, ERROR_UNIT, MAX_LINKS, PositionBelief
from covey.fusion.kernels.arrays import MAX_HALF, Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.rotations import put

MAX_REPORTS = 32
MAX_MAGNITUDE = 1e10
RANGE_UNIT = 0.25  # of the reports' sigma; rounding to it adds 0.5 % to their variance
AGE_UNIT = 0.01  # s

POSITION_BELIEF = np.dtype(
    [
        ("position", "<f8", 3),
        ("velocity", "<f4", 3),
        ("root", "<f4", 6),
        ("memory", "<f4"),
        ("errors", "i1", (3, ENSEMBLE_SIZE)),
    ]
)
"""A record holds a PositionBelief as kernels read it. On the wire its 32-bit floats are 16 bits wide."""
REPORT = np.dtype([("tag", "<u2"), ("range", "<u2"), ("age", "u1")])

_BELIEF = struct.Struct(f"<3d10f{3 * ENSEMBLE_SIZE}s")
_SENT_BELIEF = struct.Struct(f"<3d10e{3 * ENSEMBLE_SIZE}s")
_REPORT = struct.Struct("<2sHB")


class Navigation(NamedTuple):
    """A node's position belief, the ranges that it measured, and an echo for its peers' clocks."""

    frame: str
    belief: bytes
    reports: bytes
    """Records of REPORT: ranges that the sender measured, which tell the peers at their other ends as much."""
    report_sigma: float
    echo_life: int
    """The life of one peer, and the least lag seen from it; see `PeerClock`."""
    echo_lag: float
    fixity: int = Fixity.FIXED
    """How far the belief can be leant on. A sender that does not say is taken at its covariance's word."""
    adrift: int = 0
    """Seconds since the sender, or any robot that it is tied to, last ranged to an anchor."""
    track: bytes = b""
    """Its odometry and its pose, while it takes part in finding a frame; see `frames/track_message.py`."""


def pack(message: Navigation) -> bytes:
    return bytes(msgpack.packb(message[: 9 if message.track else 8 if message.adrift else 7]))


@shareable
def unpack(payload: bytes) -> Navigation:
    """Decode and check a payload. Items past the known ones are ignored, so that a later version can add some."""
    try:
        message = Navigation(*msgpack.unpackb(payload)[:9])
        if tuple(map(type, message[:6])) != (str, bytes, bytes, float, int, float):
            raise TypeError
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Refused("messages_malformed") from None
    if len(message.belief) != _SENT_BELIEF.size or len(message.reports) % REPORT.itemsize:
        raise Refused("messages_malformed")
    magnitude = sum(map(abs, _SENT_BELIEF.unpack(message.belief)[:-1])) + abs(message.report_sigma)
    if not magnitude + abs(message.echo_lag) / 100 < MAX_MAGNITUDE:
        raise Refused("messages_not_finite")
    if type(message.track) is not bytes or type(message.adrift) is not int or message.adrift < 0:
        message = message._replace(adrift=0, track=b"")
    if type(message.fixity) is not int or message.fixity < 0:
        return message._replace(fixity=Fixity.FIXED)
    return message if message.fixity <= Fixity.FREE else message._replace(fixity=Fixity.FREE)


def pack_belief(belief: PositionBelief) -> bytes:
    return _SENT_BELIEF.pack(*_BELIEF.unpack(_belief_record(*belief).tobytes()))


@shareable
def unpack_belief(sent: bytes) -> bytes:
    """Widen a belief from the wire into one record of POSITION_BELIEF."""
    return _BELIEF.pack(*_SENT_BELIEF.unpack(sent))


@kernel
def _belief_record(position: Array, velocity: Array, root: Array, errors: Array, memory: float) -> Records:
    records = np.zeros(1, POSITION_BELIEF)
    record = records[0]
    record.memory = memory
    put(record.position, position)
    for axis in range(3):
        record.velocity[axis] = min(max(velocity[axis], -MAX_HALF), MAX_HALF)
        for column in range(axis + 1):
            record.root[axis * (axis + 1) // 2 + column] = min(max(root[axis, column], -MAX_HALF), MAX_HALF)
        for member in range(ENSEMBLE_SIZE):
            record.errors[axis, member] = round(errors[axis, member] / ERROR_UNIT)
    return records


@kernel
def choose_reports(ranges: Records, tags: Records) -> tuple[Records, float]:
    """Return the newest range that this node measured to each agent, if it fits, and the largest of their sigmas."""
    reports, taken = np.zeros(MAX_REPORTS, REPORT), np.zeros(MAX_LINKS, np.bool_)
    count, sigma = 0, 0.0
    for measurement in ranges:
        if measurement.own and not measurement.fixed:
            sigma = max(sigma, measurement.sigma)
    for index in range(len(ranges) - 1, -1, -1):
        measurement = ranges[index]
        if measurement.own and not measurement.fixed and not taken[measurement.link] and count < MAX_REPORTS:
            units, taken[measurement.link] = round(measurement.distance / (RANGE_UNIT * sigma)), True
            if 0 <= units < 2**16:
                report, count = reports[count], count + 1
                report.tag, report.range, report.age = (
                    tags[measurement.link],
                    units,
                    min(round(measurement.age / AGE_UNIT), 255),
                )
    return reports[:count], sigma


def report_for(message: Navigation, own_tag: bytes) -> tuple[float, float] | None:
    """Return the reported range to the node with this tag and its age, or None if there is none."""
    reports = message.reports
    at = reports.find(own_tag)
    while at > 0 and at % _REPORT.size:
        at = reports.find(own_tag, at + 1)
    if at < 0:
        return None
    _, units, age = _REPORT.unpack_from(reports, at)
    return units * RANGE_UNIT * message.report_sigma, age * AGE_UNIT


def tag(name: str) -> int:
    """Return two bytes that stand for a name. Where two neighbours' tags clash, one meets outliers, and gates them."""
    return zlib.crc32(name.encode()) & 0xFFFF
