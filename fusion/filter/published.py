"""The decentralized particle filter as DLR published it, kept for comparison."""

import numpy as np

from covey.fusion.filter.base_filter import BaseFilter
from covey.fusion.filter.cloud import RESAMPLE_BELOW, Cloud
from covey.fusion.filter.life_cycle import Event
from covey.fusion.filter.motion_models.interface import MotionModel
from covey.fusion.filter.motion_models.odometry import OdometryModel
from covey.fusion.filter.particles import weigh_as_published
from covey.fusion.filter.reporting import report
from covey.fusion.filter.state import ENSEMBLE_SIZE, Estimate, Motion, Setup
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.matrices import square_root
from covey.fusion.kernels.rotations import scaled

_NO_PERTURBATIONS = np.zeros((9, ENSEMBLE_SIZE))


class PublishedDpf(BaseFilter[Cloud]):
    """A bootstrap filter on the node's own ranges. It has no gate and no calibration, and is never `lost`.

    With `mapping`, a neighbour's covariance C is projected on the line of sight u, and added to the noise: σ² + uᵀ C u.
    """

    def __init__(self, setup: Setup, random: np.random.Generator, motion: MotionModel, mapping: bool = True) -> None:
        super().__init__(setup, random, Cloud(setup.particles, setup.planar, random), motion)
        self._mapping = mapping
        self._uncalibrated = np.zeros(sum(len(group.sigmas) for group in motion.parameters))
        self.life_cycle.handle(Event.CONVERGED)  # it takes any start as good

    def step(self, motion: Motion, ranges: Records) -> Estimate:
        cloud, model, dt = self.posterior, self.motion_model, motion.dt
        model.compensate(ranges, cloud.velocity)
        if isinstance(model, OdometryModel):  # the paper moves a particle by the velocity of the step before
            cloud.predict(dt, scaled(motion.displacement, 1 / dt), motion.turn, model.noise_sigmas(motion), lagged=True)
        else:
            model.move_particles(cloud, model.predict(cloud.state(), motion, self._uncalibrated))
        self.life_cycle.advance(dt)

        own = ranges[ranges["own"]]
        if len(own):
            self.place(own)
            if not self._mapping:
                own["peer_root"] = 0
            weigh_as_published(cloud.particles, cloud.log_weights, cloud.position, own)
            self.life_cycle.handle(Event.FIX)
            self.life_cycle.handle(Event.CONVERGED)

        cloud.summarise(RESAMPLE_BELOW, bandwidth=0.0)
        estimate = report(cloud, cloud.covariance, _NO_PERTURBATIONS, model.antenna, self.life_cycle.status, 0.0)
        return model.complete(estimate, cloud.covariance)

    def calibration(self) -> dict[str, float]:
        return {}

    def errors(self) -> Array:
        return square_root(self.posterior.covariance) @ self._lasting[:9]
