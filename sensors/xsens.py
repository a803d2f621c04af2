"""Xsens MTi inertial units: Xbus frames that hold MTData2 items. Big-endian throughout."""

import math
import struct
from typing import Any

from covey.sensors.codec import BadFrame, Codec, Reading
from covey.sensors.samples import Gyro, Sample

MOST_PAYLOAD = 2048
TICKS_PER_SECOND = 10_000

_MTDATA2 = 0x36
_EXTENDED = 0xFF
_COUNTER, _TIME, _STATUS = 0x1020, 0x1060, 0xE020
_QUATERNION, _ACCELERATION, _RATE, _FAST_RATE = 0x2010, 0x4020, 0x8020, 0x8040
_GYRO_CLIPPED = 0b111 << 11


class Xsens(Codec):
    baud = 115_200
    sync = b"\xfa\xff"
    header_size = 5  # the shortest frame
    clock_wrap = 2**32 / TICKS_PER_SECOND

    def frame_size(self, header: bytes) -> int:
        if header[3] != _EXTENDED:
            return 5 + header[3]
        if len(self._buffer) < 6:
            return 6
        payload = int.from_bytes(self._buffer[4:6])
        if not _EXTENDED <= payload <= MOST_PAYLOAD:
            raise BadFrame
        return 7 + payload

    def parse(self, frame: bytes) -> list[Reading]:
        if sum(frame[1:]) % 256:
            raise BadFrame
        if frame[2] != _MTDATA2:
            return []
        items = _items(frame[6 if frame[3] == _EXTENDED else 4 : -1])
        rate = items.get(_RATE) or items.get(_FAST_RATE)
        if rate is None:
            return []

        extras: dict[str, Any] = {}
        if _COUNTER in items:
            extras["counter"] = int.from_bytes(items[_COUNTER][1])
        if _ACCELERATION in items:
            extras["accel"] = _numbers(*items[_ACCELERATION], count=3)
        if _QUATERNION in items:
            w, x, y, z = _numbers(*items[_QUATERNION], count=4)
            extras["orientation"] = [x, y, z, w]
        if _STATUS in items:
            extras["status"] = int.from_bytes(items[_STATUS][1])
            extras["clipped"] = bool(extras["status"] & _GYRO_CLIPPED)
        t = int.from_bytes(items[_TIME][1][:4]) / TICKS_PER_SECOND if _TIME in items else math.nan
        return [Reading(Gyro(t, _numbers(*rate, count=3)), extras)]

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Gyro)
        ticks = round(sample.t * TICKS_PER_SECOND) % 2**32
        body = struct.pack(">BBBHBIHB3f", 0xFF, _MTDATA2, 22, _TIME, 4, ticks, _RATE, 12, *sample.w)
        return b"\xfa" + body + bytes([-sum(body) % 256])


def _items(payload: bytes) -> dict[int, tuple[int, bytes]]:
    """Each item's number format and bytes, by its kind."""
    items = {}
    while payload:
        if len(payload) < 3 or len(payload) < 3 + payload[2]:
            raise BadFrame
        identifier, end = int.from_bytes(payload[:2]), 3 + payload[2]
        items[identifier & 0xFFF0] = (identifier & 0b11, payload[3:end])
        payload = payload[end:]
    return items


def _numbers(number_format: int, data: bytes, count: int) -> list[float]:
    layout = (">f", ">i", ">Ih", ">d")[number_format]
    if len(data) != count * struct.calcsize(layout):
        raise BadFrame
    parts = struct.iter_unpack(layout, data)
    if layout == ">Ih":
        return [whole + fraction / 2**32 for fraction, whole in parts]
    values = [value / 2**20 if layout == ">i" else value for (value,) in parts]
    if not all(map(math.isfinite, values)):
        raise BadFrame
    return values
