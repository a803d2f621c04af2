"""Messages between a node and the robot's own software: one msgpack map per frame."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import msgpack

from covey.sensors.codec import BadFrame
from covey.sensors.samples import Command, Vector, View

MAX_BYTES = 64 * 1024

Read = TypeVar("Read")


def encode_command(kind: str, v: Vector, w: Vector, t: float | None = None) -> bytes:
    message: dict[str, Any] = {"type": kind, "v": list(v), "w": list(w)}
    return bytes(msgpack.packb(message if t is None else message | {"t": t}))


def encode_drive(v: Vector, w: Vector, t: float, reason: str | None) -> bytes:
    message = {"type": "drive", "v": list(v), "w": list(w), "t": t}
    return bytes(msgpack.packb(message | {"reason": reason} if reason else message))


def encode_pose(fields: Mapping[str, Any]) -> bytes:
    return bytes(msgpack.packb({"type": "pose", **fields}))


def encode_view(view: View) -> bytes:
    return bytes(msgpack.packb({"type": "view", **view._asdict()}))


def decode_input(data: bytes) -> Command | View | None:
    readers: dict[str, Callable[[float, Any], Command | View]] = {"cmd_vel": _command, "view": _view}
    return _decode(data, readers)


def decode_command(kind: str, data: bytes) -> Command | None:
    return _decode(data, {kind: _command})


def _decode(data: bytes, readers: Mapping[str, Callable[[float, Any], Read]]) -> Read | None:
    """None for a message of another type. `t`, on the sender's clock, is NaN if it gave none."""
    if len(data) > MAX_BYTES:
        raise BadFrame
    try:
        message = msgpack.unpackb(data)
        if message["type"] not in readers:
            return None
        return readers[message["type"]](_number(message["t"]) if "t" in message else math.nan, message)
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise BadFrame from None


def _command(t: float, message: Any) -> Command:
    return Command(t, _vector(message["v"]), _vector(message.get("w", [0, 0, 0])))


def _view(t: float, message: Any) -> View:
    landmarks, targets = _named(message.get("landmarks", {})), _named(message.get("targets", {}))
    robots = _named(message.get("robots") or {})
    obstacles = [_vector(point) for point in message.get("obstacles", ())]
    return View(
        t, landmarks, targets, _number(message.get("reach", 0)), obstacles, message.get("polar") is True, robots or None
    )


def _named(points: object) -> dict[str, Vector]:
    if not isinstance(points, dict) or not all(type(name) is str for name in points):
        raise BadFrame
    return {name: _vector(point) for name, point in points.items()}


def _vector(value: object) -> Vector:
    if not isinstance(value, list) or len(value) != 3:
        raise BadFrame
    return [_number(part) for part in value]


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < 1e12:
        raise BadFrame
    return float(value)
