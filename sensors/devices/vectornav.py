"""VectorNav inertial units, sending the ASCII sentence VNYMR, VNQMR or VNIMU.

The unit's y points right and its z down, and its attitude is against north, east and down.
"""

import binascii
import math
import operator
import re
from functools import reduce
from typing import Any

from covey.sensors.axes import ENU_FROM_NED, UPSIDE_DOWN, from_euler, product
from covey.sensors.codec import BadFrame, Line, LineCodec, Reading, remark
from covey.sensors.samples import Gyro, Sample, Vector

TESLA_PER_GAUSS = 1e-4

# `XX` passes for either kind of check digits, and which kind the unit wants is not known.
RESUME, SEND_VNYMR = b"$VNASY,1*XX\r\n", b"$VNWRG,06,14*XX\r\n"

_SENTENCE = re.compile(rb"(VN[A-Z]{3}[ -)+-~]*)\*([0-9A-Fa-f]{2}|[0-9A-Fa-f]{4})")
_FIELDS = re.compile(rb"((?:,[+-]?\d{1,9}(?:\.\d+)?(?:[Ee][+-]?\d\d?)?)+)(?:,T(\d{1,10}))?(?:,S([0-9A-Fa-f]{1,8}))?")
# How many fields each sentence has, and where its three vectors start.
_LAYOUTS = {b"VNYMR": (12, 3), b"VNQMR": (13, 4), b"VNIMU": (11, 0)}


class VectorNav(LineCodec):
    role = "imu"
    baud = 115_200
    other_bauds = (230_400, 460_800, 921_600, 128_000, 57_600, 38_400, 19_200, 9600)

    def parse(self, line: bytes) -> list[Reading]:
        noise, dollar, rest = line.rpartition(b"$")
        found = _SENTENCE.fullmatch(rest)
        if not (dollar and found):
            raise BadFrame
        body, digits = found.groups()
        if int(digits, 16) != (_xor(body) if len(digits) == 2 else binascii.crc_hqx(body, 0)):
            raise BadFrame
        if body[:5] in _LAYOUTS:
            readings = [_measurement(body[:5], body[5:])]
        else:
            readings = [remark(error=body[6:].decode())] if body[:5] == b"VNERR" else []
        self.bad_frames += bool(noise)
        return readings

    def encode(self, sample: Sample) -> bytes:
        """Encode a VNYMR sentence as from a level unit, for a sample holds only the rates."""
        assert isinstance(sample, Gyro)
        rates = b",%+010.6f,%+010.6f,%+010.6f" % tuple(_flipped(sample.w))
        return sentence(b"VNYMR" + b",+000.000" * 3 + b",+00.0000" * 3 + b",+00.000,+00.000,-09.807" + rates)

    async def start(self, line: Line) -> None:
        """Nothing is saved, so the unit has its own settings again when it is next switched on."""
        if not await line.gives_samples():
            await line.ask(RESUME, b"$VNASY")
            if not await line.gives_samples():
                await line.ask(SEND_VNYMR, b"$VNWRG")


def sentence(body: bytes) -> bytes:
    return b"$%s*%02X\r\n" % (body, _xor(body))


def _measurement(name: bytes, text: bytes) -> Reading:
    count, at = _LAYOUTS[name]
    found = _FIELDS.fullmatch(text)
    if not found or len(fields := [float(field) for field in found[1].split(b",")[1:]]) != count:
        raise BadFrame
    extras: dict[str, Any] = {
        "accel": _flipped(fields[at + 3 : at + 6]),
        "magnetic": _flipped([gauss * TESLA_PER_GAUSS for gauss in fields[at : at + 3]]),
    }
    if name == b"VNIMU":
        extras |= {"temperature": fields[9], "pressure": fields[10] * 1000}
    else:
        attitude = fields[:4] if name == b"VNQMR" else from_euler(*map(math.radians, fields[2::-1]))
        extras["orientation"] = product(ENU_FROM_NED, attitude, UPSIDE_DOWN)
    if found[2]:
        extras["counter"] = int(found[2])
    if found[3]:
        extras["status"] = int(found[3], 16)
    return Reading(Gyro(math.nan, _flipped(fields[at + 6 : at + 9])), extras)


def _flipped(vector: Vector) -> list[float]:
    return [vector[0], 0.0 - vector[1], 0.0 - vector[2]]


def _xor(body: bytes) -> int:
    return reduce(operator.xor, body, 0)
