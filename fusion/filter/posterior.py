"""What the filter needs of a distribution over the state, whether that is particles or a Gaussian."""

from abc import ABC, abstractmethod

import numpy as np

from covey.fusion.filter.state import State, free_axes
from covey.fusion.kernels.arrays import Array
from covey.fusion.kernels.rotations import IDENTITY, Quaternion, triple

UNIFORM_FROM = 1.0  # rad; an attitude that is known no better is not known


class Posterior(ABC):
    """A distribution over position, velocity and attitude, with its mean and its error state's covariance.

    The arrays are replaced and never changed in place, because estimates that were given out share them.
    """

    def __init__(self, planar: bool) -> None:
        self.free = free_axes(planar)
        self.position: Array = np.zeros(3)
        self.velocity: Array = np.zeros(3)
        self.attitude: Quaternion = IDENTITY
        self.covariance: Array = np.zeros((9, 9))

    def state(self) -> State:
        return State(triple(self.position.tolist()), triple(self.velocity.tolist()), self.attitude, self.covariance)

    @abstractmethod
    def scatter(self, position: Array, position_sigma: float, attitude: Quaternion, attitude_sigma: float) -> None:
        """Start anew, at rest, from this mean and these standard deviations per axis."""

    @abstractmethod
    def shift(self, deviation: Array) -> None:
        """Move the whole distribution by an error state."""
