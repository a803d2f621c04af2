"""One robot's track of one moving target: a Kalman filter on position and velocity."""

from typing import Any, NamedTuple

import numpy as np

from covey.fusion.kernels.arrays import Array
from covey.fusion.world.consensus import GATE
from covey.fusion.world.small import inverted

ACCELERATION_NOISE = 0.3  # m/s²/√Hz
SPEED_SPREAD = 1.0  # m/s, at the first sighting
FORGET = 10.0  # s without a sighting, after which the track starts anew

_EYE = np.eye(3)
_DRIFT = np.eye(6, k=3)


class Track(NamedTuple):
    t: float
    position: Array
    velocity: Array
    covariance: Array
    """Of the position."""
    coupling: float
    """The covariance of position and velocity, per axis."""
    speed_variance: float

    def at(self, t: float) -> tuple[Array, Array]:
        """The position and its covariance, predicted to the later time `t`."""
        dt = t - self.t
        growth = 2 * dt * self.coupling + dt**2 * self.speed_variance + ACCELERATION_NOISE**2 * dt**3 / 3
        return self.position + dt * self.velocity, self.covariance + max(growth, 0.0) * _EYE


class Tracker:
    def __init__(self) -> None:
        self._t = -np.inf
        self._state, self._covariance = np.zeros(6), np.eye(6)

    def add(self, t: float, spot: Any) -> Track:
        """`spot` is a record of SPOT. The pose's error lasts, so it is added after the filter, not averaged by it."""
        if not (0 <= t - self._t < FORGET and self._update(t - self._t, spot["place"], spot["noise"], spot["doubt"])):
            self._state, self._covariance = np.append(spot["place"], np.zeros(3)), SPEED_SPREAD**2 * np.eye(6)
            self._covariance[:3, :3] = spot["noise"]
        self._t, covariance = t, self._covariance
        coupling, speed_variance = covariance[:3, 3:].trace() / 3, covariance[3:, 3:].trace() / 3
        return Track(t, self._state[:3], self._state[3:], covariance[:3, :3] + spot["doubt"], coupling, speed_variance)

    def _update(self, dt: float, place: Array, noise: Array, doubt: Array) -> bool:
        """False if the sighting contradicts the track."""
        transition = np.eye(6) + dt * _DRIFT
        wander = np.diag([dt**3 / 3] * 3 + [dt] * 3) + dt**2 / 2 * (_DRIFT + _DRIFT.T)
        state, covariance = transition @ self._state, transition @ self._covariance @ transition.T
        covariance += ACCELERATION_NOISE**2 * wander
        residual, expected = place - state[:3], covariance[:3, :3] + noise
        if residual @ inverted(expected + doubt) @ residual > GATE:
            return False
        gain = covariance[:, :3] @ inverted(expected)
        covariance -= gain @ covariance[:3]
        self._state, self._covariance = state + gain @ residual, (covariance + covariance.T) / 2
        return True
