"""Rotations between a device's axes and the body's. Quaternions are x, y, z, w."""

import math

import numpy as np

from covey.sensors.samples import INVALID_BEAM, MILLIMETRE, Gyro, Sample, Scan, Vector

HALF = math.sqrt(0.5)
ENU_FROM_NED = (HALF, HALF, 0.0, 0.0)
QUARTER_LEFT = (0.0, 0.0, HALF, HALF)
UPSIDE_DOWN = (1.0, 0.0, 0.0, 0.0)
MIN_OFFSET = 0.01  # m from the body's origin, under which a lidar counts as being there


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
        self._place((0.0, 0.0, 0.0), from_euler(roll, pitch, yaw))

    @classmethod
    def at(cls, offset: Vector, orientation: Vector) -> "Mounting":
        """Make one from the device's pose in the body frame. Only `to_body` heeds the offset."""
        mounting = cls(0.0, 0.0, 0.0)
        mounting._place(offset, orientation)
        return mounting

    def _place(self, offset: Vector, orientation: Vector) -> None:
        x, y, z, w = orientation
        self._offset = complex(offset[0], offset[1]) if math.hypot(offset[0], offset[1]) >= MIN_OFFSET else 0j
        self._is_plain = not (x or y or z or self._offset)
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
            turned = sample._replace(first=self._heading + self._sense * sample.first, step=self._sense * sample.step)
            return _from_the_origin(turned, self._offset) if self._offset else turned
        return sample

    def to_device(self, sample: Sample) -> Sample:
        if self._is_plain:
            return sample
        if isinstance(sample, Gyro):
            return Gyro(sample.t, [_dot(column, sample.w) for column in zip(*self._rows, strict=True)])
        if isinstance(sample, Scan):
            return sample._replace(first=self._sense * (sample.first - self._heading), step=self._sense * sample.step)
        return sample


def _from_the_origin(scan: Scan, lidar: complex) -> Scan:
    """Give each hit its angle and range from the body's origin. A beam that hit nothing keeps its direction."""
    if not (math.isfinite(scan.first) and 0 < abs(scan.step) < math.tau):
        return scan  # the node refuses it
    angles, ranges, millimetres = scan.angles(), scan.ranges(), np.frombuffer(scan.millimetres, "<u2").copy()
    hit = np.isfinite(ranges)
    along_beams = ranges[hit] + lidar * np.exp(-1j * angles[hit])
    angles[hit] += np.angle(along_beams)
    millimetres[hit] = np.round(abs(along_beams) / MILLIMETRE).clip(1, INVALID_BEAM - 1)
    return scan._replace(
        millimetres=millimetres.tobytes(), places=((angles - scan.first) / scan.step).astype("<f4").tobytes()
    )


def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
