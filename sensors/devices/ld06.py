"""The LDROBOT LD06 and LD19 lidars. A frame holds twelve points, whose angle grows clockwise. Little-endian."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covey.sensors.codec import BadFrame, FrameCodec, Reading
from covey.sensors.samples import INVALID_BEAM, Sample, Scan

POINTS = 12
ANGLE_UNIT, FULL_TURN = math.radians(0.01), 36_000
USUAL_SPEED, USUAL_INTENSITY = 3600, 230  # degrees per second; of 255
# The maker's filter takes a run of fewer than three points at one distance for noise, within 5 m, unless its intensity
# is 220. That holds here only where a pole of 2 cm meets three beams. Further out it would hide the legs of chairs,
# so there a run must have under half the intensity of an ordinary return.
SAME_DISTANCE, MIN_RUN = 0.03, 3  # a share; points
WEAK_WITHIN = ((500, 220), (5000, 100))  # mm, and the intensity of 255 under which a lone run is noise
MAX_GAP = 200  # hundredths of a degree between two frames that follow each other

_FRAME = struct.Struct("<2sHH" + "HB" * POINTS + "HH")


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = (crc << 1 ^ (0x4D if crc & 0x80 else 0)) & 0xFF
    return crc


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def _crc(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc = _CRC_TABLE[crc ^ byte]
    return crc


class _Frame(NamedTuple):
    milliseconds: int
    speed: int
    first: int
    last: int
    points: list[tuple[int, int]]
    """Each has a distance and an intensity."""


class Ld06(FrameCodec):
    """Marks lone weak points as invalid. A frame that ends in one waits for the next, which may bear it out."""

    role = "lidar"
    baud = 230_400
    sync = b"\x54\x2c"
    header_size = 2
    clock_wrap = 30.0

    def __init__(self) -> None:
        super().__init__()
        self._before: list[tuple[int, int]] = []  # the points that lead up to the last frame
        self._last: _Frame | None = None
        self._is_held = False

    def decode(self, data: bytes, final: bool = False) -> Sequence[Reading]:
        return [*super().decode(data, final), *(self._release([]) if final else [])]

    def frame_size(self, header: bytes) -> int:
        return _FRAME.size + 1

    def parse(self, frame: bytes) -> list[Reading]:
        if _crc(frame):  # with its own checksum at the end, an intact frame gives zero
            raise BadFrame
        _, speed, first, *points, last, milliseconds = _FRAME.unpack_from(frame)
        new = _Frame(milliseconds, speed, first, last, list(zip(points[::2], points[1::2], strict=True)))
        before = self._last.points if self._last and (first - self._last.last) % FULL_TURN <= MAX_GAP else []
        readings = self._release(new.points if before else [])
        self._before, self._last = before[1 - MIN_RUN :], new
        lone = _lone_points(self._before, new.points, [])
        self._is_held = POINTS - 1 in lone
        return readings if self._is_held else [*readings, _reading(new, lone)]

    def _release(self, after: list[tuple[int, int]]) -> list[Reading]:
        if not (self._is_held and self._last):
            return []
        self._is_held = False
        return [_reading(self._last, _lone_points(self._before, self._last.points, after[: MIN_RUN - 1]))]

    def encode(self, sample: Sample) -> bytes:
        """Points past the last whole frame are left out."""
        assert isinstance(sample, Scan)
        order = -1 if sample.step > 0 else 1
        angles = (np.round(-sample.angles()[::order] / ANGLE_UNIT).astype(int) % FULL_TURN).tolist()
        ranges, frames = np.frombuffer(sample.millimetres, "<u2")[::order].tolist(), []
        for at in range(0, len(ranges) - POINTS + 1, POINTS):
            points = [part for distance in ranges[at : at + POINTS] for part in (distance, USUAL_INTENSITY)]
            body = _FRAME.pack(
                self.sync, USUAL_SPEED, angles[at], *points, angles[at + POINTS - 1], round(sample.t * 1000) % 30_000
            )
            frames.append(body + bytes([_crc(body)]))
        return b"".join(frames)


def _lone_points(before: list[tuple[int, int]], own: list[tuple[int, int]], after: list[tuple[int, int]]) -> set[int]:
    """Return the places in `own` of the points that are noise."""
    points, lone, start = [*before, *own, *after], set[int](), 0
    for end in range(1, len(points) + 1):
        if end == len(points) or abs(points[end][0] - points[end - 1][0]) > SAME_DISTANCE * points[end - 1][0]:
            run = points[start:end]
            if len(run) < MIN_RUN and _is_weak(run[0][0], sum(point[1] for point in run) / len(run)):
                lone.update(range(start - len(before), end - len(before)))
            start = end
    return lone


def _is_weak(distance: int, intensity: float) -> bool:
    return any(0 < distance < reach and intensity < level for reach, level in WEAK_WITHIN)


def _reading(frame: _Frame, lone: set[int]) -> Reading:
    distances = [INVALID_BEAM if place in lone else distance for place, (distance, _) in enumerate(frame.points)]
    step = -((frame.last - frame.first) % FULL_TURN) / (POINTS - 1) * ANGLE_UNIT
    scan = Scan(frame.milliseconds / 1000, -frame.first * ANGLE_UNIT, step, struct.pack(f"<{POINTS}H", *distances))
    return Reading(scan, {"intensities": [point[1] for point in frame.points], "turn_rate": math.radians(frame.speed)})
