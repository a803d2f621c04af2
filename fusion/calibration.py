"""Learns the slow errors of the sensors while the filter runs, and only those that the data give evidence for.

This is Friedland's two-stage filter (IEEE Trans. Automatic Control, 1969). The particles run as if the calibration
were right; beside them runs the *sensitivity* of their error to each parameter, and from that the residuals add up to
information about the parameters.

The guard: each group of parameters is, before any data, more likely exactly zero than not. The estimate averages over
which groups are zero, by their evidence. Where a parameter cannot be observed, or is not needed, it stays at zero and
costs the pose nothing; where it is in doubt, that doubt widens the pose's covariance.
"""

import itertools

import numpy as np

from covey.fusion.geometry import ATTITUDE, POSITION, VELOCITY
from covey.fusion.kernels import Array, Indices, Quaternion, from_rotation_vector, multiply
from covey.fusion.linear import Measurements
from covey.fusion.model import Sightings
from covey.fusion.odometry import Motion

RANGE_SCALE, RANGE_OFFSET, SPEED_SCALE, GYRO_BIAS, FIRST_ANCHOR = 0, 1, 2, slice(3, 6), 6
MOST_ANCHORS = 16  # that get an offset of their own

# Each group's size if it is not zero, as one standard deviation.
RANGE_SCALE_SPREAD = 0.05
RANGE_OFFSET_SPREAD = 0.3  # m
SPEED_SCALE_SPREAD = 0.1
GYRO_BIAS_SPREAD = 0.01  # rad/s
ANCHOR_OFFSET_SPREAD = 0.1  # m; an uncalibrated antenna delay

CHANCE = 0.1  # that a group is not zero
MEMORY = 600.0  # s; evidence fades, because calibrations drift
PERIOD = 1.0  # s between estimates


class Calibration:
    def __init__(self, anchors: int) -> None:
        self._anchors = min(anchors, MOST_ANCHORS)
        groups = [[RANGE_SCALE_SPREAD], [RANGE_OFFSET_SPREAD], [SPEED_SCALE_SPREAD], [GYRO_BIAS_SPREAD] * 3]
        groups.append([ANCHOR_OFFSET_SPREAD] * self._anchors)
        chosen = np.array(list(itertools.product([0, 1], repeat=len(groups))))
        self._spreads = np.repeat(chosen, [len(group) for group in groups], axis=1) * np.concatenate(groups)
        self._log_prior = chosen.sum(axis=1) * np.log(CHANCE / (1 - CHANCE))

        size = FIRST_ANCHOR + self._anchors
        self.sensitivity: Array = np.zeros((9, size))
        self._information, self._evidence = np.zeros((size, size)), np.zeros(size)
        self._since_estimate = 0.0
        self.values, self.covariance = self._posterior()

    def motion(self, motion: Motion) -> tuple[Array, Quaternion]:
        """The corrected displacement and turn."""
        unbias = from_rotation_vector(*(self.values[GYRO_BIAS] * -motion.dt).tolist())
        return motion.displacement * (1 + self.values[SPEED_SCALE]), multiply(motion.turn, unbias)

    def ranges(self, distance: Array, link: Indices) -> Array:
        own_offsets = np.append(self.values[FIRST_ANCHOR:], 0.0).take(link, mode="clip")
        corrected: Array = (distance - self.values[RANGE_OFFSET] - own_offsets) / (1 + self.values[RANGE_SCALE])
        return corrected

    def predict(self, transition: Array, motion: Motion, rotation: Array, free: Array) -> None:
        self.sensitivity = transition @ self.sensitivity
        moved = rotation @ motion.displacement
        self.sensitivity[POSITION, SPEED_SCALE] += moved
        self.sensitivity[VELOCITY, SPEED_SCALE] += moved / motion.dt
        self.sensitivity[ATTITUDE, GYRO_BIAS] -= rotation * motion.dt
        self.sensitivity *= free[:, None]

    def effect_on(self, measured: Measurements, seen: Sightings) -> Array:
        """How an error in each parameter shows in each residual."""
        effect = measured.jacobian @ self.sensitivity
        direct = seen.own / (1 + self.values[RANGE_SCALE])
        effect[: len(seen), RANGE_SCALE] += direct * measured.reach[: len(seen)]
        effect[: len(seen), RANGE_OFFSET] += direct
        effect[: len(seen), FIRST_ANCHOR:] += direct[:, None] * (seen.link[:, None] == np.arange(self._anchors))
        return effect

    def update(self, measured: Measurements, effect: Array, precision: Array, gain: Array, learn: bool) -> None:
        taken_up = gain @ effect
        self.sensitivity = self.sensitivity - taken_up
        if learn:
            # What the pose did not take up, over the noise, equals the effect over the innovation's covariance.
            left_over = (effect - measured.jacobian @ taken_up).T * precision
            self._information += left_over @ effect
            self._evidence += left_over @ (measured.residual + effect @ self.values)

    def revise(self, dt: float) -> Array | None:
        """Now and then, estimate the parameters anew. Returns the deviation by which that moves the pose."""
        self._since_estimate += dt
        if self._since_estimate < PERIOD:
            return None
        fade = np.exp(-self._since_estimate / MEMORY)
        self._information *= fade
        self._evidence *= fade
        self._since_estimate, before = 0.0, self.values
        self.values, self.covariance = self._posterior()
        return self.sensitivity @ (self.values - before)

    def _posterior(self) -> tuple[Array, Array]:
        spreads = self._spreads
        scales = spreads[:, :, None] * spreads[:, None, :]
        information = np.eye(spreads.shape[1]) + self._information * scales
        covariances = np.linalg.inv(information) * scales
        means = covariances @ self._evidence
        log_odds = self._log_prior + (means @ self._evidence - np.linalg.slogdet(information).logabsdet) / 2
        weights = np.exp(log_odds - log_odds.max())
        weights /= weights.sum()
        mean = weights @ means
        apart = means - mean
        covariance = np.tensordot(weights, covariances, 1) + (apart.T * weights) @ apart
        limit = 5 * spreads[-1]  # past this the linear model has failed, and a scale could reach zero
        return mean.clip(-limit, limit), covariance

    def summary(self) -> dict[str, float]:
        names = ["range_scale", "range_offset", "speed_scale", "gyro_bias_x", "gyro_bias_y", "gyro_bias_z"]
        return dict(zip(names, self.values.tolist(), strict=False))
