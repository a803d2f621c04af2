"""Vectors and quaternions as tuples, whose parts may be floats of either width, or arrays.

A quaternion is x, y, z, w, and turns the body frame into the navigation frame.
"""

import math
from typing import Any

import numpy as np

from covey.fusion.kernels.compiled import shared

Quaternion = tuple[Any, Any, Any, Any]
Triple = tuple[Any, Any, Any]

IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)


@shared
def triple(values: Any) -> Triple:
    return values[0], values[1], values[2]


@shared
def quaternion(values: Any) -> Quaternion:
    return values[0], values[1], values[2], values[3]


@shared
def put(target: Any, values: Any) -> None:
    for index in range(len(values)):
        target[index] = values[index]


@shared
def plus(a: Any, b: Any, times: float = 1.0) -> Triple:
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@shared
def scaled(a: Any, times: float) -> Triple:
    return a[0] * times, a[1] * times, a[2] * times


@shared
def dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@shared
def cross(a: Any, b: Any) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@shared
def multiply(a: Quaternion, b: Quaternion) -> Quaternion:
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] - a[0] * b[2] + a[1] * b[3] + a[2] * b[0],
        a[3] * b[2] + a[0] * b[1] - a[1] * b[0] + a[2] * b[3],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@shared
def inverse(q: Quaternion) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


@shared
def rotate(q: Quaternion, v: Triple) -> Triple:
    x, y, z = cross(q, v)
    x, y, z = x + x, y + y, z + z
    return (
        v[0] + q[3] * x + q[1] * z - q[2] * y,
        v[1] + q[3] * y + q[2] * x - q[0] * z,
        v[2] + q[3] * z + q[0] * y - q[1] * x,
    )


@shared
def normalised(q: Quaternion) -> Quaternion:
    length = np.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    return q[0] / length, q[1] / length, q[2] / length, q[3] / length


@shared
def from_deviation(turn: Any, one: Any = 1.0) -> Quaternion:
    """Return the turn with four times these modified Rodrigues parameters. `one` sets the arithmetic's width."""
    four = one + one + one + one
    squared = dot(turn, turn) / (four * four)
    scale = one / (one + squared)
    x, y, z = scaled(turn, scale / (one + one))
    return x, y, z, (one - squared) * scale


@shared
def from_rotation_vector(turn: Any) -> Quaternion:
    angle = math.sqrt(dot(turn, turn))
    x, y, z = scaled(turn, math.sin(angle / 2) / angle if angle > 1e-9 else 0.5)
    return x, y, z, math.cos(angle / 2)


def to_deviation(q: Quaternion) -> Triple:
    """Return four times the modified Rodrigues parameters of the shorter way round. `from_deviation` undoes it."""
    return scaled(q, np.copysign(4.0, q[3]) / (1 + abs(q[3])))
