"""What the filter asks of a motion model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from covey.fusion.filter.cloud import Cloud
from covey.fusion.filter.state import Estimate, Health, Innovation, Motion, ParameterGroup, Setup, State, free_axes
from covey.fusion.kernels.arrays import Array, Records
from covey.fusion.kernels.rotations import Quaternion, Triple


class Prediction(NamedTuple):
    """One step of the mean, and of the error state e about it:  e ← F e + B δc + G n,  with n standard normal."""

    dt: float
    displacement: Triple
    """How far the mean moves, in the navigation frame."""
    velocity: Triple
    """The mean's velocity after the step, in the navigation frame."""
    turn: Quaternion
    """How the mean turns, in the body frame."""
    transition: Array
    """F, 9 × 9."""
    noise_root: Array
    """G, with 9 rows. The process noise is Q = G Gᵀ."""
    parameter_jacobian: Array
    """B, with 9 rows and a column for each of the model's parameters c."""
    control: Any = None
    """Whatever `move_particles` needs besides. The filter does not read it."""


class MotionModel(ABC):
    """Describes how a kind of vehicle moves, and holds the constants that depend on the vehicle.

    A model may keep state. Each hypothesis of the filter then has a deep copy of its own.
    """

    parameters: Sequence[ParameterGroup] = ()
    """The slow errors, such as a gyro's bias, that the filter should calibrate for this model."""
    has_odometry = True
    """Whether it measures the motion. Only then can the filter average a sensor's lasting errors away."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.free = free_axes(setup.planar)
        self.antenna = setup.antenna
        """The antenna's lever arm. It is zero for a model that cannot know the attitude."""

    @abstractmethod
    def predict(self, state: State, motion: Motion, parameters: Array) -> Prediction:
        """Linearise one step about `state`. `parameters` holds the present estimates of the model's own."""

    @abstractmethod
    def move_particles(self, cloud: Cloud, prediction: Prediction) -> None:
        """Take every particle through the same step, with the exact equations and with noise of its own."""

    def compensate(self, ranges: Records, velocity: Array) -> None:
        """Allow, in place, for the motion since each range was taken. By default odometry has done so already."""
        return

    def observe(self, innovation: Innovation | None) -> Array | None:
        """Learn from the step's innovation, as a model that switches between modes must. By default do nothing.

        It is None while the pose is too uncertain to be linearised. Return any deviation by which to move the pose.
        """
        return None

    def is_contradicted(self) -> bool:
        """Return whether the robot moves in a way that the model cannot explain at the present attitude."""
        return False

    def hidden_covariance(self) -> Array | None:
        """Return the covariance of an error that the model follows itself, and so leaves out of the process noise."""
        return None

    def report(self, health: Health) -> None:
        """Fill in what this model has learnt of its lasting errors."""
        return

    def complete(self, estimate: Estimate, covariance: Array) -> Estimate:
        """Fill in whatever part of the estimate the model does not keep in the state."""
        return estimate
