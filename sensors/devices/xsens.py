"""Xsens MTi inertial units: Xbus frames that hold MTData2 items. Big-endian throughout."""

import math
import struct
from typing import Any, NamedTuple

from covey.sensors.axes import ENU_FROM_NED, QUARTER_LEFT, from_euler, product
from covey.sensors.codec import BadFrame, FrameCodec, Line, Reading, remark
from covey.sensors.samples import Gyro, Sample

MAX_PAYLOAD = 2048
TICKS_PER_SECOND = 10_000
USUAL_RATE, EVERY_PACKET = 100, 0xFFFF  # Hz

# The acknowledgement of a message has the next id.
GO_TO_MEASUREMENT, GO_TO_CONFIG, OUTPUTS, WAKE_UP = 0x10, 0x30, 0xC0, 0x3E
DEVICE_ID, OLD_DEVICE_ID, FIRMWARE, MTDATA2, ERROR = 0x01, 0x03, 0x13, 0x36, 0x42
TIME, RATE, FAST_RATE = 0x1060, 0x8020, 0x8040

_EXTENDED = 0xFF
_KIND = 0xFFF0
_COUNTER, _STATUS, _PRESSURE, _TEMPERATURE = 0x1020, 0xE020, 0x3010, 0x0810
_QUATERNION, _EULER = 0x2010, 0x2030
_WHOLE_NUMBERS = {_COUNTER: "counter", _STATUS: "status", _PRESSURE: "pressure"}
_VECTORS = {
    0x4020: ("accel", 3),
    0xC020: ("magnetic", 3),
    0x2020: ("device_matrix", 9),
    0x8030: ("device_delta_q", 4),
}
_ENU_FROM = {0b0100: ENU_FROM_NED, 0b1000: QUARTER_LEFT}
_GYRO_CLIPPED = 0b111 << 11


class _Item(NamedTuple):
    identifier: int
    data: bytes


class Xsens(FrameCodec):
    role = "imu"
    baud = 115_200
    other_bauds = (921_600, 460_800, 230_400, 2_000_000)
    sync = b"\xfa\xff"
    header_size = 5  # the shortest frame
    clock_wrap = 2**32 / TICKS_PER_SECOND

    def __init__(self) -> None:
        super().__init__()
        self._outputs: dict[int, int] | None = None

    def frame_size(self, header: bytes) -> int:
        if header[3] != _EXTENDED:
            return 5 + header[3]
        if len(self._buffer) < 6:
            return 6
        payload = int.from_bytes(self._buffer[4:6])
        if not _EXTENDED <= payload <= MAX_PAYLOAD:
            raise BadFrame
        return 7 + payload

    def parse(self, frame: bytes) -> list[Reading]:
        if sum(frame[1:]) % 256:
            raise BadFrame
        kind, payload = frame[2], frame[6 if frame[3] == _EXTENDED else 4 : -1]
        if kind == MTDATA2:
            return _measurement(_items(payload))
        if kind == OUTPUTS + 1 and len(payload) % 4 == 0:
            self._outputs = {item: rate for item, rate in struct.iter_unpack(">HH", payload) if item}
        elif kind in (DEVICE_ID, OLD_DEVICE_ID):
            return [remark(device_id=payload.hex().upper())]
        elif kind == FIRMWARE:
            return [remark(firmware=".".join(map(str, payload[:3])))]
        elif kind == ERROR:
            return [remark(error=payload.hex())]
        return []

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Gyro)
        ticks = round(sample.t * TICKS_PER_SECOND) % 2**32
        return message(MTDATA2, struct.pack(">HBIHB3f", TIME, 4, ticks, RATE, 12, *sample.w))

    async def start(self, line: Line) -> None:
        """The unit stores its outputs for good. So they are written only if the rate of turn is not among them."""
        if await line.gives_samples():
            return
        await line.ask(message(GO_TO_CONFIG), message(GO_TO_CONFIG + 1))
        try:
            outputs = await self._ask_outputs(line, {})
            kinds = {item & _KIND for item in outputs}
            if not kinds & {RATE, FAST_RATE}:
                await self._ask_outputs(
                    line, outputs | {RATE: USUAL_RATE} | ({} if TIME in kinds else {TIME: EVERY_PACKET})
                )
        finally:
            line.send(message(GO_TO_MEASUREMENT))
        await line.gives_samples(within=1.0)

    async def _ask_outputs(self, line: Line, wanted: dict[int, int]) -> dict[int, int]:
        """Set the unit's outputs and return them. With none `wanted`, only query them."""
        self._outputs = None
        payload = b"".join(struct.pack(">HH", *output) for output in wanted.items())
        await line.ask(message(OUTPUTS, payload), lambda: self._outputs is not None)
        return self._outputs or {}


def message(kind: int, payload: bytes = b"") -> bytes:
    size = bytes([len(payload)]) if len(payload) < _EXTENDED else bytes([_EXTENDED]) + len(payload).to_bytes(2)
    body = bytes([0xFF, kind]) + size + payload
    return b"\xfa" + body + bytes([-sum(body) % 256])


def _measurement(items: dict[int, _Item]) -> list[Reading]:
    t = int.from_bytes(items[TIME].data[:4]) / TICKS_PER_SECOND if TIME in items else math.nan
    extras: dict[str, Any] = {}
    for kind, item in items.items():
        if kind in _WHOLE_NUMBERS:
            extras[_WHOLE_NUMBERS[kind]] = int.from_bytes(item.data[:4])
        elif kind in _VECTORS:
            extras[_VECTORS[kind][0]] = _numbers(item, _VECTORS[kind][1])
        elif kind == _TEMPERATURE:
            (extras["temperature"],) = _numbers(item, 1)
        elif kind == _QUATERNION:
            w, x, y, z = _numbers(item, 4)
            extras["orientation"] = _against_enu([x, y, z, w], item)
        elif kind == _EULER:
            extras["device_euler"] = [math.radians(angle) for angle in _numbers(item, 3)]
            extras.setdefault("orientation", _against_enu(from_euler(*extras["device_euler"]), item))
    if "status" in extras:
        extras["clipped"] = bool(extras["status"] & _GYRO_CLIPPED)
    if rate := items.get(RATE) or items.get(FAST_RATE):
        return [Reading(Gyro(t, _numbers(rate, 3)), extras)]
    return [Reading(None, {"type": "imu"} | ({"t": t} if TIME in items else {}) | extras)] if extras else []


def _against_enu(attitude: list[float], item: _Item) -> list[float]:
    turn = _ENU_FROM.get(item.identifier & 0b1100)
    return product(turn, attitude) if turn else attitude


def _items(payload: bytes) -> dict[int, _Item]:
    """Split an MTData2 payload into its items, by kind."""
    items = {}
    while payload:
        if len(payload) < 3 or len(payload) < 3 + payload[2]:
            raise BadFrame
        identifier, end = int.from_bytes(payload[:2]), 3 + payload[2]
        items[identifier & _KIND] = _Item(identifier, payload[3:end])
        payload = payload[end:]
    return items


def _numbers(item: _Item, count: int) -> list[float]:
    layout = (">f", ">i", ">Ih", ">d")[item.identifier & 0b11]
    if len(item.data) != count * struct.calcsize(layout):
        raise BadFrame
    parts = struct.iter_unpack(layout, item.data)
    if layout == ">Ih":
        return [whole + fraction / 2**32 for fraction, whole in parts]
    values = [value / 2**20 if layout == ">i" else value for (value,) in parts]
    if not all(abs(value) < 1e12 for value in values):  # which NaN is not
        raise BadFrame
    return values
