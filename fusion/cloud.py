"""A weighted cloud of particles, and the operations of a particle filter on it."""

import numpy as np

from covey.fusion import kernels
from covey.fusion.geometry import ATTITUDE, IDENTITY, POSITION, VELOCITY, product_matrix
from covey.fusion.kernels import Array, Indices, Quaternion, Singles, from_deviation, multiply, normalised

MOST_PARTICLES = 100_000

# Drawing normals would cost more than the rest of a step. Each draw is instead a run of this table, from a random
# place; two runs are as unrelated as two fresh draws, unless they start at the very same place.
_NORMALS = np.random.default_rng(0).standard_normal(2**18, dtype=np.float32)
_NORMALS -= _NORMALS.mean()


class Cloud:
    """`position`, `velocity`, `attitude` and `covariance` describe the cloud as of the last `summarise`."""

    def __init__(self, count: int, planar: bool, random: np.random.Generator) -> None:
        self.count = count
        self.free = np.array([1, 1, 0, 1, 1, 0, 0, 0, 1] if planar else [1] * 9, dtype=float)
        """Which of a deviation's nine numbers can vary."""
        self._random = random
        self.particles: Singles = np.zeros((10, count), np.float32)
        self.log_weights: Singles = np.zeros(count, np.float32)
        self._weights: Singles = np.zeros(count, np.float32)
        self._centred: Singles = np.zeros((9, count), np.float32)
        self._mean = np.zeros(9)
        self._reference = np.array(IDENTITY, np.float32)

        self.origin: Array = np.zeros(3)  # float32 alone would lose half a metre in UTM coordinates
        self.position: Array = np.zeros(3)
        self.velocity: Array = np.zeros(3)
        self.attitude: Quaternion = IDENTITY
        self.covariance: Array = np.zeros((9, 9))
        self.effective_share = 1.0

    def scatter(self, position: Array, position_sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        """Draw the cloud anew. With an `attitude_sigma` of a radian or more, every attitude is as likely."""
        normals = self._random.standard_normal((7, self.count))
        self.origin, self.attitude = position.copy(), attitude
        self.particles[POSITION] = position_sigma * self.free[POSITION, None] * normals[:3]
        self.particles[VELOCITY] = 0
        turn = self.free[ATTITUDE, None] * normals[3:6]
        if attitude_sigma < 1:
            turns = from_deviation(*(attitude_sigma * turn))
        else:
            turns = normalised((turn[0], turn[1], turn[2], normals[6]))
        self.particles[6:] = multiply(turns, attitude)
        self.log_weights[:] = 0
        self.summarise()

    def predict(self, dt: float, velocity: Array, turn: Quaternion, sigma: Array, lagged: bool = False) -> None:
        """Move by a body velocity and a turn. `sigma` is the noise on that velocity (3) and on that turn (3)."""
        motion = np.array([*velocity.tolist(), *turn], np.float32)
        noise = (sigma * self.free[3:]).astype(np.float32)
        kernels.predict(self.particles, motion, np.float32(dt), lagged, noise, _NORMALS, self._starts(6))
        self.attitude = normalised(multiply(self.attitude, turn))

    def coast(self, dt: float, sigma: float) -> None:
        """Move each particle by its own velocity, after adding noise to that."""
        self.particles[VELOCITY] += (sigma * self.free[VELOCITY, None]).astype(np.float32) * self._normals(3)
        self.particles[POSITION] += np.float32(dt) * self.particles[VELOCITY]

    def summarise(self) -> None:
        self.log_weights -= self.log_weights.max()
        np.maximum(self.log_weights, -50, out=self.log_weights)  # arithmetic on denormal weights is slow
        weights = np.exp(self.log_weights, out=self._weights)
        weights /= weights.sum()
        self.effective_share = 1 / float(weights @ weights) / self.count

        self._reference[:] = self.attitude
        kernels.to_deviations(self.particles, self._reference, self._centred)
        self._mean, self.covariance = kernels.moments(self._centred, weights)
        self.origin = self.position = self.origin + self._mean[POSITION]
        self.particles[POSITION], self._mean[POSITION] = self._centred[POSITION], 0
        self.velocity = self._mean[VELOCITY].copy()
        self.attitude = normalised(multiply(from_deviation(*self._mean[ATTITUDE].tolist()), self.attitude))

    def resample(self, bandwidth: float) -> None:
        """Follows `summarise`. Jitters position, velocity and attitude together, keeping their mean and covariance
        (Liu and West's shrinkage kernel)."""
        chosen = kernels.systematic_choice(self._weights, self._random.random())
        deviations = self._centred.take(chosen, axis=1)
        if bandwidth:
            deviations *= np.float32(np.sqrt(1 - bandwidth**2))
            deviations += (bandwidth * kernels.square_root(self.covariance)).astype(np.float32) @ self._normals(9)
        deviations += self._mean.astype(np.float32)[:, None]
        kernels.from_deviations(deviations, self._reference, self.particles)
        self.log_weights[:] = 0
        self.effective_share = 1.0

    def shift(self, deviation: Array) -> None:
        """Move every particle alike."""
        turn = from_deviation(*deviation[ATTITUDE].tolist())
        self.origin = self.position = self.origin + deviation[POSITION]
        self.velocity = self.velocity + deviation[VELOCITY]
        self.attitude = multiply(turn, self.attitude)
        self.particles[VELOCITY] += deviation[VELOCITY, None].astype(np.float32)
        self.particles[6:] = product_matrix(turn).astype(np.float32) @ self.particles[6:]

    def _starts(self, draws: int) -> Indices:
        return (self._random.random(draws) * (len(_NORMALS) - self.count)).astype(np.int64)

    def _normals(self, draws: int) -> Singles:
        return np.array([_NORMALS[start : start + self.count] for start in self._starts(draws).tolist()])
