"""What every method shares: the cloud, how it starts, and the noise of a step."""

from abc import ABC, abstractmethod

import numpy as np

from covey.fusion.cloud import Cloud
from covey.fusion.geometry import ATTITUDE, IDENTITY, POSITION, cross_matrix, matrix
from covey.fusion.kernels import Array, Indices
from covey.fusion.model import Estimate, Setup, Sightings, Status
from covey.fusion.odometry import Motion

UNKNOWN_ATTITUDE = np.pi
UNKNOWN_DISTANCE = 100.0  # m from the anchors, claimed until the first range
LEAST_SIGMA = 1e-3  # m; keeps a covariance invertible where a coordinate is given, as z is on a plane
RESAMPLE_BELOW = 0.5  # effective share of the particles
DEAD_RECKONING_AFTER = 3.0  # s with no range


class PoseFilter(ABC):
    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        self.setup = setup
        self.cloud = Cloud(setup.particles, setup.planar, random)
        self.placed = setup.prior is not None
        self.since_range = 0.0
        if setup.prior is not None:
            prior = setup.prior
            self.cloud.scatter(prior.position, prior.position_sigma, prior.attitude, prior.attitude_sigma)
        else:
            spread = float(np.linalg.norm(setup.anchors.std(axis=0))) + UNKNOWN_DISTANCE
            self._scatter(setup.anchors.mean(axis=0), spread)

    @abstractmethod
    def step(self, motion: Motion, seen: Sightings) -> Estimate: ...

    def corrected(self, distance: Array, link: Indices) -> Array:
        """Ranges of this node's radio, less the errors that it knows of."""
        return distance

    def calibration(self) -> dict[str, float]:
        return {}

    def _scatter(self, centre: Array, sigma: float) -> None:
        centre = np.array([centre[0], centre[1], self.setup.height if self.setup.planar else centre[2]])
        self.cloud.scatter(centre, sigma, IDENTITY, UNKNOWN_ATTITUDE)

    def _place_among(self, seen: Sightings) -> None:
        """With no prior, the first ranges say roughly where to look."""
        rows = seen.fixed if seen.fixed.any() else ~seen.fixed
        doubt = np.sqrt((seen.peer_root[rows] ** 2).sum(axis=(1, 2)))
        self._scatter(seen.peer[rows].mean(axis=0), float(np.median(seen.distance[rows] + seen.sigma[rows] + doubt)))
        self.placed = True

    def _noise(self, motion: Motion) -> Array:
        """Standard deviations of the step's mean velocity (3) and of its turn (3)."""
        velocity = (self.setup.velocity_noise**2 / motion.dt + (motion.blind_distance / motion.dt) ** 2) ** 0.5
        turn = min((self.setup.gyro_noise**2 * motion.dt + motion.blind_angle**2) ** 0.5, UNKNOWN_ATTITUDE)
        return np.array([velocity] * 3 + [turn] * 3)

    def _status(self) -> Status:
        if not self.placed:
            return Status.STARTING
        return Status.DEAD_RECKONING if self.since_range > DEAD_RECKONING_AFTER else Status.TRACKING

    def _antenna(self) -> tuple[Array, Array]:
        """Its place, and how that follows a deviation."""
        lever = matrix(self.cloud.attitude) @ self.setup.antenna
        jacobian = np.zeros((3, 9))
        jacobian[:, POSITION], jacobian[:, ATTITUDE] = np.eye(3), -cross_matrix(lever)
        return self.cloud.position + lever, jacobian


def invertible(covariance: Array) -> Array:
    """Lifts a position's covariance clear of the rounding in float32 particles."""
    lifted: Array = covariance + np.diag(LEAST_SIGMA**2 + 1e-5 * covariance.diagonal())
    return lifted
