"""A Gaussian over the error state, about a mean pose."""

import math

import numpy as np

from covey.fusion.filter.posterior import UNIFORM_FROM, Posterior
from covey.fusion.filter.state import ATTITUDE, POSITION, VELOCITY, State
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.compiled import kernel
from covey.fusion.kernels.matrices import add, product, sandwich
from covey.fusion.kernels.rotations import Quaternion, from_deviation, multiply

UNIFORM_SIGMA = math.pi / math.sqrt(3)  # rad; that of a heading which is not known at all


class Gaussian(Posterior):
    """The posterior of an error-state Kalman filter."""

    def scatter(self, position: Array, position_sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        sigmas = position_sigma, 0.0, attitude_sigma if attitude_sigma < UNIFORM_FROM else UNIFORM_SIGMA
        self.position, self.velocity, self.attitude = np.array(position, float), np.zeros(3), attitude
        self.covariance = np.diag(np.repeat(sigmas, 3) ** 2 * self.free)

    def become(self, state: State) -> None:
        self.position, self.velocity = np.array(state.position), np.array(state.velocity)
        x, y, z, w = state.attitude
        length = math.hypot(x, y, z, w)
        self.attitude, self.covariance = (x / length, y / length, z / length, w / length), state.covariance

    def shift(self, deviation: Array) -> None:
        self.position, self.velocity = self.position + deviation[POSITION], self.velocity + deviation[VELOCITY]
        self.attitude = multiply(from_deviation(deviation[ATTITUDE].tolist()), self.attitude)


@kernel
def kalman_update(rows: Records, prior: Array, gain: Array, jacobian: Array) -> tuple[Array, Array]:
    """Return the correction K r, and the covariance in Joseph's form:  (I − K H) P (I − K H)ᵀ + K R Kᵀ."""
    correction, kept = np.zeros(9), add(np.eye(9), product(gain, jacobian), -1.0)
    covariance = sandwich(kept, prior)
    for index, row in enumerate(rows):
        for i in range(9 if row.precision else 0):
            correction[i] += gain[i, index] * row.residual
            for j in range(9):
                covariance[i, j] += gain[i, index] / row.precision * gain[j, index]
    return correction, covariance
