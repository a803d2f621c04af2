"""The LDROBOT LD06 and LD19 lidars. A frame holds twelve points, whose angle grows clockwise. Little-endian."""

import math
import struct

import numpy as np

from covey.sensors.codec import BadFrame, FrameCodec, Reading
from covey.sensors.samples import Sample, Scan

POINTS = 12
ANGLE_UNIT, FULL_TURN = math.radians(0.01), 36_000
USUAL_SPEED, USUAL_INTENSITY = 3600, 200  # degrees per second; of 255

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


class Ld06(FrameCodec):
    role = "lidar"
    baud = 230_400
    sync = b"\x54\x2c"
    header_size = 2
    clock_wrap = 30.0

    def frame_size(self, header: bytes) -> int:
        return _FRAME.size + 1

    def parse(self, frame: bytes) -> list[Reading]:
        if _crc(frame):  # with its own checksum at the end, an intact frame gives zero
            raise BadFrame
        _, speed, first, *points, last, milliseconds = _FRAME.unpack_from(frame)
        step = -((last - first) % FULL_TURN) / (POINTS - 1) * ANGLE_UNIT
        scan = Scan(milliseconds / 1000, -first * ANGLE_UNIT, step, struct.pack(f"<{POINTS}H", *points[::2]))
        return [Reading(scan, {"intensities": points[1::2], "turn_rate": math.radians(speed)})]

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
