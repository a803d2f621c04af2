"""Messages between a node and the robot's own software: one msgpack map per frame."""

import math
from typing import Any

import msgpack

from covey.sensors.codec import BadFrame
from covey.sensors.samples import Command, Vector

MOST_BYTES = 4096


def encode_command(kind: str, v: Vector, w: Vector, t: float | None = None) -> bytes:
    message: dict[str, Any] = {"type": kind, "v": list(v), "w": list(w)}
    return bytes(msgpack.packb(message if t is None else message | {"t": t}))


def decode_command(kind: str, data: bytes) -> Command | None:
    """None for a message of another type. `t`, on the sender's clock, is NaN if it gave none."""
    if len(data) > MOST_BYTES:
        raise BadFrame
    try:
        message = msgpack.unpackb(data)
        if message["type"] != kind:
            return None
        t = _number(message["t"]) if "t" in message else math.nan
        return Command(t, _vector(message["v"]), _vector(message.get("w", [0, 0, 0])))
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise BadFrame from None


def _vector(value: object) -> Vector:
    if not isinstance(value, list) or len(value) != 3:
        raise BadFrame
    return [_number(part) for part in value]


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < 1e12:
        raise BadFrame
    return float(value)
