"""One robot's track of one moving target: a Kalman filter on position and velocity."""

from typing import Any, NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.world.consensus import GATE_CHI2
from covey.fusion.world.matrices import inverted

ACCELERATION_NOISE = 0.3  # m/s²/√Hz
SPEED_SIGMA = 1.0  # m/s, at the first sighting
FORGET = 10.0  # s without a sighting, after which the track starts anew

_EYE = np.eye(3)
_DRIFT = np.eye(6, k=3)


class Track(NamedTuple):
    """A target's state at the time `t`, as a robot shares it."""

    t: float
    position: Array
    velocity: Array
    covariance: Array
    """The covariance of the position."""
    coupling: float
    """The covariance of position and velocity, per axis."""
    speed_variance: float

    def at(self, t: float) -> tuple[Array, Array]:
        """Return the position and its covariance, predicted to the later time `t`."""
        dt = t - self.t
        growth = 2 * dt * self.coupling + dt**2 * self.speed_variance + ACCELERATION_NOISE**2 * dt**3 / 3
        return self.position + dt * self.velocity, self.covariance + max(growth, 0.0) * _EYE


class Tracker:
    """A constant-velocity Kalman filter of one target, which starts anew when a sighting fails its gate."""

    def __init__(self) -> None:
        self._t = -np.inf
        self._state, self._covariance = np.zeros(6), np.eye(6)

    def add(self, t: float, measurement: Any) -> Track:
        """Filter one record of MEASUREMENT. The pose's error is correlated in time, so it is added afterwards."""
        place, noise, pose_covariance = measurement["place"], measurement["noise"], measurement["pose_covariance"]
        if not (0 <= t - self._t < FORGET and self._update(t - self._t, place, noise, pose_covariance)):
            self._state, self._covariance = np.append(place, np.zeros(3)), SPEED_SIGMA**2 * np.eye(6)
            self._covariance[:3, :3] = noise
        self._t, covariance = t, self._covariance
        coupling, speed_variance = covariance[:3, 3:].trace() / 3, covariance[3:, 3:].trace() / 3
        return Track(
            t, self._state[:3], self._state[3:], covariance[:3, :3] + pose_covariance, coupling, speed_variance
        )

    def _update(self, dt: float, place: Array, noise: Array, pose_covariance: Array) -> bool:
        """Predict and update. Return False if the normalised innovation squared (NIS) fails the gate."""
        transition = np.eye(6) + dt * _DRIFT
        process_noise = np.diag([dt**3 / 3] * 3 + [dt] * 3) + dt**2 / 2 * (_DRIFT + _DRIFT.T)
        state, covariance = transition @ self._state, transition @ self._covariance @ transition.T
        covariance += ACCELERATION_NOISE**2 * process_noise
        innovation, innovation_covariance = place - state[:3], covariance[:3, :3] + noise
        if innovation @ inverted(innovation_covariance + pose_covariance) @ innovation > GATE_CHI2:
            return False
        gain = covariance[:, :3] @ inverted(innovation_covariance)
        covariance -= gain @ covariance[:3]
        self._state, self._covariance = state + gain @ innovation, (covariance + covariance.T) / 2
        return True
