"""The constant-velocity model, for a robot that reports nothing of its own motion.

    v ← v + noise        p ← p + v Δt

The state has no attitude, so lever arms and bearings cannot be used.
"""

import math

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.motion_models.interface import MotionModel, Prediction
from covey.fusion.filter.state import ATTITUDE, POSITION, VELOCITY, Estimate, Motion, Setup, State
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import IDENTITY, from_rotation_vector, multiply, scaled

ACCELERATION_NOISE = 0.3  # m/s²/√Hz; a robot that changes its speed by 1 m/s in about 10 s
INITIAL_SPEED_SIGMA = 1.0  # m/s


class ConstantVelocityModel(MotionModel):
    """Lets the velocity take a random walk, and reports the attitude of a robot that moves nose first."""

    has_odometry = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.antenna = (0.0, 0.0, 0.0)

    def predict(self, state: State, motion: Motion, parameters: Array) -> Prediction:
        dt, just_initialised = motion.dt, not state.covariance[VELOCITY, VELOCITY].any()
        sigma = INITIAL_SPEED_SIGMA if just_initialised else ACCELERATION_NOISE * math.sqrt(dt)
        transition = np.diag([1.0] * 6 + [0] * 3)
        transition[POSITION, VELOCITY] = dt * np.eye(3)
        noise_root = np.vstack([dt * np.eye(3), np.eye(3), np.zeros((3, 3))]) * sigma * self.free[VELOCITY]
        moved = scaled(state.velocity, dt)
        return Prediction(dt, moved, state.velocity, IDENTITY, transition, noise_root, np.zeros((9, 0)), sigma)

    def move_particles(self, cloud: Cloud, prediction: Prediction) -> None:
        cloud.coast(prediction.dt, prediction.control)

    def compensate(self, ranges: Records, velocity: Array) -> None:
        """Move each peer on by what this node has covered since the range, which is the same as moving back."""
        ranges["peer"] += ranges["age"][:, None] * velocity
        ranges["lever"], ranges["bearing"] = 0, np.nan

    def complete(self, estimate: Estimate, covariance: Array) -> Estimate:
        x, y, z = estimate.velocity.tolist()
        yaw, pitch = math.atan2(y, x), -math.atan2(z, math.hypot(x, y))
        attitude = multiply(from_rotation_vector((0, 0, yaw)), from_rotation_vector((0, pitch, 0)))
        heading_sigma = math.sqrt(covariance[VELOCITY, VELOCITY].trace()) / max(math.hypot(x, y, z), 1e-9)
        sigma = np.array([np.pi, np.pi, min(heading_sigma, np.pi)]) * self.free[ATTITUDE]
        return estimate._replace(attitude=attitude, attitude_sigma=sigma)
