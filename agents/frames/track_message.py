"""The item that a navigation message gains while its sender takes part in finding a frame. docs/wire.md defines it."""

import math
import struct

import numpy as np

from covey.agents.navigation_message import AGE_UNIT, MAX_MAGNITUDE, RANGE_UNIT, REPORT, Navigation
from covey.bus.decode_once import shareable
from covey.bus.envelope import Refused
from covey.fusion.frames.members import TRACK
from covey.fusion.kernels.arrays import Array, Records

MAX_FRAME_NAME = 64  # bytes

_NUMBERS = struct.Struct("<3d4f2d3d4f2f3f")  # all the floats of a TRACK


def pack_track(frame: str, track: Records) -> bytes:
    return track.tobytes() + frame.encode()


@shareable
def unpack_track(item: bytes) -> tuple[str, bytes]:
    """Return the frame and one record of TRACK, or raise Refused."""
    track, name = item[: TRACK.itemsize], item[TRACK.itemsize :]
    if not 0 < len(name) <= MAX_FRAME_NAME or not (frame := name.decode(errors="replace")).isprintable():
        raise Refused("messages_malformed")
    numbers = _NUMBERS.unpack_from(track)
    if not sum(map(abs, numbers)) < MAX_MAGNITUDE:
        raise Refused("messages_not_finite")
    if max(abs(math.hypot(*attitude) - 1) for attitude in (numbers[3:7], numbers[12:16])) > 1e-3:
        raise Refused("messages_malformed")
    if "," in frame or '"' in frame or min(numbers[16:18]) < 0:  # a frame's name goes into the result's tables
        raise Refused("messages_malformed")
    return frame, track


def reported_ranges(messages: list[tuple[int, float, Navigation]]) -> Array:
    """Return all that these links' messages report, as rows of link, the other end's tag, time, distance and sigma."""
    reports = np.frombuffer(b"".join([message.reports for _, _, message in messages]), REPORT)
    senders = np.array([(link, 0.0, t, 0.0, message.report_sigma) for link, t, message in messages]).reshape(-1, 5)
    rows = senders.repeat([len(message.reports) // REPORT.itemsize for _, _, message in messages], axis=0)
    rows[:, 1], rows[:, 3] = reports["tag"], RANGE_UNIT * rows[:, 4] * reports["range"]
    rows[:, 2] -= AGE_UNIT * reports["age"]
    return rows[rows[:, 4] > 0]
