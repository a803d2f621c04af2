"""A filter together with its ambiguity monitor."""

import numpy as np

from covey.fusion.filter.ambiguity.fixity import Fixity
from covey.fusion.filter.ambiguity.monitor import Ambiguity, AmbiguityMonitor
from covey.fusion.filter.methods import Method
from covey.fusion.filter.pose_filter import PoseFilter
from covey.fusion.filter.state import Estimate, Motion, Prior
from covey.fusion.kernels.arrays import Records


class WatchedFilter:
    """Steps a filter, and has each estimate reviewed.

    Only `dpf`, `ekf` and `range_only` are watched, and only among anchors: with none, the starts define the frame.
    """

    def __init__(self, method: Method, has_odometry: bool, random: np.random.Generator, watch: bool = True) -> None:
        self.method, self._monitor = method, None
        if watch and isinstance(method, PoseFilter) and len(method.setup.anchors):
            self._monitor = AmbiguityMonitor(method, has_odometry, random)

    @property
    def fixity(self) -> Fixity:
        return self._monitor.fixity if self._monitor else Fixity.FIXED

    @property
    def ambiguity(self) -> Ambiguity | None:
        return self._monitor.ambiguity if self._monitor else None

    def step(self, motion: Motion, ranges: Records, fixities: np.ndarray) -> Estimate:
        """Take one step. `fixities` holds each link's Fixity."""
        estimate = self.method.step(motion, ranges)
        return self._monitor.review(motion, ranges, fixities, estimate) if self._monitor else estimate

    def restart(self, prior: Prior) -> None:
        """Start again from what another filter has found."""
        if isinstance(self.method, PoseFilter):
            self.method.search_from(prior.position, prior.position_sigma, prior.attitude, prior.attitude_sigma)
        if self._monitor:
            self._monitor.restart(prior)
