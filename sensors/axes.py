"""Rotations between a device's axes and the body's. Quaternions are x, y, z, w."""

import math

from covey.sensors.samples import Gyro, Sample, Scan, Vector

HALF = math.sqrt(0.5)
ENU_FROM_NED = (HALF, HALF, 0.0, 0.0)
QUARTER_LEFT = (0.0, 0.0, HALF, HALF)
UPSIDE_DOWN = (1.0, 0.0, 0.0, 0.0)


def product(first: Vector, *others: Vector) -> list[float]:
    x, y, z, w = first
    for a, b, c, d in others:
        x, y, z, w = (
            w * a + x * d + y * c - z * b,
            w * b - x * c + y * d + z * a,
            w * c + x * b - y * a + z * d,
            w * d - x * a - y * b - z * c,
        )
    return [x, y, z, w] if w >= 0 else [-x, -y, -z, -w]


def from_euler(roll: float, pitch: float, yaw: float) -> list[float]:
    """Return the quaternion of rotations about the fixed x, y and z axes in turn, as in a URDF."""
    return product(
        (0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)),
        (0.0, math.sin(pitch / 2), 0.0, math.cos(pitch / 2)),
        (math.sin(roll / 2), 0.0, 0.0, math.cos(roll / 2)),
    )


class Mounting:
    """How a device sits on its robot. A lidar is taken to be level, upright or upside down."""

    def __init__(self, roll: float, pitch: float, yaw: float) -> None:
        x, y, z, w = from_euler(roll, pitch, yaw)
        self._is_plain = not (roll or pitch or yaw)
        self._rows = (
            (1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
            (2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
            (2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
        )
        self._heading = math.atan2(self._rows[1][0], self._rows[0][0])
        self._sense = math.copysign(1.0, self._rows[2][2])

    def to_body(self, sample: Sample) -> Sample:
        if self._is_plain:
            return sample
        if isinstance(sample, Gyro):
            return Gyro(sample.t, [_dot(row, sample.w) for row in self._rows])
        if isinstance(sample, Scan):
            return sample._replace(first=self._heading + self._sense * sample.first, step=self._sense * sample.step)
        return sample

    def to_device(self, sample: Sample) -> Sample:
        if self._is_plain:
            return sample
        if isinstance(sample, Gyro):
            return Gyro(sample.t, [_dot(column, sample.w) for column in zip(*self._rows, strict=True)])
        if isinstance(sample, Scan):
            return sample._replace(first=self._sense * (sample.first - self._heading), step=self._sense * sample.step)
        return sample


def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
