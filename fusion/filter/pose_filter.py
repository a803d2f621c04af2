"""What every method shares: the cloud, how it starts, and the noise of a step."""

import math
from abc import ABC, abstractmethod

import numpy as np

from covey.fusion.filter.cloud import UNIFORM_FROM, Cloud
from covey.fusion.filter.ensemble import unit_perturbations
from covey.fusion.filter.state import ENSEMBLE_SIZE, Estimate, Motion, Setup, Status
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.matrices import square_root
from covey.fusion.kernels.rotations import IDENTITY, Quaternion

UNKNOWN_DISTANCE = 100.0  # m from the anchors, claimed until the first range
RESAMPLE_BELOW = 0.5  # effective share of the particles
DEAD_RECKONING_AFTER = 3.0  # s with no range


class PoseFilter(ABC):
    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        self.setup = setup
        self.cloud = Cloud(setup.particles, setup.planar, random)
        prior = setup.prior
        self._placed = math.isfinite(prior.position_sigma)
        self._since_range = 0.0
        # The draws for errors that are not followed from step to step, and so are taken to last.
        self._lasting = unit_perturbations(ENSEMBLE_SIZE, random.spawn(1)[0])
        if self._placed:
            self.cloud.scatter(prior.position, prior.position_sigma, prior.attitude, prior.attitude_sigma)
        else:
            spread = float(np.linalg.norm(setup.anchors.std(axis=0))) + UNKNOWN_DISTANCE
            self._scatter(setup.anchors.mean(axis=0), spread, prior.attitude, prior.attitude_sigma)

    @abstractmethod
    def step(self, motion: Motion, ranges: Records) -> Estimate:
        """`ranges` holds records of RANGE_MEASUREMENT. Their distances are left corrected by the calibration."""

    def calibration(self) -> dict[str, float]:
        return {}

    def clouds(self) -> list[Cloud]:
        return [self.cloud]

    def errors(self) -> Array:
        """9 × ENSEMBLE_SIZE sampled errors of the last estimate. Member k evolves as a true error would."""
        return square_root(self.cloud.covariance) @ self._lasting[:9]

    def _scatter(self, centre: Array, sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        centre = np.array([centre[0], centre[1], self.setup.height if self.setup.planar else centre[2]])
        self.cloud.scatter(centre, sigma, attitude, attitude_sigma)

    def place(self, ranges: Records) -> None:
        """With no position to start from, the first ranges say roughly where to look."""
        if self._placed or not len(ranges):
            return
        ranges = ranges[ranges["fixed"]] if ranges["fixed"].any() else ranges
        peer_sigma = np.sqrt((ranges["peer_root"] ** 2).sum(axis=(1, 2)))
        reaches = sorted(ranges["distance"] + ranges["sigma"] + peer_sigma)
        attitude_sigma = self.setup.prior.attitude_sigma
        attitude = self.cloud.attitude if attitude_sigma < UNIFORM_FROM else IDENTITY
        self._scatter(ranges["peer"].mean(axis=0), reaches[len(reaches) // 2], attitude, attitude_sigma)
        self._placed = True

    def _noise(self, motion: Motion) -> Array:
        """Standard deviations of the step's mean velocity (3) and of its turn (3)."""
        # A robot that is told to stand may still be pushed, so the noise does not depend on the command.
        speed = (self.setup.velocity_noise**2 / motion.dt + (motion.blind_distance / motion.dt) ** 2) ** 0.5
        turn = min((self.setup.gyro_noise**2 * motion.dt + motion.blind_angle**2) ** 0.5, np.pi)
        return np.array([speed, speed, 0.0, 0.0, 0.0, turn] if self.setup.planar else [speed] * 3 + [turn] * 3)

    def _status(self) -> Status:
        if not self._placed:
            return Status.STARTING
        return Status.DEAD_RECKONING if self._since_range > DEAD_RECKONING_AFTER else Status.TRACKING
