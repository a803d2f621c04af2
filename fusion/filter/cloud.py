"""A weighted cloud of particles, and the operations of a particle filter on it."""

import numpy as np

from covey.fusion.filter import particles
from covey.fusion.filter.posterior import UNIFORM_FROM, Posterior
from covey.fusion.filter.state import ATTITUDE, POSITION, VELOCITY, State
from covey.fusion.kernels.arrays import Array, Singles
from covey.fusion.kernels.matrices import square_root
from covey.fusion.kernels.noise import TABLE, NormalTable
from covey.fusion.kernels.rotations import (
    Quaternion,
    Triple,
    from_deviation,
    inverse,
    multiply,
    normalised,
    quaternion,
    to_deviation,
    triple,
)

RESAMPLE_BELOW = 0.5  # the effective sample size, as a share of the particles
MIN_KEPT = 20  # particles


class Cloud(Posterior):
    """Weighted particles. The mean and covariance are as of the last `summarise`.

    `position` is the particles' origin too, for float32 alone would lose half a metre in UTM coordinates.
    """

    def __init__(self, count: int, planar: bool, random: np.random.Generator) -> None:
        super().__init__(planar)
        self.count = count
        self._random, self._noise = random, NormalTable(random)
        self.particles: Singles = np.zeros((10, count), np.float32)
        self.log_weights: Singles = np.zeros(count, np.float32)
        self._weights: Singles = np.zeros(count, np.float32)
        self.effective_share = 1.0

    def scatter(self, position: Array, position_sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        normals = self._random.standard_normal((7, self.count))
        self.position, self.attitude = position, attitude
        self.particles[POSITION] = position_sigma * self.free[POSITION, None] * normals[:3]
        self.particles[VELOCITY] = 0
        turn = self.free[ATTITUDE, None] * normals[3:6]
        if attitude_sigma < UNIFORM_FROM:
            turns = from_deviation(attitude_sigma * turn)
        else:
            turns = normalised((turn[0], turn[1], turn[2], normals[6]))
        self.particles[6:] = multiply(turns, attitude)
        self.log_weights[:] = 0
        self.summarise()

    def predict(self, dt: float, velocity: Triple, turn: Quaternion, sigmas: Array, lagged: bool = False) -> None:
        """Move by a body velocity and a turn. `sigmas` is the noise on that velocity (3) and on that turn (3)."""
        particles.predict(self.particles, dt, velocity, turn, self._normals(sigmas), lagged)
        self.attitude = multiply(self.attitude, turn)

    def coast(self, dt: float, sigma: float) -> None:
        """Move each particle by its own velocity, after adding noise to that."""
        self.particles[VELOCITY] += self._normals(sigma * self.free[VELOCITY])
        self.particles[POSITION] += np.float32(dt) * self.particles[VELOCITY]

    def summarise(self, resample_below: float = 0.0, bandwidth: float = 0.0) -> None:
        """Find the mean and covariance, and resample if the effective share of the particles is below the given one.

        Resampling jitters position, velocity and attitude together, by a kernel that keeps their mean and covariance
        (Liu and West, 2001).
        """
        self.effective_share = particles.normalise(self.log_weights, self._weights)
        deviations, mean, self.covariance = particles.moments(self.particles, self._weights, self.attitude)
        self.position, self.velocity = self.position + mean[POSITION], mean[VELOCITY]
        if self.effective_share < resample_below:
            chosen = particles.systematic_choice(self._weights, self._noise.uniform())
            mixing, shrink = bandwidth * square_root(self.covariance), (1 - bandwidth**2) ** 0.5
            mean[POSITION] = 0
            particles.rebuild(
                self.particles, deviations, chosen, shrink, mixing, self._normals(self.free), mean, self.attitude
            )
            self.log_weights[:] = 0
        x, y, z, w = multiply(from_deviation(mean[ATTITUDE].tolist()), self.attitude)
        length = (x * x + y * y + z * z + w * w) ** 0.5
        self.attitude = x / length, y / length, z / length, w / length

    def deviations_from(self, state: State) -> Array:
        """Return each particle as an error state about another mean, in a column of its own."""
        offsets = np.concatenate([self.position - state.position, np.negative(state.velocity)])
        turns = to_deviation(multiply(quaternion(self.particles[6:]), inverse(state.attitude)))
        return np.vstack([self.particles[:6] + offsets[:, None], *turns])

    def keep_side(self, point: Array, normal: Array) -> None:
        """Rule out the particles behind a plane, unless that is nearly all of them."""
        behind = normal @ self.particles[POSITION] < normal @ (point - self.position)
        if np.count_nonzero(~behind) >= MIN_KEPT:
            self.log_weights[behind] = -1e6

    def shift(self, deviation: Array) -> None:
        turn = from_deviation(deviation[ATTITUDE].tolist())
        self.position, self.velocity = self.position + deviation[POSITION], self.velocity + deviation[VELOCITY]
        self.attitude = multiply(turn, self.attitude)
        particles.shift(self.particles, triple(deviation[VELOCITY].tolist()), turn)

    def _normals(self, sigmas: Array) -> Singles:
        places = np.array([self._noise.uniform() for _ in range(len(sigmas))])
        return particles.scaled_runs(TABLE, places, sigmas, self.count)
