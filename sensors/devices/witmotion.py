"""WitMotion WT901 and JY901 inertial units. A frame holds four 16-bit words, little-endian, and no time.

The unit's y points forward and its x to the right.
"""

import math
import struct
from typing import Any

from covey.sensors.axes import QUARTER_LEFT, from_euler, product
from covey.sensors.codec import BadFrame, FrameCodec, Line, Reading
from covey.sensors.samples import Gyro, Sample

FULL_SCALE = 32768
RATE_UNIT = math.radians(2000) / FULL_SCALE
ACCELERATION_UNIT = 16 * 9.80665 / FULL_SCALE
ANGLE_UNIT = math.pi / FULL_SCALE
USUAL_BURST = 44  # bytes for each sample, in the four frames that a new unit sends

UNLOCK = b"\xff\xaa\x69\x88\xb5"
SEND_ACCELERATION_AND_RATE = b"\xff\xaa\x02\x06\x00"

_ACCELERATION, _RATE, _ANGLES, _MAGNETIC, _QUATERNION = 0x51, 0x52, 0x53, 0x54, 0x59
_KINDS = {*range(0x50, 0x5B), 0x5F}
_BODY = struct.Struct("<BB4h")


class WitMotion(FrameCodec):
    role = "imu"
    baud = 9600
    other_bauds = (115_200, 230_400, 460_800, 921_600, 57_600, 38_400, 19_200, 4800)
    sync = b"\x55"
    header_size = 2

    def frame_size(self, header: bytes) -> int:
        if header[1] not in _KINDS:
            raise BadFrame
        return _BODY.size + 1

    def parse(self, frame: bytes) -> list[Reading]:
        if sum(frame[:-1]) % 256 != frame[-1]:
            raise BadFrame
        _, kind, x, y, z, last = _BODY.unpack_from(frame)
        if kind == _RATE:
            return [Reading(Gyro(math.nan, _in_body(x, y, z, RATE_UNIT)), {})]
        values: dict[str, Any]
        if kind == _ACCELERATION:
            values = {"accel": _in_body(x, y, z, ACCELERATION_UNIT), "temperature": last / 100}
        elif kind == _ANGLES:
            euler = [x * ANGLE_UNIT, y * ANGLE_UNIT, z * ANGLE_UNIT]
            values = {"orientation": product(from_euler(*euler), QUARTER_LEFT), "device_euler": euler}
        elif kind == _QUATERNION:
            values = {"orientation": product([word / FULL_SCALE for word in (y, z, last, x)], QUARTER_LEFT)}
        elif kind == _MAGNETIC:
            values = {"magnetic": _in_body(x, y, z, 1)}
        else:
            return []
        return [Reading(None, {"type": "imu"} | values)]

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Gyro)
        forward, left, up = sample.w
        words = [min(max(round(rate / RATE_UNIT), -FULL_SCALE), FULL_SCALE - 1) for rate in (-left, forward, up)]
        body = _BODY.pack(0x55, _RATE, *words, 2500)
        return body + bytes([sum(body) % 256])

    async def start(self, line: Line) -> None:
        """Nothing is saved, so the unit has its own settings again when it is next switched on."""
        if not await line.gives_samples():
            line.send(UNLOCK)
            await line.pause(0.1)
            line.send(SEND_ACCELERATION_AND_RATE)


def _in_body(x: int, y: int, z: int, unit: float) -> list[float]:
    return [y * unit, -x * unit, z * unit]
