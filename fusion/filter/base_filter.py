"""What every `filter.method` shares: a posterior, a motion model, the life cycle, and the way that it starts."""

import math
from typing import Generic, TypeVar

import numpy as np

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.ensemble import unit_perturbations
from covey.fusion.filter.life_cycle import Event, LifeCycle, Phase
from covey.fusion.filter.motion_models.interface import MotionModel
from covey.fusion.filter.posterior import UNIFORM_FROM, Posterior
from covey.fusion.filter.state import ENSEMBLE_SIZE, Setup
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import IDENTITY, Quaternion

UNKNOWN_DISTANCE = 100.0  # m from the anchors, claimed until the first range

AnyPosterior = TypeVar("AnyPosterior", bound=Posterior)


class BaseFilter(Generic[AnyPosterior]):
    """Starts the posterior from the stated pose or, with none, about the first peers that are heard."""

    def __init__(self, setup: Setup, random: np.random.Generator, posterior: AnyPosterior, model: MotionModel) -> None:
        self.setup, self.posterior, self.motion_model = setup, posterior, model
        prior = setup.prior
        self.life_cycle = LifeCycle(has_start=math.isfinite(prior.position_sigma))
        # The draws for errors that are not followed from step to step, and so are taken to last.
        self._lasting = unit_perturbations(ENSEMBLE_SIZE, random.spawn(1)[0])
        if self.life_cycle.phase is Phase.UNPLACED:
            sigma = float(np.linalg.norm(setup.anchors.std(axis=0))) + UNKNOWN_DISTANCE
            self._scatter(self._levelled(setup.anchors.mean(axis=0)), sigma, prior.attitude, prior.attitude_sigma)
        else:
            self._scatter(prior.position, prior.position_sigma, prior.attitude, prior.attitude_sigma)

    def clouds(self) -> list[Cloud]:
        return [self.posterior] if isinstance(self.posterior, Cloud) else []

    def place(self, ranges: Records) -> None:
        """If there is no position to start from, centre the search on the peers, as wide as the median range."""
        if self.life_cycle.phase is not Phase.UNPLACED or not len(ranges):
            return
        ranges = ranges[ranges["fixed"]] if ranges["fixed"].any() else ranges
        peer_sigma = np.sqrt((ranges["peer_root"] ** 2).sum(axis=(1, 2)))
        reaches = sorted(ranges["distance"] + ranges["sigma"] + peer_sigma)
        attitude_sigma = self.setup.prior.attitude_sigma
        attitude = self.posterior.attitude if attitude_sigma < UNIFORM_FROM else IDENTITY
        self._scatter(self._levelled(ranges["peer"].mean(axis=0)), reaches[len(reaches) // 2], attitude, attitude_sigma)
        self.life_cycle.handle(Event.PLACED)

    def _scatter(self, centre: Array, sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        self.posterior.scatter(centre, sigma, attitude, attitude_sigma)

    def _levelled(self, point: Array) -> Array:
        """Return the point at the robot's own height, if that is given."""
        return np.array([point[0], point[1], self.setup.height if self.setup.planar else point[2]])
