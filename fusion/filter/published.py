"""The decentralized particle filter as DLR published it, kept for comparison."""

import numpy as np

from covey.fusion.filter.particles import weigh_as_published
from covey.fusion.filter.pose_filter import RESAMPLE_BELOW, PoseFilter
from covey.fusion.filter.reporting import report
from covey.fusion.filter.state import ENSEMBLE_SIZE, Estimate, Motion, Setup
from covey.fusion.kernels.arrays import Records
from covey.fusion.kernels.rotations import scaled

_NO_PERTURBATIONS = np.zeros((9, ENSEMBLE_SIZE))


class PublishedDpf(PoseFilter):
    def __init__(self, setup: Setup, random: np.random.Generator, mapping: bool = True) -> None:
        super().__init__(setup, random)
        self._mapping = mapping

    def step(self, motion: Motion, ranges: Records) -> Estimate:
        cloud = self.cloud
        cloud.predict(
            motion.dt, scaled(motion.displacement, 1 / motion.dt), motion.turn, self._noise(motion), lagged=True
        )
        self._since_range += motion.dt

        own = ranges[ranges["own"]]
        if len(own):
            self.place(own)
            if not self._mapping:
                own["peer_root"] = 0
            weigh_as_published(cloud.particles, cloud.log_weights, cloud.position, own)
            self._since_range = 0.0

        cloud.summarise(RESAMPLE_BELOW, bandwidth=0.0)
        return report(
            cloud, cloud.covariance, _NO_PERTURBATIONS, self.setup.antenna, self._status(), correlation_time=0.0
        )
