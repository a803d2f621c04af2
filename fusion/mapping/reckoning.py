"""A pose by odometry alone, in the frame that the life began in."""

import math
from typing import NamedTuple

from covey.fusion.filter.state import Motion
from covey.fusion.kernels.rotations import IDENTITY, Quaternion, Triple, inverse, multiply, normalised, plus, rotate


class OdometryPose(NamedTuple):
    """A dead-reckoned pose, with the variance that it has gathered since the start."""

    t: float
    position: Triple = (0.0, 0.0, 0.0)
    attitude: Quaternion = IDENTITY
    shift_variance: float = 0.0
    """The sum of all the noise so far, per axis. Only differences of it mean anything."""
    turn_variance: float = 0.0

    def after(self, motion: Motion, velocity_noise: float, gyro_noise: float) -> "OdometryPose":
        return OdometryPose(
            self.t + motion.dt,
            plus(self.position, rotate(self.attitude, motion.displacement)),
            normalised(multiply(self.attitude, motion.turn)),
            self.shift_variance + velocity_noise**2 * motion.dt + motion.blind_distance**2,
            self.turn_variance + gyro_noise**2 * motion.dt + motion.blind_angle**2,
        )

    def local(self, point: Triple) -> Triple:
        return rotate(inverse(self.attitude), plus(point, self.position, -1.0))

    def edge_to(self, later: "OdometryPose") -> "OdometryEdge":
        shift, turn_variance = self.local(later.position), later.turn_variance - self.turn_variance
        shift_variance = later.shift_variance - self.shift_variance + math.hypot(*shift) ** 2 * turn_variance / 3
        return OdometryEdge(shift, multiply(inverse(self.attitude), later.attitude), shift_variance, turn_variance)


class OdometryEdge(NamedTuple):
    """The relative pose between two odometry poses, with its variance per axis."""

    shift: Triple
    turn: Quaternion
    shift_variance: float
    turn_variance: float

    def rotation_vector(self) -> Triple:
        x, y, z, w = self.turn
        sine = math.hypot(x, y, z)
        scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine if sine else 0.0, w)
        return x * scale, y * scale, z * scale
