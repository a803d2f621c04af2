"""The decentralized particle filter as DLR published it, kept for comparison."""

import numpy as np

from covey.fusion import kernels
from covey.fusion.geometry import ATTITUDE, POSITION
from covey.fusion.model import MEMBERS, Beacon, Estimate, Setup, Sightings
from covey.fusion.odometry import Motion
from covey.fusion.pose_filter import RESAMPLE_BELOW, PoseFilter, invertible


class Published(PoseFilter):
    def __init__(self, setup: Setup, random: np.random.Generator, mapping: bool = True) -> None:
        super().__init__(setup, random)
        self._mapping = mapping

    def step(self, motion: Motion, seen: Sightings) -> Estimate:
        cloud = self.cloud
        cloud.predict(motion.dt, motion.displacement / motion.dt, motion.turn, self._noise(motion), lagged=True)
        self.since_range += motion.dt

        if seen.own.any():
            if not self.placed:
                self._place_among(seen)
            self.since_range = 0.0
            mapped = (seen.peer_root @ seen.peer_root.mT).reshape(-1, 9) * self._mapping
            lever = seen.past.place_of(self.setup.antenna)
            rows = np.column_stack([seen.peer - cloud.origin, lever, seen.distance, seen.sigma**2, mapped])
            axes = kernels.body_axes(cloud.particles)
            kernels.weigh_mapped(cloud.particles, axes, cloud.log_weights, rows[seen.own].astype(np.float32))

        cloud.summarise()
        if cloud.effective_share < RESAMPLE_BELOW:
            cloud.resample(bandwidth=0)

        antenna, jacobian = self._antenna()
        root = kernels.square_root(invertible(jacobian @ cloud.covariance @ jacobian.T))
        return Estimate(
            cloud.position,
            cloud.attitude,
            cloud.velocity,
            invertible(cloud.covariance[POSITION, POSITION]),
            np.sqrt(cloud.covariance.diagonal()[ATTITUDE]),
            self._status(),
            Beacon(antenna, cloud.velocity, root, np.zeros((3, MEMBERS)), memory=0.0),
        )
