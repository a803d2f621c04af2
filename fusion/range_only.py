"""Position from ranges alone, for a robot that tells nothing of its own motion."""

import dataclasses
import math

import numpy as np

from covey.fusion.dpf import Dpf
from covey.fusion.geometry import POSITION, VELOCITY
from covey.fusion.kernels import Array, from_rotation_vector, multiply
from covey.fusion.model import Estimate, Setup, Sightings
from covey.fusion.odometry import Motion

ACCELERATION_NOISE = 0.3  # m/s²/√Hz; a robot that changes its speed by 1 m/s in about 10 s
SPEED_SPREAD = 1.0  # m/s, at the start


class RangeOnly(Dpf):
    """The velocity wanders. The attitude is that of a robot that moves nose first; its roll cannot be known."""

    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        super().__init__(dataclasses.replace(setup, antenna=np.zeros(3)), random)

    def step(self, motion: Motion, seen: Sightings) -> Estimate:
        estimate = super().step(motion, dataclasses.replace(seen, bearing=np.full(len(seen), np.nan)))
        x, y, z = estimate.velocity.tolist()
        yaw, pitch = math.atan2(y, x), -math.atan2(z, math.hypot(x, y))
        attitude = multiply(from_rotation_vector(0, 0, yaw), from_rotation_vector(0, pitch, 0))
        doubt = math.sqrt(self.cloud.covariance[VELOCITY, VELOCITY].trace()) / max(math.hypot(x, y, z), 1e-9)
        sigma = np.array([np.pi, np.pi, min(doubt, np.pi)]) * self.cloud.free[6:]
        return dataclasses.replace(estimate, attitude=attitude, attitude_sigma=sigma)

    def _move(self, motion: Motion) -> tuple[Array, Array, Array]:
        cloud, dt = self.cloud, motion.dt
        freshly_drawn = not cloud.covariance[VELOCITY, VELOCITY].any()
        sigma = SPEED_SPREAD if freshly_drawn else ACCELERATION_NOISE * math.sqrt(dt)
        cloud.coast(dt, sigma)
        transition = np.diag([1.0] * 6 + [0] * 3)
        transition[POSITION, VELOCITY] = dt * np.eye(3)
        noise_root = np.vstack([dt * np.eye(3), np.eye(3), np.zeros((3, 3))]) * sigma * cloud.free[VELOCITY]
        self._calibration.sensitivity = transition @ self._calibration.sensitivity
        return dt * cloud.velocity, transition, noise_root

    def _geometry(self, seen: Sightings) -> tuple[Array, Array]:
        return seen.peer + seen.age[:, None] * self.cloud.velocity, np.zeros((len(seen), 3))
