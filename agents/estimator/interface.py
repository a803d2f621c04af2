"""What an estimator is given, and what it gives back. All of this is public; docs/estimators.md describes it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from covey.agents.behaviours.interface import Neighbour
from covey.agents.settings import Noise, Start
from covey.fusion.kernels.arrays import Array


class MeasuredRange(NamedTuple):
    peer: str
    distance: float
    sigma: float
    age: float
    """Seconds from the measurement to this step."""
    bearing: float
    """NaN unless the sensor gave one."""


class PeerMessage(NamedTuple):
    source: str
    value: Any
    age: float


@dataclass(frozen=True)
class Measurements:
    """All that a node has learnt since its last step, and what it was told at its start."""

    name: str
    t: float
    """Seconds since this node started."""
    dt: float
    displacement: Array
    """By the gyro and the velocity commands, in the body frame of the last step."""
    turn: tuple[float, float, float, float]
    """Likewise, as a quaternion."""
    ranges: Sequence[MeasuredRange]
    """Those that this robot measured."""
    messages: Sequence[PeerMessage]
    neighbours: Mapping[str, Neighbour]
    """The last estimates of the agents that are heard, which every node sends by itself."""
    anchors: Mapping[str, Array]
    start: Start | None
    noise: Noise
    planar: bool
    height: float
    antenna: Array
    random: np.random.Generator
    send: Callable[[Any], None]
    """Broadcasts a value once, to the nodes in reach. It may be lost, late or out of order."""


class PoseEstimate(NamedTuple):
    """What an estimator believes. On a plane, the position and its covariance may be of x and y alone."""

    position: ArrayLike
    covariance: ArrayLike
    orientation: ArrayLike = (0.0, 0.0, 0.0, 1.0)
    attitude_sigma: ArrayLike = (math.pi, math.pi, math.pi)
    velocity: ArrayLike = (0.0, 0.0, 0.0)
    status: str = "tracking"


class Estimator:
    """Works out one robot's pose. It is made once for each life of a node, with no arguments."""

    def step(self, new: Measurements) -> PoseEstimate | None:
        """Return the estimate for this step, or None while there is none."""
        return None
