"""Position from ranges alone, for a robot that tells nothing of its own motion."""

import dataclasses
import math

import numpy as np

from covey.fusion.filter.dpf import Dpf
from covey.fusion.filter.state import ATTITUDE, POSITION, VELOCITY, Estimate, Motion, Setup
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import Triple, from_rotation_vector, multiply, scaled

ACCELERATION_NOISE = 0.3  # m/s²/√Hz; a robot that changes its speed by 1 m/s in about 10 s
SPEED_SPREAD = 1.0  # m/s, at the start


class RangeOnly(Dpf):
    """The velocity wanders. The attitude is that of a robot that moves nose first; its roll cannot be known."""

    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        super().__init__(dataclasses.replace(setup, antenna=(0.0, 0.0, 0.0)), random)

    def step(self, motion: Motion, ranges: Records) -> Estimate:
        # With no odometry, each peer is moved by what this node has covered since, which comes to the same.
        moved_peers = ranges.copy()
        moved_peers["peer"] += ranges["age"][:, None] * self.cloud.velocity
        moved_peers["lever"], moved_peers["bearing"] = 0, np.nan
        estimate = super().step(motion, moved_peers)
        ranges["distance"] = moved_peers["distance"]

        x, y, z = estimate.velocity.tolist()
        yaw, pitch = math.atan2(y, x), -math.atan2(z, math.hypot(x, y))
        attitude = multiply(from_rotation_vector((0, 0, yaw)), from_rotation_vector((0, pitch, 0)))
        heading_sigma = math.sqrt(self.cloud.covariance[VELOCITY, VELOCITY].trace()) / max(math.hypot(x, y, z), 1e-9)
        sigma = np.array([np.pi, np.pi, min(heading_sigma, np.pi)]) * self.cloud.free[ATTITUDE]
        return estimate._replace(attitude=attitude, attitude_sigma=sigma)

    def _move(self, motion: Motion) -> tuple[Triple, Array, Array]:
        cloud, dt = self.cloud, motion.dt
        freshly_drawn = not cloud.covariance[VELOCITY, VELOCITY].any()
        sigma = SPEED_SPREAD if freshly_drawn else ACCELERATION_NOISE * math.sqrt(dt)
        cloud.coast(dt, sigma)
        transition = np.diag([1.0] * 6 + [0] * 3)
        transition[POSITION, VELOCITY] = dt * np.eye(3)
        noise_root = np.vstack([dt * np.eye(3), np.eye(3), np.zeros((3, 3))]) * sigma * cloud.free[VELOCITY]
        self._calibration.sensitivity = transition @ self._calibration.sensitivity
        return scaled(cloud.velocity.tolist(), dt), transition, noise_root
