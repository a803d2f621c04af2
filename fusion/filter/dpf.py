"""covey's decentralized particle filter: the published one, made robust, self-calibrating and consistent."""

from collections.abc import Sequence

import numpy as np

from covey.fusion.filter import linear
from covey.fusion.filter.cloud import RESAMPLE_BELOW, Cloud
from covey.fusion.filter.measurement_models.interface import MeasurementModel
from covey.fusion.filter.motion_models.interface import MotionModel, Prediction
from covey.fusion.filter.pose_filter import CAUTIOUS_UPDATES, GATE_SIGMAS, Batch, PoseFilter
from covey.fusion.filter.state import Setup, State
from covey.fusion.kernels.arrays import Array, Records

BANDWIDTH = 0.5  # of the kernel that jitters resampled particles
MAX_INFORMATION_PER_PASS = 6.0  # in units of what the cloud holds
MAX_TEMPERING_PASSES = 8


class Dpf(PoseFilter[Cloud]):
    """Holds the posterior as particles, which take the models as they are, so that it may have any shape."""

    def __init__(
        self, setup: Setup, random: np.random.Generator, motion: MotionModel, measurements: Sequence[MeasurementModel]
    ) -> None:
        super().__init__(setup, random, Cloud(setup.particles, setup.planar, random), motion, measurements)

    def _move(self, prediction: Prediction, prior: State) -> None:
        self.motion_model.move_particles(self.posterior, prediction)

    def _coast(self) -> None:
        self.posterior.summarise()

    def _correct(self, rows: Records, batches: list[Batch], prior: State, gain: Array, jacobian: Array) -> None:
        """Weigh the particles by a tempered likelihood,  L = L^β₁ L^β₂ …,  and resample between the factors.

        A likelihood far sharper than the cloud would otherwise leave a handful of particles. The exponents sum to one,
        or to less during a search's first updates.
        """
        cloud, covariance = self.posterior, prior.covariance
        exponent = min(max(self._updates, 1) / CAUTIOUS_UPDATES, 1.0)
        for _ in range(MAX_TEMPERING_PASSES):
            exponent = linear.temper(rows, covariance, exponent, MAX_INFORMATION_PER_PASS, GATE_SIGMAS)
            for batch in batches:
                batch.model.weigh(cloud, batch.rows, batch.readings, prior)
            if self.side is not None:
                cloud.keep_side(*self.side)
            cloud.summarise(RESAMPLE_BELOW, BANDWIDTH)
            covariance = cloud.covariance
            if exponent < 1e-6:
                return
